"""How a battery takes in a harvest and pays for a spending."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.throughput._rates import Line, Rate, Values


class Storage(eqx.Module):
    """A battery. `efficiency` is None if it is known to be 1, which spares a search some work."""

    size: Float[Array, ""]
    efficiency: Float[Array, ""] | None
    harvest_first: bool = eqx.field(static=True)

    @property
    def kept(self) -> Float[Array, ""]:
        """The share of what is stored that can be spent later."""
        return jnp.ones_like(self.size) if self.efficiency is None else self.efficiency

    def receive(self, level: Values, harvest: Values) -> tuple[Values, Values]:
        """What is in the battery once a harvest has come, and what is at hand outside it."""
        if self.harvest_first:
            level, harvest = jnp.broadcast_arrays(level, harvest)
            return level, harvest
        held = at_most(level + self.kept * harvest, self.size)
        return held, jnp.zeros_like(held)

    def flow(self, spending: Values, outside: Values) -> Values:
        """What a spending adds to the battery; negative if it draws on it."""
        spare = outside - spending
        return spare if self.efficiency is None else jnp.where(spare > 0, self.kept * spare, spare)

    def wanted_slope(self, rate: Rate, spending: Values, outside: Values, price: Values) -> Values:
        """The worth of energy outside the battery, if a spending is the best at this price."""
        idle = jnp.clip(rate.slope(spending), self.kept * price, price)
        return jnp.select(
            [spending > outside, spending < outside], [price, self.kept * price], idle
        )

    def most_profit(self, line: Line, outside: Values, held: Values, price: Values) -> Values:
        """At least rate + price × flow, for every spending that the energy at hand allows.

        With the line for the rate this is linear in the spending but for one kink, so it is
        greatest when nothing, just what is outside, or everything is spent.
        """
        all_stored = self.kept * price * outside
        none_stored = line.slope * outside + jnp.maximum(line.slope - price, 0) * held
        return line.intercept + jnp.maximum(all_stored, none_stored)


def at_most(amount: Values, limit: Values) -> Values:
    """The smaller of the two. A tie has the slope of one of them, and not half of each."""
    return jnp.where((amount > limit) | jnp.isnan(limit), limit, amount)
