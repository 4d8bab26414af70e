"""Bisection on the bits of a float, which needs no scale and ends at the last place."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

BITS = 63
# Far above any energy, and far enough below overflow for sums and products.
_LARGEST = np.float64(1e150).view(np.int64)


def as_float(bits: Int[Array, "*n"]) -> Float[Array, "*n"]:
    """Floats that are not negative are in the order of their bits."""
    return jax.lax.bitcast_convert_type(jnp.minimum(bits, _LARGEST), jnp.float64)


def last_where(
    holds: Callable[[Float[Array, "*n"]], Bool[Array, "*n"]], shape: tuple[int, ...]
) -> Float[Array, "*n"]:
    """The largest x at which a condition holds that fails from there on, or 0 if it never holds."""

    def try_bit(turn: Array, bits: Array) -> Array:
        trial = bits | jnp.left_shift(jnp.int64(1), BITS - 1 - turn)
        return jnp.where(holds(as_float(trial)), trial, bits)

    return as_float(jax.lax.fori_loop(0, BITS, try_bit, jnp.zeros(shape, jnp.int64)))
