"""The geometric wait for energy."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real

from ehjax.core._checks import probability, whole_number
from ehjax.core._precision import prefer_float64

MAX_HORIZON = 2**20


def still_empty(q: Float[Array, "..."], slots: Real[ArrayLike, "..."]) -> Float[Array, "..."]:
    """(1 − q)^slots, accurate for tiny q, with the right value and derivative at q = 1."""
    certain = q == 1
    power = jnp.exp(slots * jnp.log1p(-jnp.where(certain, 0.5, q)))
    return jnp.where(certain, (slots == 0) + (slots == 1) * (1 - q), power)


def charged_within(q: Float[Array, "..."], slots: Real[ArrayLike, "..."]) -> Float[Array, "..."]:
    """1 − (1 − q)^slots, without cancellation."""
    certain = q == 1
    charged = -jnp.expm1(slots * jnp.log1p(-jnp.where(certain, 0.5, q)))
    return jnp.where(certain, jnp.greater(slots, 0) - (slots == 1) * (1 - q), charged)


@prefer_float64
def geometric_law(q: Float[ArrayLike, "*q"], size: int) -> Float[Array, "*q size"]:
    """P(Z = z) = q (1 − q)^z for z < size. The mass (1 − q)^size beyond is left out."""
    rate = probability(q, "q")[..., None]
    return rate * still_empty(rate, jnp.arange(whole_number(size, "size", 1, MAX_HORIZON)))


@prefer_float64
def truncated_geometric_law(q: Float[ArrayLike, "*q"], size: int) -> Float[Array, "*q size"]:
    """The distribution of Z given Z < size, which is also that of Z mod size. Uniform at q = 0."""
    slots = jnp.arange(whole_number(size, "size", 1, MAX_HORIZON))
    weights = still_empty(probability(q, "q")[..., None], slots)
    return weights / weights.sum(-1, keepdims=True)
