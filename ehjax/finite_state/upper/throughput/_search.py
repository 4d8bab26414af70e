"""The search for the throughput bound, by policy iteration. It need not be right.

`online_throughput` closes the same number to many more digits. This takes a quarter of its time to
compile, and gives tables that the checker can follow.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_loop
from ehjax.core._entropy import entropy_nats
from ehjax.finite_state.common._battery_judge import before_harvest, clocked
from ehjax.finite_state.common._battery_search import (
    first_run,
    incomes,
    levelled,
    long_run,
    on_grid,
)
from ehjax.finite_state.memoryless._search import best_rewarded_law
from ehjax.finite_state.upper.throughput._judge import ThroughputProof, Worth, ceilings

# In nats for a unit, falling. At the first, next to nothing is worth sending.
_PRICES = 25 * np.linspace(1, 0, 256) ** 3
_GAP = 1e-9  # nats, of each price's memoryless problem
_ROUNDS = 10
# The judge's lines stand highest where the battery is nearly empty. Sweeps spread that excess.
_MOVE, _SWEEPING_TERMS, _FEWEST_SWEEPS, _MOST_SWEEPS = 0.7, 2**27, 30, 500
_FIRST_SPREAD = 0.5  # the first worth spends this share less than the income if empty, more if full


def mesh(battery: Battery, cells: int) -> Float[np.ndarray, " node"]:
    """The worth bends most near the ends, and has a kink wherever a harvest just fits."""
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
    prices, nodes = jnp.array(_PRICES), jnp.arange(len(levels))
    laws = jax.lax.map(functools.partial(_priced_law, battery), prices)
    test_law = laws @ battery.noise + jnp.finfo(float).tiny
    rates = entropy_nats(test_law) - laws @ entropy_nats(battery.noise)
    # It must rise strictly, to be read backwards.
    spendings = jax.lax.cummax(laws @ battery.costs) + _GAP * jnp.arange(len(laws))
    available = jnp.minimum(levels[:, None] + battery.sizes, top)

    @functools.partial(jnp.vectorize, signature="(n),(a,h)->(a,h)")
    def left_over(worth: Array, available: Array) -> Array:
        """A cell is filled once the price of spending has fallen to its slope."""
        slopes = jax.lax.cummin(jnp.diff(worth) / jnp.diff(levels))
        margins = jnp.interp(-slopes, -prices, spendings)
        cell = jnp.searchsorted(levels[1:-1] + margins[1:], available, side="right")
        return jnp.clip(available - margins[cell], levels[cell], levels[cell + 1])

    def onward(moves: Array, later: Worth) -> Worth:
        return jnp.einsum("cmkab,cab->cmk", moves, later)

    def improved(_: int, worth: Worth) -> Worth:
        left = left_over(worth, available)
        rewards = before_harvest(battery, jnp.interp(available - left, spendings, rates))
        rounded = jnp.roll(on_grid(jnp.interp(left, levels, nodes), len(nodes)), -1, 0)
        moves = jnp.einsum("cmah,cakhb->cmkab", battery.harvests, rounded)
        return long_run(onward, moves, lambda _: rewards, first_run(worth.shape), None).values

    spending = incomes(battery).mean() * (1 + _FIRST_SPREAD * (2 * levels / levels[-1] - 1))
    worth = jnp.cumsum(jnp.interp(spending, spendings, prices) * jnp.diff(levels, prepend=0))
    worth = jnp.tile(worth, (*battery.harvests.shape[:2], 1))
    worth = jax.lax.fori_loop(0, _ROUNDS, improved, worth)
    middles = (available[1:] + available[:-1]) / 2
    lines = jnp.interp(middles - left_over(worth, middles), spendings, jnp.arange(len(laws)))

    def swept(_: int, proof: ThroughputProof) -> ThroughputProof:
        return proof._replace(worth=proof.worth + _MOVE * (ceilings(battery, proof) - proof.worth))

    proof = ThroughputProof(test_law, prices, levels, lines, worth)
    sweeps = min(max(_SWEEPING_TERMS // (lines.size * len(levels)), _FEWEST_SWEEPS), _MOST_SWEEPS)
    proof = jax.lax.fori_loop(0, sweeps, swept, proof)
    return proof._replace(worth=levelled(proof.worth, ceilings(battery, proof)))


def _priced_law(battery: Battery, price: Float[Array, ""]) -> Float[Array, " x"]:
    allowed = jnp.asarray(battery.feasible[-1])
    return best_rewarded_law(battery.noise, -price * battery.costs, allowed, jnp.array(_GAP))
