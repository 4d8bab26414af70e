"""Maxima and minima that keep a NaN. Use them wherever the outcome judges a result.

On a CPU, XLA's own reductions drop a NaN once an array has 4,096 entries.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Axes = int | tuple[int, ...] | None


def strict_max(
    values: Float[ArrayLike, "..."], axis: Axes = None, where: Bool[ArrayLike, "..."] | None = None
) -> Float[Array, "..."]:
    """The largest entry among those that `where` picks: NaN if one is NaN, and −∞ if none."""
    picked = jnp.asarray(values) if where is None else jnp.where(where, values, -jnp.inf)
    return jnp.where(jnp.isnan(picked).any(axis), jnp.nan, picked.max(axis, initial=-jnp.inf))


def strict_min(
    values: Float[ArrayLike, "..."], axis: Axes = None, where: Bool[ArrayLike, "..."] | None = None
) -> Float[Array, "..."]:
    """The least entry among those that `where` picks: NaN if one is NaN, and +∞ if none."""
    return -strict_max(-jnp.asarray(values), axis, where)
