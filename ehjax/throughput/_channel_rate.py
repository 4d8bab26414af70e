"""The capacity of a memoryless channel, as a function of its budget."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels.noise._real_output import CLOSING_TOL, bins_for, on_either_side
from ehjax.core._derivatives import with_slope_of
from ehjax.methods._memoryless import memoryless_capacity
from ehjax.throughput._rates import Line, Rate, Values, between

_TABLE_BUDGETS, _BUDGETS_OF_REAL_OUTPUTS = 4096, 1024
_AT_ONCE = 8
# Prices come from the table, so the tangents stand off far enough to cover its error.
_BESIDE = 2.0**-10


class TabulatedRate(Rate):
    """Chords below and tangents above, at budgets that crowd towards 0, where the rate bends."""

    budgets: Float[Array, " node"]
    lower: Float[Array, " node"]
    tangents: Line

    def earned(self, spending: Values) -> Values:
        return self._interpolated(self.lower, spending)

    def bounds(self, spending: Values, slope: Values) -> tuple[Values, Line]:
        steeper = jnp.searchsorted(-self.tangents.slope, -slope) - 1
        cell = jnp.clip(steeper, 0, len(self.budgets) - 2)
        left, right = (Line(*(part[node] for part in self.tangents)) for node in (cell, cell + 1))
        return self.earned(spending), between(left, right, slope)

    def enclosure(self, spending: Values) -> tuple[Values, Values]:
        lower, line = self.bounds(spending, self.slope(spending))
        return lower, with_slope_of(line.intercept + line.slope * spending, lower)

    def slope(self, spending: Values) -> Values:
        return self._interpolated(self.tangents.slope, spending)

    def _interpolated(self, table: Float[Array, " node"], spending: Values) -> Values:
        # Past the dearest input, more energy buys nothing.
        spending = jnp.minimum(spending, self.budgets[-1])
        cell = self._cell(spending)
        share = (spending - self.budgets[cell]) / (self.budgets[cell + 1] - self.budgets[cell])
        return table[cell] + share * (table[cell + 1] - table[cell])

    def _cell(self, spending: Values) -> Int[Array, "*n"]:
        cells = len(self.budgets) - 1
        return jnp.clip((cells * jnp.cbrt(spending / self.budgets[-1])).astype(int), 0, cells - 1)


class ChannelRate(Rate):
    """One capacity for each spending. The budget that the channel came with plays no part."""

    channel: MemorylessChannel
    better: MemorylessChannel | None = None  # with a real output, which lies between the two

    @staticmethod
    def of(channel: MemorylessChannel) -> "ChannelRate":
        if channel._gaussian is None:
            return ChannelRate(channel)
        return ChannelRate(*on_either_side(channel, bins_for(CLOSING_TOL / 2), needs_kernel=False))

    @property
    def closing_tol(self) -> float:
        return 0.0 if self.better is None else CLOSING_TOL

    def earned(self, spending: Values) -> Values:
        return self._solved(spending)[0]

    def bounds(self, spending: Values, slope: Values) -> tuple[Values, Line]:
        lower, lines = self._solved(jnp.stack([spending * (1 + n * _BESIDE) for n in (-1, 0, 1)]))
        left, own, right = (Line(*(part[place] for part in lines)) for place in range(3))
        steeper, flatter = between(left, own, slope), between(own, right, slope)
        line = jax.tree.map(lambda a, b: jnp.where(slope > own.slope, a, b), steeper, flatter)
        return lower[1], line

    def slope(self, spending: Values) -> Values:
        return self._solved(spending)[1].slope

    def enclosure(self, spending: Values) -> tuple[Values, Values]:
        lower, line = self._solved(spending)
        return lower, with_slope_of(line.intercept + line.slope * spending, lower)

    def quick(self) -> Rate:
        dearest = jax.lax.stop_gradient(jnp.max(jnp.asarray(self.channel.costs)))
        count = _TABLE_BUDGETS if self.better is None else _BUDGETS_OF_REAL_OUTPUTS
        budgets = jnp.where(dearest > 0, dearest, 1) * np.linspace(0, 1, count) ** 3
        return TabulatedRate(budgets, *self._solved(budgets))

    def _solved(self, budgets: Values) -> tuple[Values, Line]:
        """The multiplier of a budget is the slope of a line above the capacity at every budget."""

        def solve(budget: Array) -> tuple[Array, Line]:
            below = above = memoryless_capacity(self.channel._with(budget=budget))
            if self.better is not None:
                above = memoryless_capacity(self.better._with(budget=budget))
            matrix = (self.channel if self.better is None else self.better)._finite_matrix
            # An upper end that was cut to the ceiling belongs to the level line there.
            is_cut = above.upper >= math.log2(min(matrix.shape))
            slope = jnp.where(is_cut, 0, above.params["multiplier"])
            return below.lower, jax.lax.stop_gradient(Line(above.upper - slope * budget, slope))

        padded = jnp.pad(budgets.ravel(), (0, -budgets.size % _AT_ONCE), mode="edge")
        solved = jax.lax.map(solve, padded, batch_size=_AT_ONCE)
        return jax.tree.map(lambda leaf: leaf[: budgets.size].reshape(budgets.shape), solved)
