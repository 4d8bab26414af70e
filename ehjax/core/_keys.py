"""The check on random keys."""

from typing import Any

import jax
import jax.numpy as jnp


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (shape == (2,) and dtype == jnp.uint32)):
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0), got {key!r:.60}")
