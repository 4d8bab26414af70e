"""Input checks. A bad concrete value raises ValueError; a bad traced value becomes NaN."""

import math
import numbers
from collections.abc import Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

# Wide enough for rows written in float32, and far too narrow for a typing slip.
ROW_SUM_TOLERANCE = 1e-6


def is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)


def known_value(array: Any) -> np.ndarray | None:
    """The value of an array if it can be seen (also under a plain `grad`), else None."""
    if is_traced(array):
        array = array.to_concrete_value()
    return None if array is None else np.asarray(array)


def numpy_unless_traced(array: Any) -> Any:
    """On the host unless it is traced, since each small step in JAX compiles its own program."""
    return array if is_traced(array) else np.asarray(array)


def has_known_nan(array: Any) -> bool:
    known = known_value(array)
    return known is not None and bool(np.isnan(known).any())


def all_digits(number: Any) -> str:
    """The shortest text that reads back as this number, so that 1.0000001 is never shown as 1."""
    return repr(float(number)).removesuffix(".0")


def float_array(values: Any, name: str, *, or_complex: bool = False) -> Float[Array, "..."]:
    """Convert to floats. Concrete input becomes NumPy float64, which survives x64 being off.

    Complex numbers are refused, or with `or_complex` stay complex.
    """
    traced = any(is_traced(leaf) for leaf in jax.tree.leaves(values))
    try:
        array: Any = jnp.asarray(values) if traced else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers") from error
    if array.dtype.kind == "c" and or_complex and array.size:
        return array.astype(complex)
    if array.dtype.kind in "cOSUMm":
        raise ValueError(f"{name} must hold real numbers, got {values!r:.60}")
    if array.size == 0 and not traced:
        raise ValueError(f"{name} is empty; it needs at least one value")
    return array.astype(float)


def probability(values: Any, name: str, *, scalar: bool = False) -> Float[Array, "..."]:
    """Check that every value lies in [0, 1]."""
    array = float_array(values, name)
    if scalar and array.ndim:
        raise ValueError(f"{name} must be a single number, got shape {array.shape}")
    known = known_value(array)
    if known is None:
        # A product, so that the gradient is NaN too.
        return array * jnp.where((array >= 0) & (array <= 1), 1.0, jnp.nan)
    outside = ~((known >= 0) & (known <= 1))
    if outside.any():
        raise ValueError(f"{name} must lie in [0, 1], got {all_digits(known[outside].flat[0])}")
    return array


def probability_rows(values: Any, name: str, *, law_axes: int = 1) -> Float[Array, "..."]:
    """Check that the last `law_axes` axes hold distributions, and remove their rounding."""
    array = float_array(values, name)
    if array.ndim < law_axes:
        raise ValueError(f"{name} must be an array of probabilities, got shape {array.shape}")
    axes = tuple(range(-law_axes, 0))
    sums = array.sum(axes, keepdims=True)
    known = known_value(array)
    if known is not None:
        _check_rows(known, name, axes)
        return array / sums
    valid = (array >= 0).all(axes, keepdims=True) & (abs(sums - 1) <= _row_tolerance(array, axes))
    return array / jnp.where(valid.all(), sums, jnp.nan)


def probability_law(values: Any, name: str) -> Float[Array, " n"]:
    """Check a single distribution."""
    array = float_array(values, name)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a vector of probabilities, got shape {array.shape}")
    return probability_rows(array, name)


def is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    """Check a size, which must be concrete because shapes follow from it."""
    if is_traced(value):
        raise ValueError(f"{name} sets array shapes, so it cannot be traced; make it static")
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not (is_whole(value) and least <= value <= most):
        raise ValueError(
            f"{name} must be a whole number from {least} to the limit of {most}, got {value!r}"
        )
    return int(value)


def flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def tolerance(tol: Any) -> Any:
    """Check a bracket width."""
    known = known_value(float_array(tol, "tol"))
    if known is not None and not (known.ndim == 0 and 0 < known < np.inf):
        raise ValueError(f"tol must be a positive number, got {tol!r}")
    return tol if known is None else float(known)


def size_of(values: Any) -> tuple[int, ...]:
    """The shape of an array or of nested sequences, found without copying either."""
    if hasattr(values, "shape"):
        return tuple(values.shape)
    if isinstance(values, list | tuple) and values:
        return (len(values), *size_of(values[0]))
    return (len(values),) if isinstance(values, Sized) and not isinstance(values, str) else ()


def within_limit(shape: tuple[int, ...], limit: int, name: str, advice: str = "") -> None:
    """Refuse an array before it is allocated."""
    entries = math.prod(shape)
    if entries > limit:
        count = f"{entries:,}" if entries < 10**15 else f"about 10^{math.log10(entries):.0f}"
        raise ValueError(f"{name} would hold {count} entries, past the limit of {limit:,}{advice}")


def _row_tolerance(array: Any, axes: tuple[int, ...]) -> float:
    terms = math.prod(array.shape[axis] for axis in axes)
    return ROW_SUM_TOLERANCE + math.sqrt(terms) * float(np.finfo(np.float32).eps)


def _check_rows(array: np.ndarray, name: str, axes: tuple[int, ...]) -> None:
    def first_row(faulty: Any) -> tuple[tuple[int, ...], str]:
        index = tuple(int(i) for i in np.argwhere(faulty)[0])
        label = ", ".join(map(str, index))
        if not index:
            return index, name
        return index, f"row {label} of {name}" if len(index) == 1 else f"row [{label}] of {name}"

    if not 0 <= array.min(initial=0) <= array.max(initial=0) < np.inf:
        bad_entries = ~(np.isfinite(array) & (array >= 0))
        index, row = first_row(bad_entries.any(axes))
        entry = array[index][bad_entries[index]][0]
        raise ValueError(f"{row} holds {entry:g}; probabilities lie in [0, 1] and are never NaN")
    allowed = _row_tolerance(array, axes)
    bad_sums = abs(array.sum(axes) - 1) > allowed
    if bad_sums.any():
        if array.ndim == 2 and len(axes) == 1 and (abs(array.sum(0) - 1) <= allowed).all():
            raise ValueError(f"the columns of {name} sum to 1, but its rows should; transpose it")
        index, row = first_row(bad_sums)
        raise ValueError(f"{row} sums to {array[index].sum():.9g}, not 1")


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (shape == (2,) and dtype == jnp.uint32)):
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0), got {key!r:.60}")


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
