"""Float64 for plain calls, without changing any of the user's JAX settings."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.extend.core import find_top_trace

Args = ParamSpec("Args")
Out = TypeVar("Out")


def prefer_float64(function: Callable[Args, Out]) -> Callable[Args, Out]:
    """Run a plain call in float64, and a call under a transformation in the caller's precision."""

    @functools.wraps(function)
    def wrapper(*args: Args.args, **kwargs: Args.kwargs) -> Out:
        if _x64_is_on() or under_transformation():
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            # NumPy arrays, because with x64 off JAX would round `upper - lower` to float32.
            return jax.tree.map(_to_numpy, function(*args, **kwargs))

    return wrapper


def require_float64(function: Callable[Args, Out]) -> Callable[Args, Out]:
    """Like `prefer_float64`, but refuse float32, whose rounding the brackets do not cover."""
    in_float64 = prefer_float64(function)

    @functools.wraps(function)
    def wrapper(*args: Args.args, **kwargs: Args.kwargs) -> Out:
        check_float64(function.__name__)
        return in_float64(*args, **kwargs)

    return wrapper


def check_float64(name: str) -> None:
    if not _x64_is_on() and under_transformation():
        raise ValueError(
            f"{name} needs float64 under jit, vmap or grad. Add the line "
            'jax.config.update("jax_enable_x64", True) at the start of your program.'
        )


def attainable(tol: float) -> float:
    """A default tolerance: `tol` in float64, and what rounding leaves within reach in float32."""
    return tol if _x64_is_on() else max(tol, 1e-3)


def _x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def under_transformation() -> bool:
    current = find_top_trace(())
    with eval_context():
        return current is not find_top_trace(())


def _to_numpy(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.asarray(leaf)[()]
    return leaf
