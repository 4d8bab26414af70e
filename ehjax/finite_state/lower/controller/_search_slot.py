"""The state of the search for a controller, and one slot of it, forwards and backwards.

`_judge` defines the reward and the blocks of memories. Tables on one layer of the graph keep the
node last, where sums are quick.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehjax.finite_state.common._q_graph import (
    Arrivals,
    Graph,
    Kernel,
    Outline,
    Table,
    sweep_mass,
)
from ehjax.finite_state.lower.controller._first_guess import Heard

TINY = np.float32(1e-25)  # added to a chance that may be 0, before a logarithm or a division
# A gain more than this share from the mean reward would misjudge the worth of every long silence.
_GAIN_SLACK = 0.02

Policy = Float[np.ndarray, "u m n"]
Gains = Float[np.ndarray, "u s m n"]


class Wiring(NamedTuple):
    """The kernel, laid out for matrix products, and the layout of the memories."""

    moves: Float[np.ndarray, "y us s"]
    onward: Float[np.ndarray, "y s us"]  # the transpose
    outputs: Float[np.ndarray, "u s y"]
    heads: int
    counting: int  # the memories that input 0 moves one block on


class Climb(NamedTuple):
    """The state of the search. A step may overwrite the arrays of the state that it is given."""

    wirings: list[Wiring]  # for each layer
    outline: Outline
    heard: Heard
    graph: Graph
    mass: Table
    arrivals: Arrivals
    values: Table
    gain: float
    log_policy: Policy
    policies: list[Policy]  # its law on each layer, which a round sets first
    log_update: Float[np.ndarray, "u m y head"]
    velocity: Float[np.ndarray, "u m y head"]
    least: float  # the log chance that every choice keeps
    step: float


class Slot(NamedTuple):
    """What the forward pass over one layer leaves for the backward pass."""

    update: Float[np.ndarray, "u m yh"]  # the law of the next head; 0 where the memory counts
    flow: Float[np.ndarray, "u s m n"]
    belief: Float[np.ndarray, "s m n"]  # p(s | n, m)
    log_memory: Float[np.ndarray, "m n"]  # log p(m | n)
    log_arriving: Float[np.ndarray, "y m n"]  # log p(y, m′ | n)
    log_predicted: Float[np.ndarray, "u y mn"]  # log p(y | n, m, u)
    reward: float  # this layer's part of the mean


def wiring_of(kernel: Kernel, heads: int, blocks: int) -> Wiring:
    single = kernel.astype(np.float32)
    moves = single.transpose(2, 1, 0, 3).reshape(kernel.shape[2], -1, len(kernel))
    onward = np.ascontiguousarray(moves.swapaxes(1, 2))
    outputs = np.ascontiguousarray(single.sum(3).transpose(1, 0, 2))
    return Wiring(moves, onward, outputs, heads, heads * (blocks - 1))


def lifted_law(
    logits: Float[np.ndarray, "..."], axis: int, least: float
) -> Float[np.ndarray, "..."]:
    """The softmax. It also lifts the lowest logits in place."""
    logits -= logits.max(axis, keepdims=True)
    law = np.exp(np.maximum(logits, least, out=logits))
    law /= law.sum(axis, keepdims=True)
    return law


def move_mass(climb: Climb) -> tuple[Climb, list[Slot]]:
    """Sweep the mass and the arrivals. Also gives the slot of each layer, by Bayes' rule."""
    wiring, slots = climb.wirings[0], []
    inputs, states, outputs = wiring.outputs.shape
    update = lifted_law(climb.log_update, 3, climb.least).reshape(
        inputs, -1, outputs * wiring.heads
    )
    update[0, : wiring.counting] = 0
    to_heads = np.ascontiguousarray(update.swapaxes(1, 2))[:, None]

    def forward(depth: int, layer_mass: Table) -> Arrivals:
        nodes, policy, wiring = len(layer_mass), climb.policies[depth], climb.wirings[depth]
        mass = np.ascontiguousarray(layer_mass.T).reshape(states, -1, nodes)
        flow = policy[:, None] * mass
        headed = (to_heads @ flow).reshape(inputs * states, outputs, -1).swapaxes(0, 1)
        counted = flow[0, :, : wiring.counting].reshape(states, -1)
        arrivals = np.concatenate(
            [wiring.onward @ headed, wiring.onward[..., :states] @ counted], axis=2
        )
        by_memory = mass.sum(0)
        by_node = by_memory.sum(0)
        arriving = arrivals.sum(1).reshape(outputs, -1, nodes) / by_node + TINY
        belief = mass / by_memory
        predicted = wiring.outputs.swapaxes(1, 2) @ belief.reshape(states, -1) + TINY
        logs = np.log(by_memory / by_node), np.log(arriving), np.log(predicted)
        predicted *= (policy * by_memory).reshape(inputs, 1, -1)
        reward = np.vdot(by_memory, logs[0]) - np.vdot(arriving * by_node, logs[1])
        reward += np.vdot(predicted, logs[2])
        slots.append(Slot(update, flow, belief, *logs, float(reward)))
        return arrivals.reshape(outputs, -1, nodes).transpose(2, 0, 1)

    sweep_mass(climb.graph, climb.mass, climb.arrivals, forward)
    mean = sum(slot.reward for slot in slots) / float(climb.mass.sum())
    slack = _GAIN_SLACK * abs(mean)
    return climb._replace(gain=float(np.clip(climb.gain, mean - slack, mean + slack))), slots


def input_gains(
    wiring: Wiring, slot: Slot, ahead: Arrivals
) -> tuple[Gains, Float[np.ndarray, "u s yh n"]]:
    """The reward and next value of each input, and what each head would bring to it."""
    (inputs, states, outputs), nodes = wiring.outputs.shape, len(ahead)
    worth = np.ascontiguousarray(ahead.transpose(1, 2, 0)).reshape(outputs, states, -1)
    worth -= slot.log_arriving.reshape(outputs, 1, -1)
    split = wiring.heads * nodes
    onto_heads = (wiring.moves @ worth[..., :split]).swapaxes(0, 1)
    onto_heads = onto_heads.reshape(inputs, states, -1, nodes)
    gains = slot.update[:, None] @ onto_heads
    counted = (wiring.moves[:, :states] @ worth[..., split:]).sum(0)
    gains[0, :, : wiring.counting] = counted.reshape(states, -1, nodes)
    gains += (wiring.outputs @ slot.log_predicted).reshape(gains.shape)
    return gains, onto_heads


def mean_gains(slot: Slot, gains: Gains, policy: Policy) -> Table:
    mean = np.einsum("usmn,umn->smn", gains, policy)
    mean += slot.log_memory
    return mean.reshape(-1, mean.shape[2]).T


def layer_values(climb: Climb, slots: list[Slot], depth: int, ahead: Arrivals) -> Table:
    """The Bellman operator of the controller as it stands."""
    gains, _ = input_gains(climb.wirings[depth], slots[depth], ahead)
    return mean_gains(slots[depth], gains, climb.policies[depth])
