"""The rate of an interval as a function of its energy: concave, and never falling."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ehjax.core._bisection import last_where
from ehjax.core._checks import known_value
from ehjax.core._derivatives import with_gradient_of
from ehjax.core._user_function import Snapshot, jit_bounded, snapshot

Values = Float[Array, "*n"]

# Slopes are read this far above a spending, so that rounding cannot put it below a kink.
PAST_ROUNDING = 1 + 2.0**-30
# The share of a spending by which two tangents stand off, so that a kink falls between them.
_BESIDE = 2.0**-20
_HALF_BIT = 0.5 / math.log(2)


class Line(NamedTuple):
    """`intercept + slope × g`, which is at least the rate of every spending g."""

    intercept: Values
    slope: Values


class Rate(eqx.Module):
    """`earned`, `line` and `enclosure` give true bounds. The other methods guide a search."""

    @abc.abstractmethod
    def earned(self, spending: Values) -> Values:
        """At most the rate, in bits per channel use."""

    @abc.abstractmethod
    def line(self, spending: Values, slope: Values) -> Line:
        """A line that touches the rate near a spending, with about the slope asked for."""

    @abc.abstractmethod
    def slope(self, spending: Values) -> Values:
        """The derivative just above a spending."""

    @property
    def closing_tol(self) -> float:
        """A width that allows for the rate's own error."""
        return 0.0

    def enclosure(self, spending: Values) -> tuple[Values, Values]:
        """At most and at least the rate."""
        return (earned := self.earned(spending)), earned

    def quick(self, reach: Float[Array, ""] | float) -> "Rate":
        """This rate in a form that is cheap to evaluate, and nearly as tight up to `reach`."""
        return self

    def spending_at(self, price: Values, most: Values) -> Values:
        """The spending, up to `most`, at which the slope has fallen to a price."""
        none = jnp.zeros_like(price)
        return last_where(lambda g: self.slope(g) >= price, none, most) * PAST_ROUNDING


class GaussianRate(Rate):
    """½ log₂(1 + g), the capacity of an AWGN channel."""

    def earned(self, spending: Values) -> Values:
        return _HALF_BIT * jnp.log1p(spending)

    def line(self, spending: Values, slope: Values) -> Line:
        own = self.slope(spending)
        slope = jnp.clip(slope, own * (1 - _BESIDE), jnp.minimum(own * (1 + _BESIDE), _HALF_BIT))
        touching = _HALF_BIT / slope - 1
        return Line(self.earned(touching) - slope * touching, slope)

    def slope(self, spending: Values) -> Values:
        return _HALF_BIT / (1 + spending)

    def spending_at(self, price: Values, most: Values) -> Values:
        return jnp.clip(_HALF_BIT / price - 1, 0, most)


class FunctionRate(Rate):
    """A user's function of one spending. Its tangents lie above it because it is concave."""

    function: Snapshot[Float[Array, ""]]

    @staticmethod
    def of(function: Callable[[Any], Any]) -> "FunctionRate":
        def checked(spending: Array) -> Array:
            value = function(spending)
            if not (eqx.is_array_like(value) and np.shape(value) == () and jnp.isrealobj(value)):
                raise ValueError(f"rate must give one real number for one spending, got {value}")
            return jnp.asarray(value, float)

        try:
            return FunctionRate(snapshot(checked, jax.ShapeDtypeStruct((), jnp.result_type(float))))
        except TypeError as error:
            raise ValueError(
                "rate must be a function of one spending, written with jax.numpy so that its slope "
                f"can be taken; calling it gave {type(error).__name__}"
            ) from error

    def exactly(self, spending: Values) -> Values:
        return jnp.vectorize(lambda g: self.function(g))(spending)

    def earned(self, spending: Values) -> Values:
        beside = self.exactly(_off_zero(spending))
        at_zero = jax.lax.stop_gradient(self).exactly(jnp.zeros(()))
        # A formula such as g log(1 + 1 / g) has only a limit at 0.
        return with_gradient_of(
            jnp.where((spending == 0) & (at_zero == at_zero), at_zero, beside), beside
        )

    def line(self, spending: Values, slope: Values) -> Line:
        left, right = (self.tangent(spending * (1 + side)) for side in (-_BESIDE, _BESIDE))
        return between(left, right, slope)

    def slope(self, spending: Values) -> Values:
        return self.tangent(spending * PAST_ROUNDING).slope

    def tangent(self, spending: Values) -> Line:
        spending = _off_zero(spending)
        value, slope = jax.jvp(self.exactly, (spending,), (jnp.ones_like(spending),))
        return Line(value - slope * spending, slope)


def between(left: Line, right: Line, slope: Values) -> Line:
    """The mixture of a steeper and a flatter line whose slope is nearest to the one asked for."""
    slope = jnp.minimum(jnp.maximum(slope, right.slope), left.slope)
    turn = left.slope - right.slope
    share = jnp.where(turn > 0, (left.slope - slope) / jnp.where(turn > 0, turn, 1), 0)
    return Line(left.intercept + share * (right.intercept - left.intercept), slope)


def _off_zero(spending: Values) -> Values:
    """The derivative at 0 may be infinite, as that of √g is. Just above 0 it is not."""
    return spending + float(jnp.finfo(spending.dtype).tiny) ** (1 / 3)


def concavity_factor(rate: Rate, reach: Any, has_circuit: bool) -> Float[Array, ""] | float:
    """1 if a function passes for a rate up to `reach`. Otherwise an error, or NaN if traced."""
    if not isinstance(rate, FunctionRate):
        return 1.0
    shares = np.unique(np.concatenate([np.linspace(0, 1, 513), np.geomspace(1e-12, 1, 512)]))
    rate, spending = jax.lax.stop_gradient((rate, reach * shares))
    faults, factor = _faults(rate, spending, has_circuit)
    for cause, where in faults:
        known, places = known_value(where), known_value(spending)
        if known is not None and places is not None and known.any():
            raise ValueError(cause.format(f"at a spending of {places[known.argmax()]:.3g}"))
    return factor


@jit_bounded
def _faults(
    rate: FunctionRate, spending: Float[Array, " n"], has_circuit: bool
) -> tuple[list[tuple[str, Bool[Array, " n"]]], Float[Array, ""]]:
    values, line = rate.exactly(spending), rate.tangent(spending)
    eps, sizes = jnp.finfo(values.dtype).eps, 1 + jnp.abs(values) + jnp.abs(line.intercept)
    rounding = 1e4 * eps * sizes
    lines = line.intercept[:, None] + line.slope[:, None] * spending + rounding[:, None]
    faults = {
        "rate and its slope must be finite, but are not {}": ~jnp.isfinite(values + line.slope),
        "rate must be continuous, but jumps {}": (
            (spending == 0) & (jnp.abs(line.intercept - values) > jnp.sqrt(eps) * sizes)
        ),
        "rate must be concave, but rises above its tangent {}": (values - rounding > lines).any(1),
        "rate must never fall, but does {}; hold it at its peak with jnp.minimum(g, peak)": (
            line.slope * spending < -rounding
        ),
        "with a circuit power, a radio that is off earns 0, so rate must not be negative {}": (
            has_circuit & (values < -rounding)
        ),
    }
    return list(faults.items()), jnp.where(jnp.stack(list(faults.values())).any(), jnp.nan, 1.0)
