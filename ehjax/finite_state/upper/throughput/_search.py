"""The search for the throughput bound, by policy iteration.

`online_throughput` closes the same number to many more digits. This takes a quarter of its time to
compile, and gives tables that the checker can follow.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_loop
from ehjax.core._entropy import entropy_nats
from ehjax.finite_state.common._battery_judge import before_harvest, clocked
from ehjax.finite_state.common._battery_search import (
    cyclic_long_run,
    incomes,
    levelled,
    on_grid,
)
from ehjax.finite_state.common._battery_sizes import Counts
from ehjax.finite_state.common._chain_solver import LongRun, Sweeps, iterate
from ehjax.finite_state.memoryless._search import best_rewarded_input
from ehjax.finite_state.upper.throughput._judge import ThroughputProof, Values, bellman_bound


class ThroughputSettings(NamedTuple):
    """Those of the search.

    Attributes:
        cells: The fewest and the most. The bound's excess falls like 1 / cells².
        solving_terms: Of a round's factorisation. They limit the cells, as do the `moves`.
        pricing_terms: The most of a Newton step for one price, so that all prices take seconds.
        prices: How many are tried, from `top_price` nats for a unit down to 0.
        gap: In nats, of each price's memoryless problem.
        rounds: Of policy iteration.
        spread: The first policy spends this share less than the income if empty, and more if full.
        sweeping_terms: The judge's lines stand highest where the battery is nearly empty. Value
            iteration spreads that excess, for so many terms in all.
    """

    cells: tuple[int, int] = 8, 384
    solving_terms: int = 2**28
    moves: int = 2**21
    pricing_terms: int = 2**23
    prices: int = 256
    top_price: float = 25
    gap: float = 1e-9
    rounds: int = 10
    spread: float = 0.5
    sweeping_terms: int = 2**27


SETTINGS = ThroughputSettings()


def cell_count(counts: Counts) -> int | None:
    """None if the battery is too large for the search."""
    solvable = (SETTINGS.solving_terms / counts.period) ** (1 / 3) * counts.period / counts.modes
    storable = (SETTINGS.moves / counts.modes / counts.sizes) ** 0.5
    cells = int(min(solvable, storable, SETTINGS.cells[1]))
    # Each size of harvest that fits may need a node of its own.
    enough = cells >= max(SETTINGS.cells[0], min(counts.sizes, counts.levels))
    pricing = counts.symbols**2 * (counts.symbols + counts.outputs)
    return cells if enough and pricing <= SETTINGS.pricing_terms else None


def mesh(battery: Battery, cells: int) -> Float[np.ndarray, " node"]:
    """The value function bends most near the ends, and has a kink wherever a harvest just fits."""
    full, top = len(battery.filled) - 1, len(battery.feasible) - 1
    levels = full * np.sin(np.linspace(0, np.pi / 2, cells + 1)) ** 2
    kinks = np.clip(top - battery.sizes, 0, full)
    levels[np.abs(levels[:, None] - kinks)[1:-1].argmin(0) + 1] = kinks
    return np.unique([0, *levels[1:-1], *kinks, full])


@jit_loop(2)
def search_throughput(
    battery: Battery, levels: Float[Array, " node"], period: int
) -> ThroughputProof:
    battery, top = clocked(battery, period)._replace(kept=None), len(battery.feasible) - 1
    prices, nodes = (
        SETTINGS.top_price * jnp.linspace(1, 0, SETTINGS.prices) ** 3,
        jnp.arange(len(levels)),
    )
    inputs = jax.lax.map(functools.partial(_priced_inputs, battery), prices)
    test = inputs @ battery.noise + jnp.finfo(float).tiny
    rates = entropy_nats(test) - inputs @ entropy_nats(battery.noise)
    # It must rise strictly, to be read backwards.
    spendings = jax.lax.cummax(inputs @ battery.costs) + SETTINGS.gap * jnp.arange(len(inputs))
    available = jnp.minimum(levels[:, None] + battery.sizes, top)

    @functools.partial(jnp.vectorize, signature="(n),(a,h)->(a,h)")
    def left_over(values: Array, available: Array) -> Array:
        """A cell is filled once the price of spending has fallen to the gradient of its value."""
        gradients = jax.lax.cummin(jnp.diff(values) / jnp.diff(levels))
        margins = jnp.interp(-gradients, -prices, spendings)
        cell = jnp.searchsorted(levels[1:-1] + margins[1:], available, side="right")
        return jnp.clip(available - margins[cell], levels[cell], levels[cell + 1])

    def onward(moves: Array, later: Values) -> Values:
        return jnp.einsum("cmkab,cab->cmk", moves, later)

    def improved(_: int, values: Values) -> Values:
        left = left_over(values, available)
        rewards = before_harvest(battery, jnp.interp(available - left, spendings, rates))
        rounded = jnp.roll(on_grid(jnp.interp(left, levels, nodes), len(nodes)), -1, 0)
        moves = jnp.einsum("cmah,cakhb->cmkab", battery.harvests, rounded)
        start = LongRun.uniform(values.shape)
        return cyclic_long_run(onward, moves, lambda _: rewards, start, None).values

    spending = incomes(battery).mean() * (1 + SETTINGS.spread * (2 * levels / levels[-1] - 1))
    values = jnp.cumsum(jnp.interp(spending, spendings, prices) * jnp.diff(levels, prepend=0))
    values = jnp.tile(values, (*battery.harvests.shape[:2], 1))
    values = jax.lax.fori_loop(0, SETTINGS.rounds, improved, values)
    middles = (available[1:] + available[:-1]) / 2
    lines = jnp.interp(middles - left_over(values, middles), spendings, jnp.arange(len(inputs)))

    def change(values: Values) -> tuple[Values, Array]:
        return bellman_bound(battery, proof._replace(worth=values)) - values, jnp.asarray(True)

    proof = ThroughputProof._make((test, prices, levels, lines, None))
    sweeps = min(max(SETTINGS.sweeping_terms // (lines.size * len(levels)), 30), 500)
    values = iterate(change, values, Sweeps(sweeps, damping=0.7))
    return proof._replace(worth=levelled(values, values + change(values)[0]))


def _priced_inputs(battery: Battery, price: Float[Array, ""]) -> Float[Array, " x"]:
    allowed = jnp.asarray(battery.feasible[-1])
    return best_rewarded_input(
        battery.noise, -price * battery.costs, allowed, jnp.array(SETTINGS.gap)
    )
