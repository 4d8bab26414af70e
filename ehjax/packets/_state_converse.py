"""Converses for a channel with a state, by Fano's inequality. They bound log M, in nats.

Take any law r on the outputs of n slots. If no message moves the outputs further than D from r, in
divergence, the information is at most D. The tables of an upper end on the capacity hold such an r.
Both bounds here allow feedback, and hold from each of the first states.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import Channel, each_q, grid_shape
from ehjax.channels._parameters import known_copy, map_grid, one_by_one
from ehjax.core._entropy import binary_entropy_nats
from ehjax.core._reductions import strict_max, strict_min
from ehjax.finite_state._effort import EFFORTS
from ehjax.finite_state._method import ROUNDING, Candidate, Problem, Run
from ehjax.finite_state._traced_effort import TRACED_EFFORTS
from ehjax.finite_state.upper.dual._judge import DualProof
from ehjax.finite_state.upper.genie._judge import Kernel, divergences
from ehjax.methods._table import METHODS

Scalar = Float[Array, ""]

_DUAL = METHODS["dual"]
# The genie's test law leaves out moves that play no part in the long run. They get this share.
_RARE_MOVES = 1e-6


def fano(divergence: Array, error: Scalar) -> Array:
    return (divergence + binary_entropy_nats(error)) / (1 - error)


def state_converses(
    channel: Channel, first: tuple[int, ...], slots: int, error: Scalar, effort: int
) -> dict[str, Array]:
    """By name, over the grid. They have no derivative."""
    if (known := known_copy(channel)) is None or 0 in grid_shape(channel):
        found = _traced_divergences(jax.lax.stop_gradient(channel), first, slots, effort)
    else:
        with eval_context():  # an enclosing `jit` must not trace the search
            solve = functools.partial(_searched, first=first, slots=slots, effort=effort)
            found = map_grid(one_by_one, solve, known)
    alphabet = slots * math.log(min(channel._symbol_shape[1:3])) - jnp.log1p(-error)
    return {name: fano(nats, error) for name, nats in found.items()} | {"trivial": alphabet}


def _searched(
    channel: Channel, *, first: tuple[int, ...], slots: int, effort: int
) -> dict[str, Array]:
    problem = Problem(channel, feedback=True)
    with np.errstate(all="ignore"):  # a search that overflows proves nothing, as its judge finds
        found, earlier = [], {}
        for seconds in EFFORTS[: effort + 1]:
            found.append(_DUAL.searched(problem, Run(seconds / 2, earlier)))
            earlier = {_DUAL.name: found[-1]} if found[-1] else {}
    return _divergences(problem, found, first, slots)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _traced_divergences(
    channel: Channel, first: tuple[int, ...], slots: int, effort: int
) -> dict[str, Array]:
    def solve(single: Channel) -> dict[str, Array]:
        problem = Problem(single, feedback=True)
        found = [_DUAL.searched_traced(problem, sizes) for sizes in TRACED_EFFORTS[: effort + 1]]
        return _divergences(problem, found, first, slots)

    return each_q(solve, channel)


def _divergences(
    problem: Problem, duals: list[Candidate | None], first: tuple[int, ...], slots: int
) -> dict[str, Array]:
    channel, starts = problem.channel, np.isin(np.arange(problem.states), first)
    test_law = problem.genie_tables.test_law
    genie = _by_genie(channel.input_kernel, channel.feasible, test_law, starts, slots)
    each = [
        slots * _DUAL.judged(problem, one).nats + _head_start(one.tables, starts)
        for one in duals
        if one is not None
    ]
    return {"genie": genie, "dual": functools.reduce(jnp.fmin, each, jnp.asarray(jnp.inf))}


@jax.jit
def _by_genie(
    kernel: Kernel,
    feasible: Bool[Array, "s x"],
    test_law: Float[Array, "s y s"],
    starts: Bool[Array, " s"],
    slots: int,
) -> Scalar:
    """The receiver is told the states too, and dynamic programming finds the largest divergence."""
    test_law = jnp.maximum(test_law, 0) + _RARE_MOVES * kernel.mean(1)
    rewards = divergences(kernel, test_law / test_law.sum((1, 2), keepdims=True)) + ROUNDING

    def one_more(_: int, values: Array) -> Array:
        return jnp.where(feasible, rewards + kernel.sum(2) @ values, -jnp.inf).max(1)

    values = jax.lax.fori_loop(0, slots, one_more, jnp.zeros(len(kernel)))
    return strict_max(values, where=starts) * (1 + ROUNDING)


@jax.jit
def _head_start(proof: DualProof, starts: Bool[Array, " s"]) -> Scalar:
    """Along a path Tv − v sums to the divergence, plus the last value, less the first.

    The first state is known, so the test law may start at whichever node suits it best.
    """
    values, states = proof.values.astype(float), len(starts)
    at_first = jnp.where(proof.live, values[:, :states], jnp.inf).min(0)
    supports = (proof.beliefs > 0).at[:states].set(jnp.eye(states, dtype=bool))
    live = (supports <= proof.live[:, None]).all(2)
    return strict_max(at_first, where=starts) - strict_min(values, where=live)
