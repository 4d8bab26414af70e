"""Converses for a channel with a state. They bound log M, in nats, and have no derivative.

A code must work from each of the first states, so the worst of them gives the bound.

**Fano's inequality.** Take any test distribution r on the outputs of n slots. If no message moves
the outputs further than D from r, in divergence, then (1 − ε) log M ≤ D + H₂(ε). The duality upper
bound and the genie bound on the capacity each hold such an r. Both allow feedback.

**The meta-converse with the energy.** On a harvesting channel, tell both sides every harvest and
leak. The code is then one for the bare noise, whose codewords cost at most K, the first charge plus
the harvests of the first n − 1 slots. So with `_meta_converse`'s F, and any γ and Q for each K,

    ε  ≥  E max(0, least F(γ) among the words that cost at most K − exp(γ) / M).

It does not hold with feedback, or if the receiver sees the battery and so the symbols.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.scipy.special import logit, ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels._batching import Channel, each_q, grid_shape
from ehjax.channels._parameters import known_copy, map_grid, one_by_one
from ehjax.core._bisection import last_where
from ehjax.core._reductions import strict_min
from ehjax.finite_state._effort import EFFORTS, TRACED_EFFORTS
from ehjax.finite_state._method import ROUNDING, Candidate, Problem, Run
from ehjax.finite_state.memoryless._judge import Budget
from ehjax.finite_state.memoryless._search import search_memoryless
from ehjax.finite_state.upper.dual._judge import DualProof
from ehjax.finite_state.upper.genie._judge import Kernel, divergences
from ehjax.methods._table import METHODS
from ehjax.packets._meta_converse import at_budgets, fano, meta_converse, within_limits
from ehjax.packets._sums import Scalar, room_for

_DUAL = METHODS["dual"]


class StateSettings(NamedTuple):
    rare_moves: float = 1e-6  # the genie's test distribution gives this to moves it leaves out
    quantiles: int = 512  # K is rounded up to one of these
    levels: int = 256  # values of F that are tried for each K
    test_distributions: int = 6  # each is fitted to one K, and tried for all
    most_work: int = 2**32  # on the distribution of K; past it, the energy is taken to be ample


SETTINGS = StateSettings()


def state_converses(
    channel: Channel, first: tuple[int, ...], lengths: list[int], error: Scalar, effort: int
) -> list[dict[str, Array]]:
    """By name over the grid, for each of the lengths."""
    channel, given = jax.lax.stop_gradient(channel), (first, np.array(lengths), effort)
    if (known := known_copy(channel)) is None or 0 in grid_shape(channel):
        found = _traced_divergences(channel, *given)
    else:
        with eval_context():  # an enclosing `jit` must not trace the search
            found = map_grid(one_by_one, lambda single: _searched(single, *given), known)
    _, inputs, outputs, _ = channel._symbol_shape

    def at(place: int, slots: int) -> dict[str, Array]:
        bounds = {name: fano(nats[..., place], error) for name, nats in found.items()}
        bounds["trivial"] = slots * math.log(min(inputs, outputs)) - jnp.log1p(-error)
        if channel._has_battery and within_limits(inputs, outputs, max(lengths)):
            bounds["meta_converse"] = energy_converse(channel, first, error, slots)
        return bounds

    return [at(*length) for length in enumerate(lengths)]


def _searched(
    channel: Channel, first: tuple[int, ...], lengths: np.ndarray, effort: int
) -> dict[str, Array]:
    problem = Problem(channel, feedback=True)
    with np.errstate(all="ignore"):  # a search that overflows proves nothing, as its judge finds
        found, earlier = [], {}
        for seconds in EFFORTS[: effort + 1]:
            found.append(_DUAL.searched(problem, Run(seconds / 2, earlier)))
            earlier = {_DUAL.name: found[-1]} if found[-1] else {}
    return _divergences(problem, found, first, jnp.asarray(lengths))


@functools.partial(jax.jit, static_argnums=(1, 3))
def _traced_divergences(
    channel: Channel, first: tuple[int, ...], lengths: Array, effort: int
) -> dict[str, Array]:
    def solve(single: Channel) -> dict[str, Array]:
        problem = Problem(single, feedback=True)
        found = [_DUAL.searched_traced(problem, sizes) for sizes in TRACED_EFFORTS[: effort + 1]]
        return _divergences(problem, found, first, lengths)

    return each_q(solve, channel)


def _divergences(
    problem: Problem, duals: list[Candidate | None], first: tuple[int, ...], lengths: Array
) -> dict[str, Array]:
    channel, starts = problem.channel, np.isin(np.arange(problem.states), first)
    test = problem.genie_tables.test_law
    genie = _by_genie(channel.input_kernel, channel.feasible, test, starts, lengths)
    each = [
        lengths * _DUAL.judged(problem, one).nats + _head_start(one.tables, starts)
        for one in duals
        if one is not None
    ]
    return {"genie": genie, "dual": functools.reduce(jnp.fmin, each, jnp.inf + lengths)}


@jax.jit
def _by_genie(
    kernel: Kernel,
    feasible: Bool[Array, "s x"],
    test: Float[Array, "s y s"],
    starts: Bool[Array, " s"],
    lengths: Int[Array, " n"],
) -> Float[Array, " n"]:
    """The receiver is told the states too, and dynamic programming finds the largest divergence."""
    test = jnp.maximum(test, 0) + SETTINGS.rare_moves * kernel.mean(1)
    rewards = divergences(kernel, test / test.sum((1, 2), keepdims=True)) + ROUNDING

    def one_more(_: int, values: Array) -> Array:
        return jnp.where(feasible, rewards + kernel.sum(2) @ values, -jnp.inf).max(1)

    values = jax.lax.map(lambda n: jax.lax.fori_loop(0, n, one_more, 0.0 * starts), lengths)
    return strict_min(values, 1, where=starts) * (1 + ROUNDING)


@jax.jit
def _head_start(proof: DualProof, starts: Bool[Array, " s"]) -> Scalar:
    """Along a path Tv − v sums to the divergence, plus the last value, less the first.

    The first state is known, so the test distribution may start at whichever node suits it best.
    """
    values, states = proof.values.astype(float), len(starts)
    supports = (proof.beliefs > 0).at[:states].set(jnp.eye(states, dtype=bool))
    live = (supports <= proof.live[:, None]).all(2)
    at_first = strict_min(values[:, :states], where=proof.live & starts)
    return at_first - strict_min(values, where=live)


def energy_converse(
    channel: Channel, first: tuple[int, ...], error: Scalar, slots: int
) -> Float[Array, "*q"]:
    """The meta-converse with the energy. Channels of any battery and harvests share its program."""
    normal = jnp.linspace(ndtri(1e-3 * error), 4, SETTINGS.quantiles)
    tails, room = jnp.append(ndtr(normal), 1), room_for(slots)
    parts = _bare_noise_and_energy(channel, tails, slots, first, room)
    return _given_energy(*parts, tails, error, room)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _bare_noise_and_energy(
    channel: Channel, tails: Float[Array, " k"], slots: int, first: tuple[int, ...], room: int
) -> tuple[Array, ...]:
    """The noise, the costs, these quantiles of K from the poorest first state, and useful slots."""
    charge = min(first) // channel._modes
    modes = np.array([s % channel._modes for s in first if s // channel._modes == charge])

    def parts(single: Channel) -> tuple[Any, ...]:
        battery = single._battery()
        sendable, sizes = battery.feasible[-1], np.asarray(battery.sizes)
        costs = 1.0 * battery.costs[sendable]
        # No codeword can use more units than this.
        most = room * max(int(min(sizes.max(), costs.max())), 1)

        def one_more(_: int, at_most: Float[Array, "mode units"]) -> Array:
            """From P(the harvests of t slots ≤ units | first mode), the same for t + 1."""
            before = np.maximum(np.arange(1, most + 1) - sizes[:, None], 0)
            return jnp.tensordot(battery.harvests, jnp.pad(at_most, ((0, 0), (1, 0)))[:, before])

        harvested = jnp.full(len(tails), most)
        if room * most * battery.harvests.size <= SETTINGS.most_work:
            at_most = jax.lax.fori_loop(1, slots, one_more, jnp.ones((single._modes, most)))[modes]
            poorest = at_most[at_most.sum(1).argmax()] * (1 - ROUNDING)
            harvested = jnp.searchsorted(jax.lax.cummax(poorest), tails)
        # A first slot in which only silence is affordable carries nothing.
        useful = jnp.maximum(slots - int(battery.feasible[charge].sum() == 1), 1)
        return battery.noise[sendable], costs, 1.0 * charge + harvested, useful

    return each_q(parts, channel)


@functools.partial(jax.jit, static_argnums=6)
def _given_energy(
    noise: Float[Array, "*q x y"],
    costs: Float[Array, "*q x"],
    totals: Float[Array, "*q k"],
    slots: Int[Array, "*q"],
    tails: Float[Array, " k"],
    error: Scalar,
    room: int,
) -> Float[Array, "*q"]:
    """K is at most `totals[k]` with probability `tails[k]` or more."""
    levels = jax.nn.sigmoid(jnp.linspace(logit(error) - 7, 12, SETTINGS.levels))
    aims = jnp.linspace(ndtri(error), jnp.maximum(ndtri(error), 0) + 1, SETTINGS.test_distributions)

    def solve(point: list[Any]) -> Scalar:
        rows, costs, totals, slots = point
        ample = search_memoryless(rows, None)

        def thresholds(tail: Scalar) -> Float[Array, "k level"]:
            """With Q fitted to this quantile of K, and to the error that is likely there."""
            budget = Budget(costs, totals[jnp.searchsorted(tails, tail)] / slots)
            aim = jnp.maximum(jnp.minimum(error / 4 / tail, 0.3), error)
            return at_budgets(rows, budget, ample.law, aim, slots, room, totals, levels)

        def possible(log_words: Scalar) -> Array:
            errors = (levels - jnp.exp(least - log_words)).max(1, initial=0)
            return ~(jnp.diff(tails, prepend=0) @ errors > error * (1 + ROUNDING))

        least = jnp.nanmin(jax.lax.map(thresholds, ndtr(aims)), 0)
        return last_where(possible, 0.0, meta_converse(rows, 0 * costs, ample, error, slots, room))

    points = [a.reshape(slots.size, *a.shape[slots.ndim :]) for a in (noise, costs, totals, slots)]
    return jax.lax.map(solve, points).reshape(slots.shape)
