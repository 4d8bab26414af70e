"""What the searches on a battery's parts share: the long run of a chain, and a number on a grid.

A chain is given by `onward(slot, later)`, the mean of the next phase's table. `slots` holds the
arrays of every phase, and `slot` is the same with one phase in front.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.finite_state.common import _chain_solver as solvers
from ehjax.finite_state.common._q_graph import Report

# The chance of a fresh start, which gives a reducible chain one stationary law.
_RESTART = 1e-10
_MOVE = 0.9  # staying put for the rest of each cycle removes any further period
# Adam forgets quickly, since the slopes change with the chain's law.
_DECAYS: dict[str, Any] = {"b1": 0.8, "b2": 0.95, "eps": 1e-9}
_LAST_RATE = 0.02  # as a share of the first
_INSIDE = 1e-6  # of the distance between nodes
_GUESSED_PRICES = 20, 1e-3, 64  # from a law that never spends to one that does not care
_SQUARINGS = 16  # of the modes' transitions, after which their law is taken as stationary
_COLUMNS_AT_ONCE = 64  # of a cycle's matrix, which bounds the memory

State = TypeVar("State")
Table = Float[Array, "phase *rest"]
Step = Callable[[Any, Table], Table]


class LongRun(NamedTuple):
    gain: Float[Array, ""]
    mass: Table
    values: Table


def first_run(shape: tuple[int, ...]) -> LongRun:
    values = jnp.zeros(shape)
    return LongRun(jnp.zeros(()), values + 1 / values.size, values)


def around_the_cycle(back: Step, slots: Any, last: Table) -> Table:
    """Take the phases backwards from the values `last` of phase 0. Gives the values of them all."""

    def earlier(later: Table, slot: Any) -> tuple[Table, Table]:
        now = back(jax.tree.map(lambda table: table[None], slot), later)
        return now, now[0]

    return jax.lax.scan(earlier, last, slots, reverse=True)[1]


def long_run(
    onward: Step, slots: Any, rewards: Callable[[Table], Table], run: LongRun, cycles: Any
) -> LongRun:
    """Move `run` on by so many cycles, or with None solve for it. `rewards` takes the mass."""
    first, period = run.values[:1], len(run.values)

    def masses(start: Table) -> tuple[Table, Table]:
        def later(now: Table, slot: Any) -> tuple[Table, Table]:
            slot = jax.tree.map(lambda table: table[None], slot)
            return jax.linear_transpose(lambda table: onward(slot, table), first)(now)[0], now[0]

        return jax.lax.scan(later, start / start.sum() / period, slots)

    def values(last: Table) -> Table:
        return around_the_cycle(
            lambda slot, later: onward(slot[0], later) + slot[1], (slots, earned - gain), last
        )

    def column(unit: Table) -> Array:
        return around_the_cycle(onward, slots, unit)[0].ravel()

    if cycles is None:
        units = jnp.eye(first.size).reshape(-1, *first.shape)
        cycle = jax.lax.map(column, units, batch_size=_COLUMNS_AT_ONCE).T
        factors = lu_factor(jnp.eye(first.size) - (1 - _RESTART) * cycle)
        start = jnp.abs(lu_solve(factors, jnp.ones(first.size), trans=1)).reshape(first.shape)
    else:
        start = repeated(lambda start: masses(start)[0], run.mass[:1], cycles + 1)
    mass = masses(start)[1]
    earned = rewards(mass)
    gain = jnp.vdot(mass, earned)
    if cycles is None:
        last = lu_solve(factors, values(0 * first)[0].ravel()).reshape(first.shape)  # type: ignore
    else:
        last = repeated(lambda last: values(last)[:1], first, cycles)
    return LongRun(gain, mass, values(last - period * jnp.vdot(mass[:1], last)))


def cyclic_long_run(
    onward: Step, slots: Any, rewards: Callable[[Table], Table], run: solvers.LongRun, cycles: Any
) -> solvers.LongRun:
    """Move `run` on by so many cycles, or with None solve for it.

    The chain is solved in phase 0, where it is smallest. `rewards` takes the distribution.
    """
    first, period = run.values[:1], len(run.values)
    sweeps = None if cycles is None else solvers.Sweeps(cycles)
    solver = solvers.ChainSolver(
        lambda last: around_the_cycle(onward, slots, last)[:1], first, sweeps
    )

    def later(now: Table, slot: Any) -> tuple[Table, Table]:
        slot = jax.tree.map(lambda table: table[None], slot)
        return jax.linear_transpose(lambda table: onward(slot, table), first)(now)[0], now[0]

    def values(last: Table) -> Table:
        return around_the_cycle(
            lambda slot, later: onward(slot[0], later) + slot[1], (slots, earned - gain), last
        )

    start = solver.stationary(jnp.ones_like(first) if cycles is None else run.distribution[:1])
    distribution = jax.lax.scan(later, start / period, slots)[1]
    earned = rewards(distribution)
    gain = jnp.vdot(distribution, earned)
    last = solver.relative_values(lambda last: values(last)[:1], start, first)
    return solvers.LongRun(gain, distribution, values(last))


def repeated(cycle: Callable[[Table], Table], start: Table, cycles: Any) -> Table:
    """All but the last of the cycles."""
    return jax.lax.fori_loop(1, cycles, lambda _, now: now + _MOVE * (cycle(now) - now), start)


def levelled(values: Table, improved: Table) -> Table:
    """Shift the values of each phase, so that the largest of Tv − v is the same in all."""
    largest = (improved - values).reshape(len(values), -1).max(1)
    shifts = jnp.cumsum((largest - largest.mean())[::-1])[::-1]
    return values + jnp.expand_dims(shifts, range(1, values.ndim))


def on_grid(position: Float[Array, "*rest"], nodes: int) -> Float[Array, "*rest node"]:
    """Round a position at random to one of its two neighbours, which keeps its mean."""
    position = jnp.clip(position, 0, nodes - 1)
    below = jnp.clip(jnp.floor(position), 0, max(nodes - 2, 0))[..., None]
    share, grid = position[..., None] - below, jnp.arange(nodes)
    return (grid == below) * (1 - share) + (grid == below + 1) * share


def adam(done: Any) -> optax.GradientTransformation:
    """The rate falls from 1 along a cosine as the share `done` of the search rises."""
    return optax.adam(_LAST_RATE + (1 - _LAST_RATE) * jnp.cos(jnp.pi / 2 * done) ** 2, **_DECAYS)


def inside_grid(position: Float[Array, "*rest"], nodes: int) -> Float[Array, "*rest"]:
    """Just inside the ends, where a position still has a slope."""
    return jnp.clip(position, _INSIDE, nodes - 1 - _INSIDE)


def laws_that_spend(battery: Battery, spending: Float[Array, "*rest"]) -> Float[Array, "*rest x"]:
    """For a first guess, the laws of most entropy whose mean costs are at most these."""

    def law_at(price: Array) -> Array:
        return jax.nn.softmax(-price[..., None] * battery.costs, where=battery.feasible[-1])

    prices = np.geomspace(*_GUESSED_PRICES)
    return law_at(jnp.interp(spending, law_at(jnp.array(prices)) @ battery.costs, prices))


def incomes(battery: Battery) -> Float[Array, " phase"]:
    """About the mean harvest that follows each phase of a clocked battery."""
    moves = battery.harvests.sum(3)
    stay = jnp.eye(moves.shape[1])
    cycle = jax.lax.scan(lambda so_far, move: (so_far @ move, None), stay, moves)[0]
    mixed = jax.lax.fori_loop(0, _SQUARINGS, lambda _, power: power @ power, (cycle + stay) / 2)
    shares = jax.lax.scan(lambda law, move: (law @ move, law), mixed.mean(0), moves)[1]
    return jnp.einsum("cm,cmah,h->c", shares, battery.harvests, battery.sizes)


def in_parts(
    advance: Callable[[State, int, int], State],
    state: State,
    steps: int,
    parts: int,
    report: Report | None,
) -> State:
    """Between the parts a plain call reports its progress, and can be interrupted."""
    if report is None or parts == 1:
        return advance(state, 0, steps)
    for part in range(parts):
        state = advance(state, steps * part // parts, steps * (part + 1) // parts)
        jax.block_until_ready(state)
        report((part + 1) / parts)
    return state
