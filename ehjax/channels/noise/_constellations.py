"""The usual constellations, and the checks on a user's own."""

import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ehjax.core._checks import (
    finite_reals,
    float_array,
    known_value,
    size_of,
    whole_number,
    within_limit,
)

MAX_AMPLITUDES = 2**11  # points × gains
MAX_PARAMETER_ENTRIES = 2**24  # with the batch axes


def psk(order: int) -> Complex[np.ndarray, " order"]:
    """The points exp(2πi k / order) of phase-shift keying, for k = 0, 1, …. Each has energy 1."""
    order = whole_number(order, "order", 2, MAX_AMPLITUDES)
    # Every coordinate is the sine of an acute angle, so that mirror images agree in every digit.
    quarter_turns = 4 * np.arange(order) + np.array([[order], [0]])
    folded = abs((quarter_turns - order) % (4 * order) - 2 * order) - order
    real, imaginary = np.sin(np.pi / 2 * folded / order)
    return real + 1j * imaginary


def qam(order: int) -> Complex[np.ndarray, " order"]:
    """The points of square QAM (4, 16, 64, …) or cross QAM (32, 128, …), of mean energy 1.

    They are sorted by the real part, and then by the imaginary part.
    """
    order = whole_number(order, "order", 4, MAX_AMPLITUDES)
    # A cross is a square of 6 × 6 tiles without the four at its corners.
    is_square, tile = math.isqrt(order) ** 2 == order, math.isqrt(order // 32)
    if not is_square and 32 * tile**2 != order:
        raise ValueError(
            f"order must be a square such as 16 or 64, or a cross such as 32 or 128, got {order}; "
            "give any other constellation as an array of complex points"
        )
    side = math.isqrt(order) if is_square else 6 * tile
    axis = np.arange(1 - side, side, 2)
    points = (axis[:, None] + 1j * axis).ravel()
    if not is_square:
        points = points[np.minimum.outer(abs(axis), abs(axis)).ravel() < 4 * tile]
    return points / np.sqrt(np.mean(abs(points) ** 2))


def pam(order: int) -> Float[np.ndarray, " order"]:
    """Evenly spaced real points around 0, in rising order and of mean energy 1."""
    order = whole_number(order, "order", 2, MAX_AMPLITUDES)
    return np.arange(1 - order, order, 2) * math.sqrt(3 / (order**2 - 1))


def checked_points(points: Any) -> Inexact[Array, "*batch z"]:
    array = finite_amplitudes(points, "points")
    if array.ndim == 0 or array.shape[-1] < 2:
        raise ValueError(f"points must list at least two amplitudes, got shape {array.shape}")
    return array


def finite_amplitudes(values: Any, name: str) -> Inexact[Array, "..."]:
    """Real or complex. A bad concrete value raises ValueError, and a bad traced one becomes NaN."""
    within_limit(size_of(values), MAX_PARAMETER_ENTRIES, name)
    array = float_array(values, name, or_complex=True)
    if not jnp.iscomplexobj(array):
        return finite_reals(array, name)
    return finite_reals(array.real, name) + 1j * finite_reals(array.imag, name)


def warn_of_iq_pairs(points: Inexact[Array, "*batch z"], sigma: Any, stacklevel: int) -> None:
    """Real points of shape (n, 2) are n binary channels, but may be meant as n pairs of I and Q.

    A batch shows itself by a sigma for each row, or by rows on one line, such as (0, a) or (−a, a).
    """
    if jnp.iscomplexobj(points) or points.shape[1:] != (2,) or size_of(sigma) == points.shape[:1]:
        return
    known = known_value(points)
    if len(points) > 2 and (
        known is None or np.linalg.matrix_rank(known - known[0], rtol=1e-6) > 1
    ):
        warnings.warn(
            f"points of shape {points.shape} are read as a batch of {len(points)} real channels "
            "with two points each. For pairs of I and Q pass points[:, 0] + 1j * points[:, 1]; if "
            "you mean the batch, give sigma one entry for each row",
            stacklevel=stacklevel + 1,
        )
