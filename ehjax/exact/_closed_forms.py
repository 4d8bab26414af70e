"""A rate and a bound in closed form, in nats. They are close where q is too small to solve for."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Any number of refinements is valid; each divides the error by about log(1 / q).
_REFINEMENTS = 5

Scalar = Float[Array, ""]


def uniform_modulo_rate(q: Scalar, m: Scalar) -> Scalar:
    return uniform_frame_rate(q, m, good_frame(q, m))


def good_frame(q: Scalar, m: Scalar) -> Scalar:
    fixed_q = jax.lax.stop_gradient(q)
    frame = 1 / fixed_q
    for _ in range(_REFINEMENTS):
        frame = jnp.ceil(2 / (fixed_q * jnp.maximum(jnp.log(m) + jnp.log(frame) - 1, 1)))
    return frame


def uniform_frame_rate(q: Scalar, m: Scalar, frame: Scalar) -> Scalar:
    """log(mN) / E[T] for equally likely symbols modulo the frame N."""
    return q * (jnp.log(m) + jnp.log(frame)) / (1 + q * (frame - 1) / 2)


def genie_ceiling(q: Scalar, m: Scalar) -> Scalar:
    """At least the genie bound, which is the fixed point of a decreasing map.

    Of any point and its image, the larger is therefore above it.
    """
    rate = image = q
    for _ in range(_REFINEMENTS + 1):
        rate, image = image, q * (jnp.log(m) - jnp.log(-jnp.expm1(-image)))
    return jnp.maximum(rate, image)
