"""The search for a Markov source and a filter of its outputs. It runs on the host in float32.

A window of many-valued outputs has to be short. Here the receiver keeps instead a node of a graph,
which stands for a cluster of its posterior about the history and the state. The source is a
controller whose memory is its history, so `controller._judge` has the inequality. Rounds of
Blahut–Arimoto steps raise it, and between them the Q-graph grows and its edges move.

The graph must remember all that was learnt of an input until it leaves the history. So the source
draws each input some slots before it sends it, and the history holds no more of the past than the
state does.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ehjax.finite_state._effort import MOST_TABLE_ENTRIES, PowerLaw, Shape
from ehjax.finite_state.common._q_graph import LEAST_MASS, MOVE, Graph, Kernel, Report, regraph
from ehjax.finite_state.lower.controller._judge import ControllerProof


class FilterSettings(NamedTuple):
    """The search's constants. Sizes grow with the seconds.

    Attributes:
        nodes: Wanted for each state, before the source gets a longer history. There is use for four
            times as many, and an eighth of them serve to find the source.
        waiting: Rounds before the first step, since under a graph that remembers nothing every
            random input looks useless.
        renewed: The share of the nodes that a round drops. It then doubles the rest.
        costs: The measured seconds of an edge, for each pair of a state and a history, and for
            each node.
        proof: The most sweeps of the values for the judge, and their tolerance in nats.
    """

    nodes: PowerLaw = PowerLaw(100, 0.3)
    most_delay: PowerLaw = PowerLaw(3, 0.15)
    rounds: PowerLaw = PowerLaw(20, 0.15)
    waiting: int = 12
    renewed: float = 0.05
    costs: tuple[float, float] = 2e-7, 6e-9
    proof: tuple[int, float] = 60, 3e-5


SETTINGS = FilterSettings()

Probs = Float[np.ndarray, "h u"]
Table = Float[np.ndarray, "n s h"]
Gains = Float[np.ndarray, "n s h u"]
Arrivals = Float[np.ndarray, "n y s h"]


class FilterSizes(NamedTuple):
    order: int
    delay: int  # slots from drawing an input to sending it
    nodes: int
    climbing_nodes: int  # a smaller graph serves to find the source, at less cost
    rounds: int


class _Chain(NamedTuple):
    """For each history and each input that it draws, what is sent and the next history."""

    kernel: Kernel
    sent: Int[np.ndarray, "h u"]
    following: Int[np.ndarray, "h u"]

    def moves(self, probs: Probs) -> Float[np.ndarray, "u h h"]:
        """The distribution of the input sent and the next history."""
        moves = np.zeros((probs.shape[1], len(probs), len(probs)), probs.dtype)
        moves[self.sent, np.arange(len(probs))[:, None], self.following] = probs
        return moves


class _Forward(NamedTuple):
    """What one slot does to the distribution, and the two terms of its reward."""

    arrivals: Arrivals
    rewards: Gains  # E log p(h, y | n, u)
    costs: Float[np.ndarray, "n y h"]  # log p(y, h′ | n)


def filter_sizes(shape: Shape, seconds: float, most: int) -> FilterSizes | None:
    """For a source of at most this order; None if not even one as long as the state fits."""
    states, inputs, outputs, _ = shape
    held = next(order for order in range(1, states + 1) if inputs**order >= states)

    def nodes(order: int) -> float:
        entries = outputs * states * inputs**order
        each, pair = SETTINGS.costs[0] * entries, SETTINGS.costs[1] * outputs
        affordable = (math.sqrt(each**2 + 4 * pair * seconds) - each) / (2 * pair)
        return min(affordable, MOST_TABLE_ENTRIES / entries)

    if held > most or nodes(held) < 16:
        return None
    wanted = states * SETTINGS.nodes.at(seconds)
    longest = held + round(SETTINGS.most_delay.at(seconds))
    order = max(
        (m for m in range(held, min(longest, most) + 1) if nodes(m) >= wanted), default=held
    )
    count = round(min(nodes(order), 4 * wanted))
    climbing = min(max(round(count / 8), 64), count)
    return FilterSizes(order, order - held, count, climbing, round(SETTINGS.rounds.at(seconds)))


def search_filtered(
    kernel: Kernel, logits: Probs, sizes: FilterSizes, report: Report
) -> tuple[float, ControllerProof]:
    """Climb from these logits. Gives about the lower bound, and its proof."""
    (states, inputs, outputs, _), logits = kernel.shape, logits.astype(np.float32)
    drawn = np.arange(logits.size).reshape(logits.shape)
    sent = drawn // inputs**sizes.delay % inputs
    chain = _Chain(kernel.astype(np.float32), sent, drawn % len(logits))
    graph = Graph(np.zeros((1, outputs), int), np.zeros(1, int), np.zeros(1, int), 0)
    values = np.zeros((1, states, len(logits)), np.float32)
    mass = values + 1 / values.size
    for turn in range(SETTINGS.waiting + sizes.rounds):
        probs = scipy.special.softmax(logits, 1)
        report(0)
        mass, values, _ = _swept(chain, probs, graph, mass, values)
        mass, values, gradient = _swept(chain, probs, graph, mass, values)
        if turn >= SETTINGS.waiting:
            logits = logits + np.clip(gradient, -2, 2)
            logits = np.maximum(logits - logits.max(1, keepdims=True), -12)  # it can come back
        graph, mass, values = _regraphed(chain, probs, graph, mass, values, sizes.climbing_nodes)
    probs = scipy.special.softmax(logits, 1)
    growing = math.ceil(math.log2(sizes.nodes / sizes.climbing_nodes))
    for _ in range(growing + 2):
        report((len(graph) / sizes.nodes) ** 2 / 2)
        graph, mass, values = _regraphed(chain, probs, graph, mass, values, sizes.nodes)
        mass = _moved(graph, mass, _arrivals(chain, probs, mass))
    nats, values = _settled(chain, probs, graph, mass, values, report)
    return nats, _proof(chain.moves(probs.astype(float)), graph, mass, values)


def source_of(proof: ControllerProof) -> Probs:
    """The Markov source that such a controller sends."""
    inputs, histories = proof.policy.shape[1:]
    moves = np.einsum("uh,uhg->hg", proof.policy[0], proof.update[:, :, 0])
    following = np.arange(histories * inputs).reshape(histories, inputs) % histories
    probs = np.take_along_axis(moves, following, 1)
    return probs / probs.sum(1, keepdims=True)


def _swept(
    chain: _Chain, probs: Probs, graph: Graph, mass: Table, values: Table
) -> tuple[Table, Table, Probs]:
    """The distribution and the values a slot on, and the gradient per visit to a history."""
    slot = _forward(chain, probs, mass)
    gains, moved = _gains(chain, graph, slot, values), _moved(graph, mass, slot.arrivals)
    gradient = np.einsum("nsh,nshu->hu", mass, gains) / mass.sum((0, 1))[:, None]
    values = values + MOVE * ((probs * gains).sum(3) - values)
    values += _log_posterior(moved) - _log_posterior(mass) - np.vdot(mass, values)
    return moved, values, gradient - (probs * gradient).sum(1, keepdims=True)


def _arrivals(chain: _Chain, probs: Probs, mass: Table) -> Arrivals:
    nodes, states, histories = mass.shape
    flows = mass.reshape(-1, histories) @ np.hstack(list(chain.moves(probs)))
    kernel = chain.kernel.reshape(states * probs.shape[1], -1)
    return (kernel.T @ flows.reshape(nodes, -1, histories)).reshape(nodes, -1, states, histories)


def _moved(graph: Graph, mass: Table, arrivals: Arrivals) -> Table:
    carried = graph.inflow @ arrivals.reshape(graph.successors.size, -1) + LEAST_MASS
    return mass + MOVE * ((carried / carried.sum()).reshape(mass.shape) - mass)


def _forward(chain: _Chain, probs: Probs, mass: Table) -> _Forward:
    (states, inputs, outputs, _), (nodes, _, histories) = chain.kernel.shape, mass.shape
    arrivals = _arrivals(chain, probs, mass)
    total, received = mass.sum((1, 2), keepdims=True), chain.kernel.sum(3)
    predicted = received.reshape(states, -1).T @ (mass / total)
    logs = np.log(predicted + 1e-30).reshape(nodes, inputs, outputs, histories)
    rewards = (received.swapaxes(0, 1) @ logs).swapaxes(1, 2)
    rewards = rewards[:, :, chain.sent, np.arange(histories)[:, None]]
    return _Forward(arrivals, rewards, np.log(arrivals.sum(2) / total + 1e-30))


def _gains(chain: _Chain, graph: Graph, slot: _Forward, values: Table) -> Gains:
    """R + E v(next), for each input that is drawn."""
    (states, inputs, _, _), (nodes, _, histories) = chain.kernel.shape, values.shape
    ahead = values[graph.successors] - slot.costs[:, :, None]
    onward = chain.kernel.reshape(states * inputs, -1) @ ahead.reshape(nodes, -1, histories)
    onward = onward.reshape(nodes, states, inputs, histories)
    return slot.rewards + onward[:, :, chain.sent, chain.following]


def _regraphed(
    chain: _Chain, probs: Probs, graph: Graph, mass: Table, values: Table, most: int
) -> tuple[Graph, Table, Table]:
    """Edges go to the nearest posterior. The values would not see the use of remembering."""
    flat, arrivals = mass.reshape(len(graph), -1), _arrivals(chain, probs, mass)
    # Most pairs of a state and a history cannot occur together, and only cost time.
    occurring = np.flatnonzero(flat.sum(0) > 1e-9)
    flat, arrivals = (
        flat[:, occurring],
        arrivals.reshape(*graph.successors.shape, -1)[..., occurring],
    )
    nodes, likeness = min(2 * len(graph), most), np.log(flat / flat.sum(1, keepdims=True))
    found = regraph(graph, flat, arrivals, likeness, nodes, SETTINGS.renewed)
    moved = np.full((len(found.graph), *mass.shape[1:]), LEAST_MASS, np.float32)
    moved.reshape(len(moved), -1)[:, occurring] = found.distribution
    rest = values - _log_posterior(mass)
    return found.graph, moved, rest[found.parents] + _log_posterior(moved)


def _log_posterior(mass: Table) -> Float[np.ndarray, "n 1 h"]:
    """This part of the values follows at once, or else the steps would overshoot."""
    return np.log(mass.sum(1, keepdims=True) / mass.sum((1, 2), keepdims=True))


def _settled(
    chain: _Chain, probs: Probs, graph: Graph, mass: Table, values: Table, report: Report
) -> tuple[float, Table]:
    """The least Bellman residual, and values under which it is nearly the mean."""
    slot, (sweeps, tol) = _forward(chain, probs, mass), SETTINGS.proof
    while True:
        report(0.9)
        residual = (probs * _gains(chain, graph, slot, values)).sum(3) - values
        gain = np.vdot(mass, residual) / mass.sum()
        if gain - residual.min() < tol or (sweeps := sweeps - 1) == 0:
            return float(residual.min()), values
        values = values + MOVE * (residual - gain)


def _proof(
    moves: Float[np.ndarray, "u h h"], graph: Graph, mass: Table, values: Table
) -> ControllerProof:
    (inputs, histories, _), (nodes, outputs) = moves.shape, graph.successors.shape
    policy = moves.sum(2)
    update = np.where(
        policy[..., None] > 0, moves, 1.0
    )  # any distribution serves an input never sent
    update /= update.sum(2, keepdims=True)
    update = np.broadcast_to(update[:, :, None], (inputs, histories, outputs, histories))
    policy, live = np.tile(policy, (nodes, 1, 1)), np.ones(mass.shape[:2], bool)
    return ControllerProof._make((graph.successors, live, policy, update, mass, values))
