"""The capacity-cost function of a memoryless channel, as the rate.

It is concave, and the Lagrange multiplier of a budget is the slope of a line above it everywhere.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.channels._batching import check_channel
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels.noise._real_output import CLOSING_TOL, COMPLEX_TOL, closest_sides
from ehjax.core._checks import known_value
from ehjax.core._derivatives import with_gradient_of
from ehjax.methods._memoryless import memoryless_capacity
from ehjax.throughput._rates import Line, Rate, Values, between


class TabulatedRate(Rate):
    """Chords below and tangents above, at budgets that crowd towards 0, where the rate bends."""

    budgets: Float[Array, " node"]
    lower: Float[Array, " node"]
    tangents: Line

    def earned(self, spending: Values) -> Values:
        return self._interpolated(self.lower, spending)

    def line(self, spending: Values, slope: Values) -> Line:
        steeper = jnp.searchsorted(-self.tangents.slope, -slope) - 1
        cell = jnp.clip(steeper, 0, len(self.budgets) - 2)
        left, right = (Line(*(part[node] for part in self.tangents)) for node in (cell, cell + 1))
        return between(left, right, slope)

    def enclosure(self, spending: Values) -> tuple[Values, Values]:
        lower, line = self.earned(spending), self.line(spending, self.slope(spending))
        return lower, with_gradient_of(line.intercept + line.slope * spending, lower)

    def slope(self, spending: Values) -> Values:
        return self._interpolated(self.tangents.slope, spending)

    def _interpolated(self, table: Float[Array, " node"], spending: Values) -> Values:
        # The rate never falls, so the last entry is a lower bound beyond the table.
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
    error: float = eqx.field(static=True, default=0.0)  # by which both may miss a complex output
    table_size: int = eqx.field(static=True, default=4096)
    solved_at_once: int = eqx.field(static=True, default=8)
    # Prices come from the table, so two tangents stand off by a share that covers its error.
    beside: float = eqx.field(static=True, default=2.0**-10)

    @staticmethod
    def of(channel: MemorylessChannel) -> "ChannelRate":
        if channel.costs is None:
            raise ValueError(
                "a channel that serves as the rate needs costs; write MemorylessChannel(matrix, "
                "costs, budget) with any budget, since each spending takes its place"
            )
        costs = known_value(channel.costs)
        if costs is not None and costs.min() > 0:
            raise ValueError(
                f"the cheapest input of the rate's channel costs {costs.min():g}, so nothing can "
                "be sent from an empty battery; give it an input that costs 0"
            )
        channel = check_channel(channel._with(budget=np.float64(0)))
        if channel._grid:
            raise ValueError("rate must be one channel, not a batch; use jax.vmap for several")
        if (noise := channel._gaussian) is None:
            return ChannelRate(channel)
        tol, entries, size = (
            (CLOSING_TOL, 2**22, 1024) if noise._axes == 1 else (COMPLEX_TOL, 2**17, 128)
        )
        return ChannelRate(*closest_sides(channel, tol / 2, noise._symbols, entries), size)

    @property
    def closing_tol(self) -> float:
        return COMPLEX_TOL if self.error else 0.0 if self.better is None else CLOSING_TOL

    def earned(self, spending: Values) -> Values:
        return self._solved(spending)[0]

    def line(self, spending: Values, slope: Values) -> Line:
        _, lines = self._solved(jnp.stack([spending * (1 + n * self.beside) for n in (-1, 0, 1)]))
        left, own, right = (Line(*(part[place] for part in lines)) for place in range(3))
        steeper, flatter = between(left, own, slope), between(own, right, slope)
        return jax.tree.map(lambda a, b: jnp.where(slope > own.slope, a, b), steeper, flatter)

    def slope(self, spending: Values) -> Values:
        return self._solved(spending)[1].slope

    def enclosure(self, spending: Values) -> tuple[Values, Values]:
        lower, line = self._solved(spending)
        return lower, with_gradient_of(line.intercept + line.slope * spending, lower)

    def quick(self, reach: Float[Array, ""] | float) -> Rate:
        last = jax.lax.stop_gradient(jnp.fmin(jnp.asarray(self.channel.costs).max(), 2 * reach))
        budgets = jnp.where(last > 0, last, 1) * np.linspace(0, 1, self.table_size) ** 3
        return TabulatedRate(budgets, *self._solved(budgets))

    def _solved(self, budgets: Values) -> tuple[Values, Line]:
        def solve(budget: Array) -> tuple[Array, Line]:
            below = above = memoryless_capacity(self.channel._with(budget=budget))
            if self.better is not None:
                above = memoryless_capacity(self.better._with(budget=budget))
            matrix = (self.channel if self.better is None else self.better)._finite_matrix
            # An upper end that was cut to log₂ of the alphabet lies on a line of slope 0.
            is_cut = above.upper >= math.log2(min(matrix.shape))
            slope = jnp.where(is_cut, 0, above.params["multiplier"])
            line = jax.lax.stop_gradient(Line(above.upper + self.error - slope * budget, slope))
            return with_gradient_of(jnp.maximum(below.lower - self.error, 0), below.lower), line

        padded = jnp.pad(budgets.ravel(), (0, -budgets.size % self.solved_at_once), mode="edge")
        solved = jax.lax.map(solve, padded, batch_size=self.solved_at_once)
        return jax.tree.map(lambda leaf: leaf[: budgets.size].reshape(budgets.shape), solved)
