"""The search for the genie bound, by policy iteration.

It looks for a gain g, values v and a policy p(x | s) that solve

    g + v(s) = max over p(x) of  I(X; Y, S′ | s) + E v(S′).

Each round evaluates the policy, which is a linear system for g and v, and then improves it, which
is one memoryless problem in each state, with E v(S′) as the reward of an input. This is Newton's
method in disguise (Howard, "Dynamic Programming and Markov Processes", 1960).

A state that has lasting inputs uses those alone, each with positive probability. The recurrent
classes then stay the same in every round, and each gets a gain of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._chains import drifts, lasting_inputs, long_run, relative_values
from ehjax.finite_state.memoryless._search import best_rewarded_input
from ehjax.finite_state.upper.genie._judge import (
    GenieTables,
    Kernel,
    divergences,
    outcome_distribution,
)


class GenieSettings(NamedTuple):
    """When the policy iteration ends.

    Attributes:
        closed: The gap in nats. Far below any tolerance, it makes the gradient accurate too.
        rounds: The most in all, and `idle_rounds` the most without progress while the gap is open.
        steady: A smaller relative rise of the gain is no progress. While the gap is open,
            `steady_while_open` holds instead, since a tiny rise may come from a rare state.
        improvement_gap: Of each state's memoryless problem, relative to the gain.
        least_gain: It keeps those relative tolerances positive where the gain is 0.
    """

    closed: float = 1e-11
    rounds: int = 200
    idle_rounds: int = 6
    steady: float = 1e-10
    steady_while_open: float = 1e-14
    improvement_gap: float = 1e-12
    least_gain: float = 1e-30


SETTINGS = GenieSettings()


class _Search(NamedTuple):
    policy: Float[Array, "s x"]
    best: GenieTables
    least_gap: Float[Array, ""]
    most_gain: Float[Array, ""]
    idle: Int[Array, ""]  # rounds since the last that made progress
    rounds: Int[Array, ""]


def search_genie(
    kernel: Kernel, feasible: Bool[Array, "s x"], most_rounds: int = SETTINGS.rounds
) -> GenieTables:
    """Tables for `judge_genie`. A round takes a time of states³."""
    moves, rows = kernel.sum(2), kernel.reshape(*feasible.shape, -1)
    lasting = lasting_inputs(moves, feasible)
    allowed = jnp.where(lasting.any(1, keepdims=True), lasting, feasible)
    improve = jax.vmap(best_rewarded_input, in_axes=(0, 0, 0, None))

    def one_round(search: _Search) -> _Search:
        tables, information, gain = _evaluate(kernel, search.policy)
        drift, rounding = drifts(moves, tables.values)
        gap = jnp.where(lasting, information + drift + rounding, 0).max() - gain
        better = (gap < jnp.maximum(search.least_gap, SETTINGS.closed)) | (search.rounds == 0)
        closing = (gap < search.least_gap / 2) & (search.least_gap > SETTINGS.closed)
        steady = jnp.where(
            search.least_gap > SETTINGS.closed, SETTINGS.steady_while_open, SETTINGS.steady
        )
        rising = gain > search.most_gain * (1 + steady) + SETTINGS.least_gain
        return _Search(
            policy=improve(
                rows,
                drift + 2 * rounding,
                allowed,
                SETTINGS.improvement_gap * (gain + SETTINGS.least_gain),
            ),
            best=jax.tree.map(lambda new, old: jnp.where(better, new, old), tables, search.best),
            least_gap=jnp.minimum(gap, search.least_gap),
            most_gain=jnp.maximum(gain, search.most_gain),
            idle=jnp.where(closing | rising, 0, search.idle + 1),
            rounds=search.rounds + 1,
        )

    def unfinished(search: _Search) -> Bool[Array, ""]:
        patience = jnp.where(search.least_gap > SETTINGS.closed, SETTINGS.idle_rounds, 1)
        return (search.idle < patience) & (search.rounds < most_rounds)

    uniform = allowed / allowed.sum(1, keepdims=True).astype(kernel.dtype)
    blank = GenieTables(uniform, kernel[:, 0], jnp.zeros((2, len(kernel))))
    zero = jnp.asarray(0)
    start = _Search(uniform, blank, jnp.full((), jnp.inf, float), jnp.zeros(()), zero, zero)
    return jax.lax.while_loop(unfinished, one_round, start).best


def _evaluate(
    kernel: Kernel, policy: Float[Array, "s x"]
) -> tuple[GenieTables, Float[Array, "s x"], Float[Array, ""]]:
    """The tables of a policy, the divergence of each input, and the gain of the best class.

    Counting rounding twice as a reward leaves room for it in states where large values cancel.
    """
    outcomes, moves = outcome_distribution(kernel, policy), kernel.sum(2)
    information = divergences(kernel, outcomes)
    chain = long_run(outcomes.sum(1))

    def earned(values: Array) -> Array:
        drift, rounding = drifts(moves, values)
        return (policy * (information + drift + 2 * rounding)).sum(1)

    values = relative_values(chain, earned)
    gain = (chain.laws @ (policy * information).sum(1)).max()
    return GenieTables(policy, outcomes, values), information, gain
