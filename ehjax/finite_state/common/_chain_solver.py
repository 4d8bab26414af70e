"""The stationary distribution and the relative values of a chain that is known by v ↦ Pv.

Neither need be exact, since the bounds of `_chain_judge` hold for any. Neither is differentiable:
`mean_reward` gives the gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.core._linear import in_turns
from ehjax.finite_state.common._chain_judge import RewardChain, Table

Operator = Callable[[Table], Table]


class Sweeps(NamedTuple):
    """How a chain is solved by iteration.

    Attributes:
        most: The most sweeps of each table.
        distribution_tol: The distribution is settled once a slot moves less probability than this.
        value_tol: The values are settled once no Bellman residual is this far from the mean.
        damping: The share of its change that a sweep takes. All of it would cycle on a periodic
            chain.
        fewest: A chain that remembers k slots needs k sweeps before a residual shows anything.
    """

    most: Int[ArrayLike, ""] = 5000
    distribution_tol: float = 0.0
    value_tol: float = 0.0
    damping: float = 0.9
    fewest: int = 0


class LongRun(NamedTuple):
    """The mean reward, the stationary distribution and the relative values."""

    gain: Float[Array, ""]
    distribution: Table
    values: Table

    @staticmethod
    def uniform(shape: tuple[int, ...]) -> "LongRun":
        values = jnp.zeros(shape)
        return LongRun(jnp.zeros(()), values + 1 / values.size, values)


class ChainSolver:
    """Solves by `sweeps`, or with None by one LU factorisation, however slowly the chain mixes."""

    # The probability per slot of a fresh start, so that a reducible chain has one solution too.
    restart = 1e-11
    columns_at_once = 64  # of P, which bounds the memory that building it takes

    def __init__(self, expectation: Operator, like: Table, sweeps: Sweeps | None) -> None:
        self.expectation, self.sweeps = expectation, sweeps
        if sweeps is None:
            identity = jnp.eye(like.size)
            columns = jax.lax.map(
                lambda unit: expectation(unit.reshape(like.shape)).ravel(),
                identity,
                batch_size=min(self.columns_at_once, like.size),
            )
            self.factors = in_turns(lu_factor)(identity - (1 - self.restart) * columns.T)

    def stationary(self, start: Table) -> Table:
        """The long-run distribution from about `start`."""
        if self.sweeps is None:
            found = abs(self._solve(start, transposed=True))
            return found / found.sum()
        one_slot_on, tol = jax.vjp(self.expectation, start)[1], self.sweeps.distribution_tol

        def change(distribution: Table) -> tuple[Table, Array]:
            moved = one_slot_on(distribution)[0] - distribution
            return moved, abs(moved).sum() > tol

        return iterate(change, start / start.sum(), self.sweeps)

    def relative_values(
        self, bellman: Operator, distribution: Table, start: Table, support: Any = True
    ) -> Table:
        """The v of mean 0 that makes `bellman(v)` − v constant, where `bellman(v)` = R + Pv."""

        def centred(table: Table) -> Table:
            return jnp.where(support, table - jnp.vdot(distribution, table), 0)

        if self.sweeps is None:
            return centred(self._solve(centred(bellman(0 * start)), transposed=False))
        tol = self.sweeps.value_tol

        def change(values: Table) -> tuple[Table, Array]:
            residual = centred(bellman(values) - values)
            return residual, abs(residual).max() > tol

        return centred(iterate(change, start, self.sweeps))

    def _solve(self, right: Table, *, transposed: bool) -> Table:
        solve = in_turns(lambda factors, right: lu_solve(factors, right, trans=int(transposed)))
        return solve(self.factors, right.ravel()).reshape(right.shape)


def long_run(chain: RewardChain, start: LongRun, sweeps: Sweeps | None) -> LongRun:
    """Solve a chain from a guess. The distribution is kept positive, as Bayes' rule needs."""
    solver = ChainSolver(chain.expectation, start.values, sweeps)
    distribution = solver.stationary(start.distribution * chain.support) + 1e-30
    rewards = jnp.where(chain.support, chain.rewards(distribution), 0)
    values = solver.relative_values(
        lambda v: rewards + chain.expectation(v), distribution, start.values, chain.support
    )
    gain = jnp.vdot(distribution, rewards + chain.expectation(values) - values)
    return LongRun(gain, distribution, values)


def iterate(
    change: Callable[[Table], tuple[Table, Bool[Array, ""]]], start: Table, sweeps: Sweeps
) -> Table:
    """Add the damped `change` for as long as it says that the table is unsettled."""

    def sweep(carry: tuple[Table, Array, Array]) -> tuple[Table, Array, Array]:
        step, unsettled = change(carry[0])
        unsettled |= carry[2] < sweeps.fewest
        return carry[0] + sweeps.damping * step, unsettled, carry[2] + 1

    first = start, jnp.asarray(True), jnp.asarray(0)
    return jax.lax.while_loop(lambda now: now[1] & (now[2] < sweeps.most), sweep, first)[0]
