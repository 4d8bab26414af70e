"""What the searches on a battery's parts share: a chain with a clock, and a number on a grid.

A chain is given by `onward(slot, later)`, the mean of the next phase's table. `slots` holds the
arrays of every phase, and `slot` is the same for one phase, with the axis kept.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.finite_state.common._chain_solver import ChainSolver, LongRun, Sweeps
from ehjax.finite_state.common._q_graph import Report

State = TypeVar("State")
Table = Float[Array, "phase *rest"]
Step = Callable[[Any, Table], Table]


def around_the_cycle(back: Step, slots: Any, last: Table) -> Table:
    """Take the phases backwards from the values `last` of phase 0. Gives the values of them all."""

    def earlier(later: Table, slot: Any) -> tuple[Table, Table]:
        now = back(jax.tree.map(lambda table: table[None], slot), later)
        return now, now[0]

    return jax.lax.scan(earlier, last, slots, reverse=True)[1]


def cyclic_long_run(
    onward: Step, slots: Any, rewards: Callable[[Table], Table], run: LongRun, cycles: Any
) -> LongRun:
    """Move `run` on by so many cycles, or with None solve for it.

    The chain is solved in phase 0, where it is smallest. `rewards` takes the distribution.
    """
    first, period = run.values[:1], len(run.values)
    sweeps = None if cycles is None else Sweeps(cycles)
    solver = ChainSolver(lambda last: around_the_cycle(onward, slots, last)[:1], first, sweeps)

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
    return LongRun(gain, distribution, values(last))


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


def inside_grid(position: Float[Array, "*rest"], nodes: int) -> Float[Array, "*rest"]:
    """Just inside the ends, where a position still has a gradient."""
    return jnp.clip(position, 1e-6, nodes - 1 - 1e-6)


def laws_that_spend(battery: Battery, spending: Float[Array, "*rest"]) -> Float[Array, "*rest x"]:
    """For a first guess, the distributions of most entropy with at most these mean costs."""

    def priced(price: Array) -> Array:
        return jax.nn.softmax(-price[..., None] * battery.costs, where=battery.feasible[-1])

    prices = np.geomspace(20, 1e-3, 64)  # from never spending to not caring
    return priced(jnp.interp(spending, priced(jnp.array(prices)) @ battery.costs, prices))


def incomes(battery: Battery) -> Float[Array, " phase"]:
    """About the mean harvest that follows each phase of a clocked battery."""
    moves = battery.harvests.sum(3)
    stay = jnp.eye(moves.shape[1])
    cycle = jax.lax.scan(lambda so_far, move: (so_far @ move, None), stay, moves)[0]
    mixed = jax.lax.fori_loop(0, 16, lambda _, power: power @ power, (cycle + stay) / 2)
    shares = jax.lax.scan(lambda now, move: (now @ move, now), mixed.mean(0), moves)[1]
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
