"""Bisection on the bits of a float, which needs no scale and ends at the last place."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int


def last_where(
    holds: Callable[[Float[Array, "*n"]], Bool[Array, "*n"]],
    low: Float[ArrayLike, "..."],
    high: Float[ArrayLike, "..."],
) -> Float[Array, "*n"]:
    """The largest x in [low, high] at which a condition holds that fails from there on.

    It is `low` if the condition holds nowhere, and NaN if an end is. The ends broadcast, and each
    entry is a search of its own. The result has no derivative.
    """
    ends = jnp.stack(jnp.broadcast_arrays(low, high)).astype(float)
    integer = jnp.dtype(f"int{8 * ends.dtype.itemsize}")

    def in_order(bits: Int[Array, "..."]) -> Int[Array, "..."]:
        """The bits of negative floats run backwards. Reversing them is its own inverse."""
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    def as_float(rank: Int[Array, "*n"]) -> Float[Array, "*n"]:
        return jax.lax.bitcast_convert_type(in_order(rank), ends.dtype)

    def halve(_: int, ranks: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = ranks
        middle = (first | last) - ((first ^ last) >> 1)  # the mean, rounded up, without overflow
        passed = holds(as_float(middle))
        return jnp.where(passed, middle, first), jnp.where(passed, last, middle)

    first, last = in_order(jax.lax.bitcast_convert_type(ends, integer))
    found, _ = jax.lax.fori_loop(0, 8 * integer.itemsize + 1, halve, (first, last))
    return jnp.where(jnp.isnan(ends).any(0), jnp.nan, as_float(found))
