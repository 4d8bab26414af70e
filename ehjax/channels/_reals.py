"""The check on real parameters that are not probabilities."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.core._checks import float_array, known_value


def finite_reals(values: Any, name: str, *, positive: bool = False) -> Float[Array, "..."]:
    """A bad concrete value raises ValueError, and a bad traced value becomes NaN."""
    array = float_array(values, name)
    least = 0 if positive else -np.inf
    known = known_value(array)
    if known is None:
        return array * jnp.where((array > least) & (array < np.inf), 1.0, jnp.nan)
    outside = ~((known > least) & (known < np.inf))
    if outside.any():
        wanted = "positive and finite" if positive else "finite"
        raise ValueError(f"{name} must be {wanted}, got {known[outside].flat[0]:.15g}")
    return array
