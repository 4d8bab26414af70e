"""One-sided slopes in q at 0 and 1, for the objectives that evaluate a formula there.

At an end several probabilities vanish together, and their infinite slopes can cancel to a finite
one that depends on their proportions. Just inside the end, the formula itself knows those.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._derivatives import opened


def just_inside(q: Float[Array, ""]) -> Float[Array, ""]:
    """q, but moved off 0 and 1 by less than a rounding error while it is being differentiated."""
    return opened(just_below_one(q))


@jax.custom_jvp
def just_below_one(q: Float[Array, ""]) -> Float[Array, ""]:
    """The same for 1 alone."""
    return q


@just_below_one.defjvp
def _just_below_one_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (q,) = primals
    return q - jnp.where(q == 1, jnp.finfo(q.dtype).epsneg, 0), tangents[0]
