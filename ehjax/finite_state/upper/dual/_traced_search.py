"""`_search` in arrays of fixed size, for a traced channel. It need not be right.

The game, its symbols and its sweeps are the same. The graph has no layers, the moves between
beliefs are dense, and the step is short enough for most channels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.core._entropy import xlogx
from ehjax.finite_state.common import _traced_graph as graph
from ehjax.finite_state.common._q_graph import MOVE
from ehjax.finite_state.common._traced_graph import LEAST_MASS, Successors
from ehjax.finite_state.upper.dual._belief_search import OUT_OF_FAVOUR
from ehjax.finite_state.upper.dual._judge import DualProof
from ehjax.finite_state.upper.dual._search_game import (
    FIRST_TEMPERATURE,
    GROWN_TEMPERATURE,
    LEAST_CHANCE,
)
from ehjax.finite_state.upper.dual._traced_beliefs import (
    BeliefChannel,
    add_beliefs,
    belief_channel,
    states_only,
)

_GROWING_ROUNDS, _SETTLING_ROUNDS = 60, 15
_FULL_SIZE = 0.8  # the share of the growing rounds in which the graph and the beliefs fill up
_ROUNDS_PER_REFINEMENT = 3  # new beliefs come seldom, since all posteriors are then split again
_FIRST_SWEEPS = 0.25  # as a share; coarse early rounds need few sweeps, but cost as much for each
_GROWING_COOLS, _SETTLING_COOLS = 0.92, 0.8  # the factor on the temperature in each round
_FULL_STEP_ROUNDS, _SHORTER = 9, 0.75  # later rounds of settling are too cold for a full step
# Of a Blahut–Arimoto step. The values and the mass lag behind, and longer ones oscillate.
_STEP = 0.3
_LEAST_LOG_POLICY = -14.0  # so that an input that fell out of favour can come back
_PROOF_ROUNDS, _SETTLED = 10, 2e-6  # the most rounds' sweeps, and the tolerance, of the last values

Moves = Float[Array, "u b y b"]


class _Search(NamedTuple):
    successors: Successors
    test_law: Float[Array, "n y"]
    values: Float[Array, "n b"]
    log_policy: Float[Array, "n u b"]
    mass: Float[Array, "n b"]
    arrivals: Float[Array, "n y b"]


@jax.default_matmul_precision("highest")
def search_dual(
    kernel: Float[Array, "s u y s"], beliefs: int, nodes: int, sweeps: Int[ArrayLike, ""]
) -> DualProof:
    """Grow the beliefs and the graph, then let the test law settle; `sweeps` is per round."""

    def one_round(turn: Array, carry: tuple[BeliefChannel, _Search, Array]) -> tuple:
        channel, search, mean_law = carry
        growing = turn < _GROWING_ROUNDS
        channel, search = jax.lax.cond(
            growing & (turn % _ROUNDS_PER_REFINEMENT == 0),
            lambda: _add_beliefs(kernel, channel, search, turn),
            lambda: (channel, search),
        )
        search = jax.lax.cond(growing, lambda: _regraph(search, turn), lambda: search)
        share = _FIRST_SWEEPS + (1 - _FIRST_SWEEPS) * _progress(turn) ** 2
        count = jnp.ceil(sweeps * share).astype(int)
        search, test_law = _play(channel.moves, search, count, turn)
        return channel, search, mean_law + (test_law - mean_law) / 2

    first = _start(kernel, beliefs, nodes)
    start = (states_only(kernel, beliefs), first, first.test_law.astype(float))
    channel, search, law = jax.lax.fori_loop(
        0, _GROWING_ROUNDS + _SETTLING_ROUNDS, one_round, start
    )

    def surplus(values: Array) -> Array:
        return _action_values(channel.moves, search.successors, law, values).max(1) - values

    used = graph.in_use(search.successors, search.mass)
    return DualProof(
        successors=search.successors,
        live=jnp.broadcast_to(used[:, None], (nodes, len(kernel))),
        test_law=law,
        beliefs=channel.beliefs,
        corners=channel.corners.swapaxes(0, 1),
        weights=channel.weights.swapaxes(0, 1),
        values=graph.settled_values(
            surplus, search.values.astype(float), used, _PROOF_ROUNDS * sweeps, _SETTLED
        ),
    )


def _action_values(
    moves: Moves, successors: Successors, test_law: Float[Array, "n y"], values: Float[Array, "n b"]
) -> Float[Array, "n u b"]:
    """D(p(y | belief, u) ‖ test law) + E v(next node, next belief)."""
    inputs, beliefs = moves.shape[:2]
    ahead = graph.follow(values, successors) - jnp.log(test_law)[..., None]
    expected = ahead.reshape(len(values), -1) @ moves.reshape(inputs * beliefs, -1).T
    return expected.reshape(-1, inputs, beliefs) + xlogx(moves.sum(-1)).sum(-1)


def _play(
    moves: Moves, search: _Search, sweeps: Int[Array, ""], turn: Int[Array, ""]
) -> tuple[_Search, Float[Array, "n y"]]:
    """Move the transmitter towards its best reply, while the test law tracks its outputs.

    Also gives the mean test law, which is steadier than the last, since the bound is convex in it.
    """
    moves = moves.astype(jnp.float32)
    step, temperature = (setting.astype(jnp.float32) for setting in _schedule(turn))

    def sweep(_: Array, carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, total = carry
        gains = _action_values(moves, search.successors, search.test_law, search.values)
        logits = search.log_policy + step * (gains - temperature * search.log_policy)
        policy, log_policy = graph.normalise(logits, _LEAST_LOG_POLICY)
        values = (policy * (gains - temperature * log_policy)).sum(1)
        values = search.values + MOVE * (values - search.values)
        flow = (policy * search.mass[:, None]).reshape(len(policy), -1)
        arrivals = (flow @ moves.reshape(flow.shape[1], -1)).reshape(search.arrivals.shape)
        chances = arrivals.sum(-1)
        test_law = chances / chances.sum(1, keepdims=True) + LEAST_CHANCE
        values -= jnp.vdot(search.mass, values)
        mass = graph.settle(search.mass, arrivals, search.successors)
        after = _Search(search.successors, test_law, values, log_policy, mass, arrivals)
        return after, total + test_law

    search, total = jax.lax.fori_loop(0, sweeps, sweep, (search, jnp.zeros_like(search.test_law)))
    total = total.astype(float)
    return search, total / total.sum(1, keepdims=True)


def _add_beliefs(
    kernel: Float[Array, "s u y s"], channel: BeliefChannel, search: _Search, turn: Array
) -> tuple[BeliefChannel, _Search]:
    size, states = channel.beliefs.shape
    span = _progress(turn + jnp.array([0, _ROUNDS_PER_REFINEMENT]))
    first, last = (states + (size - states) * span**2).astype(int)
    use = jnp.einsum("nub,nb->ub", jnp.exp(search.log_policy), search.mass)
    beliefs, parents = add_beliefs(channel, use + OUT_OF_FAVOUR * use.mean(0), first, last)
    return belief_channel(kernel, beliefs), search._replace(
        values=search.values[:, parents], log_policy=search.log_policy[..., parents]
    )


def _regraph(search: _Search, turn: Array) -> _Search:
    successors = graph.redirect(
        graph.root_posterior(search.arrivals),
        graph.root_posterior(search.mass),
        graph.in_use(search.successors, search.mass),
    )
    wanted = jnp.ceil(len(successors) ** _progress(turn + 1)).astype(int) + turn
    wanted *= turn < _GROWING_ROUNDS - _ROUNDS_PER_REFINEMENT
    successors, parents, mass = graph.grow(successors, search.mass, search.arrivals, wanted)
    return search._replace(
        successors=successors,
        test_law=search.test_law[parents],
        values=search.values[parents],
        log_policy=search.log_policy[parents],
        mass=mass,
    )


def _progress(turn: Array) -> Float[Array, "..."]:
    """From 0 to 1 over the rounds in which the sizes grow."""
    return jnp.minimum(turn / (_FULL_SIZE * _GROWING_ROUNDS), 1)


def _schedule(turn: Array) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The step, and the weight of the policy's entropy, which damps the game but biases it."""
    settling = jnp.maximum(turn - _GROWING_ROUNDS, 0)
    step = _STEP * _SHORTER ** jnp.maximum(settling - _FULL_STEP_ROUNDS, 0)
    growing = jnp.maximum(FIRST_TEMPERATURE * _GROWING_COOLS**turn, GROWN_TEMPERATURE)
    return step, growing * _SETTLING_COOLS**settling


def _start(kernel: Float[Array, "s u y s"], beliefs: int, nodes: int) -> _Search:
    states, inputs, outputs, _ = kernel.shape
    return _Search(
        successors=graph.single_node(nodes, outputs),
        test_law=jnp.full((nodes, outputs), 1 / outputs, jnp.float32),
        values=jnp.zeros((nodes, beliefs), jnp.float32),
        log_policy=jnp.zeros((nodes, inputs, beliefs), jnp.float32),
        mass=jnp.full((nodes, beliefs), LEAST_MASS, jnp.float32).at[0, :states].set(1 / states),
        arrivals=jnp.zeros((nodes, outputs, beliefs), jnp.float32),
    )
