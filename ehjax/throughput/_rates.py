"""What the spending of one interval earns: a concave function that never falls."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.throughput._bisection import last_where

Values = Float[Array, "*n"]

_HALF_BIT = 0.5 / math.log(2)
# The share of a spending by which two tangents stand off, so that a kink falls between them.
_BESIDE = 2.0**-20
# Slopes are read so far above a spending. A search for a kink thus ends short of it by as much.
_PAST_ROUNDING = 1 + 2.0**-30


class Line(NamedTuple):
    """`intercept + slope × g`, which is at least the rate of every spending g."""

    intercept: Values
    slope: Values


class Rate(eqx.Module):
    """`earned`, `bounds` and `enclosure` vouch for what they return. The rest guide a search."""

    @abc.abstractmethod
    def earned(self, spending: Values) -> Values:
        """At most the rate, in bits per channel use."""

    @abc.abstractmethod
    def bounds(self, spending: Values, slope: Values) -> tuple[Values, Line]:
        """What is `earned`, and a line that touches near there with about the slope asked for."""

    @abc.abstractmethod
    def slope(self, spending: Values) -> Values:
        """The slope just above a spending."""

    @property
    def closing_tol(self) -> float:
        """A width that allows for the rate's own error."""
        return 0.0

    def enclosure(self, spending: Values) -> tuple[Values, Values]:
        """At most and at least the rate."""
        return (earned := self.earned(spending)), earned

    def fixed(self) -> "Rate":
        """This rate without derivatives in its own parameters."""
        arrays, rest = eqx.partition(self, eqx.is_array)
        return eqx.combine(jax.lax.stop_gradient(arrays), rest)

    def quick(self) -> "Rate":
        """This rate in a form that is cheap to evaluate, if less exact."""
        return self

    def spending_at(self, price: Values, most: Float[Array, ""]) -> Values:
        """The spending, up to `most`, at which the slope has fallen to a price."""
        found = last_where(lambda g: (g <= most) & (self.slope(g) >= price), price.shape)
        return found * _PAST_ROUNDING

    def thresholds(
        self, water: Values, efficiency: Float[Array, ""], most: Float[Array, ""]
    ) -> tuple[Values, Values, Values]:
        """For a lossy battery: the spending to top up to, that to store above, and the price.

        The slope is the price of stored energy at the first, and `efficiency` times that at the
        second. `water` numbers these pairs in rising order; here it is their sum.
        """

        def slope(g: Values) -> Values:
            return jnp.where(g > 2 * most, 0, self.slope(jnp.minimum(g, 2 * most)))

        low = last_where(
            lambda g: (2 * g <= water) & (efficiency * slope(g) >= slope(jnp.abs(water - g))),
            water.shape,
        )
        low, high = low * _PAST_ROUNDING, (water - low) * _PAST_ROUNDING
        return low, high, jnp.maximum(slope(low), slope(high) / efficiency)


class GaussianRate(Rate):
    """½ log₂(1 + g)."""

    def earned(self, spending: Values) -> Values:
        return _HALF_BIT * jnp.log1p(spending)

    def bounds(self, spending: Values, slope: Values) -> tuple[Values, Line]:
        slope = jnp.minimum(slope, _HALF_BIT)
        touching = _HALF_BIT / slope - 1
        return self.earned(spending), Line(self.earned(touching) - slope * touching, slope)

    def slope(self, spending: Values) -> Values:
        return _HALF_BIT / (1 + spending)

    def spending_at(self, price: Values, most: Float[Array, ""]) -> Values:
        return jnp.clip(_HALF_BIT / price - 1, 0, most)

    def thresholds(
        self, water: Values, efficiency: Float[Array, ""], most: Float[Array, ""]
    ) -> tuple[Values, Values, Values]:
        low = jnp.maximum(efficiency * water - (1 - efficiency), 0)
        return low, water, self.slope(water) / efficiency


class FunctionRate(Rate):
    """A JAX function of one spending. Its tangents lie above it because it is concave."""

    function: Callable[[Float[Array, ""]], Float[Array, ""]]

    def earned(self, spending: Values) -> Values:
        return jnp.vectorize(lambda g: self.function(g))(off_zero(spending))

    def bounds(self, spending: Values, slope: Values) -> tuple[Values, Line]:
        left, right = (self.tangent(spending * (1 + side)) for side in (-_BESIDE, _BESIDE))
        return self.earned(spending), between(left, right, slope)

    def slope(self, spending: Values) -> Values:
        return self.tangent(spending * _PAST_ROUNDING).slope

    def tangent(self, spending: Values) -> Line:
        value, slope = jax.jvp(self.earned, (spending,), (jnp.ones_like(spending),))
        return jax.lax.stop_gradient(Line(value - slope * off_zero(spending), slope))


def between(left: Line, right: Line, slope: Values) -> Line:
    """The mixture of a steeper and a flatter line whose slope is nearest to the one asked for."""
    slope = jnp.minimum(jnp.maximum(slope, right.slope), left.slope)
    turn = left.slope - right.slope
    share = jnp.where(turn > 0, (left.slope - slope) / jnp.where(turn > 0, turn, 1), 0)
    return Line(left.intercept + share * (right.intercept - left.intercept), slope)


def off_zero(spending: Values) -> Values:
    """A slope at 0 may be infinite, as that of √g is. This moves no rate by a rounding error."""
    return spending + float(jnp.finfo(spending.dtype).tiny) ** (1 / 3)
