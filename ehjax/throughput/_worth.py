"""The worth of the energy left in a battery, and the spending that is best against it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.throughput._rates import Rate, Values
from ehjax.throughput._storage import Storage


class Worth(NamedTuple):
    """A concave function of the level, 0 at level 0 and linear between nodes. It never falls."""

    levels: Float[Array, " node"]
    values: Float[Array, " node"]
    slopes: Float[Array, " cell"]

    @staticmethod
    def of(levels: Float[Array, " node"], slopes: Float[Array, " cell"]) -> "Worth":
        """Any slopes will do: they are cut down until they fall."""

        def add_cell(before: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            slope = jnp.clip(cell[0], 0, before[1])
            after = jnp.stack([before[0] + slope * cell[1], slope])
            return after, after

        # A loop, because it compiles much faster than cummin and cumsum.
        _, table = jax.lax.scan(add_cell, jnp.array([0, jnp.inf]), (slopes, jnp.diff(levels)))
        return Worth(levels, jnp.append(0, table[:, 0]), table[:, 1])

    def at(self, level: Values, cell: Int[Array, "*n"]) -> Values:
        """The worth of a level that lies in this cell."""
        return self.values[cell] + self.slopes[cell] * (level - self.levels[cell])

    def most_profit(self, price: Values) -> Values:
        """The greatest worth less price × level."""
        node = jnp.searchsorted(-self.slopes, -price)
        return self.values[node] - price * self.levels[node]


class Choice(NamedTuple):
    spending: Values
    left: Values
    cell: Int[Array, "*n"]  # in which the level that is left lies


class Margins(NamedTuple):
    """For each cell, the spendings at which the rate has the slope of the worth there."""

    drawing: Float[Array, "*mode cell"]
    storing: Float[Array, "*mode cell"] | None  # allows for losses, if they bear on the choice

    @staticmethod
    def of(
        slopes: Float[Array, "*mode cell"], rate: Rate, storage: Storage, most: Array
    ) -> "Margins":
        if storage.efficiency is None or not storage.harvest_first:
            return Margins(rate.spending_at(slopes, most), None)
        return Margins(*rate.spending_at(jnp.stack([slopes, storage.kept * slopes]), most))


def best_choice(
    levels: Float[Array, " node"], margins: Margins, kept: Array, held: Values, outside: Values
) -> Choice:
    """The spending that makes the rate plus the worth of what is left greatest."""

    def share(energy: Values, margins: Float[Array, " cell"]) -> tuple[Values, Array]:
        """Energy fills each cell once its margin is spent: two sorted lists of slopes merge."""
        cell = jnp.searchsorted(levels[1:-1] + margins[1:], energy, side="right")
        return jnp.clip(energy - margins[cell], levels[cell], levels[cell + 1]), cell

    left, cell = share(held + outside, margins.drawing)
    if margins.storing is None:
        return Choice(jnp.maximum(held + outside - left, 0), left, cell)
    filled, _ = share(held + kept * outside, kept * margins.storing)
    left = jnp.where(left < held, left, jnp.clip(filled, held, held + kept * outside))
    stored = jnp.where(left > held, (left - held) / jnp.where(kept > 0, kept, 1), left - held)
    cell = jnp.searchsorted(levels[1:-1], left, side="right")
    return Choice(jnp.maximum(outside - stored, 0), left, cell)


def price_of(worth: Worth, rate: Rate, storage: Storage, choice: Choice, outside: Values) -> Values:
    """The least price of stored energy at which a choice is the best."""
    cell = choice.cell + (choice.left >= worth.levels[choice.cell + 1])
    storing = choice.spending < outside
    return jnp.maximum(
        jnp.append(worth.slopes, 0)[cell],
        rate.slope(choice.spending) / jnp.where(storing, storage.kept, 1),
    )
