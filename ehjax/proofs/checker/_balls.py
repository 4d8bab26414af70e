"""Ball arithmetic on NumPy arrays, for tables too large for python-flint.

A ball is a midpoint and a radius, and every operation returns a ball around the exact result. The
radii assume only IEEE 754 doubles: one +, −, × or ÷ errs by at most EPS / 2 of its result, or by
2^−1075 if it underflows. A sum of n products, taken in any order, therefore errs by at most n EPS
times the sum of their sizes (Higham, "Accuracy and Stability of Numerical Algorithms", chapter 3).
An overflow leaves an infinity or a NaN, which proves nothing. No library logarithm is used.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import arb

Axes = int | tuple[int, ...]

EPS = 2.0**-52
# Added to every radius. It covers all underflows, and its own square does not underflow.
TINY = 2.0**-500
AT_ONCE = 2**17  # entries of a block that stays in the processor's cache

_LN2 = float.fromhex("0x1.62e42fefa39efp-1")
_LOG_TERMS = 11
_LOG_ERROR = 32 * EPS


@dataclass(frozen=True)
class Ball:
    """Real numbers, each within `rad` of `mid`. A plain array beside a ball is taken as exact."""

    mid: np.ndarray
    rad: np.ndarray

    __array_ufunc__ = None  # so that an array on the left does not take a ball apart

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mid.shape

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.mid[index], self.rad[index])

    def reshape(self, *shape: int) -> "Ball":
        return Ball(self.mid.reshape(shape), self.rad.reshape(shape))

    def lower(self) -> np.ndarray:
        return np.nextafter(self.mid - self.rad, -np.inf)

    def upper(self) -> np.ndarray:
        return np.nextafter(self.mid + self.rad, np.inf)

    def __neg__(self) -> "Ball":
        return Ball(-self.mid, self.rad)

    def __add__(self, other: "Ball | np.ndarray") -> "Ball":
        other = ball(other)
        mid = self.mid + other.mid
        return _padded(mid, self.rad + other.rad + EPS * abs(mid))

    def __sub__(self, other: "Ball | np.ndarray") -> "Ball":
        return self + -ball(other)

    def __mul__(self, other: "Ball | np.ndarray") -> "Ball":
        other = ball(other)
        mid = self.mid * other.mid
        spread = abs(self.mid) * other.rad + self.rad * (abs(other.mid) + other.rad)
        return _padded(mid, spread + EPS * abs(mid))

    def __truediv__(self, other: "Ball") -> "Ball":
        """The radius is infinite unless the divisor is surely positive."""
        mid, least = self.mid / other.mid, np.maximum(other.mid - other.rad, 0)
        return _padded(mid, (self.rad + abs(mid) * other.rad + TINY) / least + EPS * abs(mid))

    def sum(self, axes: Axes, keepdims: bool = False) -> "Ball":
        mid = self.mid.sum(axes, keepdims=keepdims)
        terms = self.mid.size // max(mid.size, 1)
        spread = self.rad + terms * EPS * abs(self.mid)
        return _padded(mid, spread.sum(axes, keepdims=keepdims), terms)

    def largest(self, where: np.ndarray | bool = True) -> arb:
        """A ball around the largest of the entries that `where` picks."""
        ends = (end.max(initial=-np.inf, where=where) for end in (self.lower(), self.upper()))
        return arb.union(*(arb(float(end)) for end in ends))

    def least(self, where: np.ndarray | bool = True) -> arb:
        return -(-self).largest(where)


def ball(exact: Ball | np.ndarray) -> Ball:
    if isinstance(exact, Ball):
        return exact
    return Ball(np.asarray(exact, float), np.broadcast_to(0.0, np.shape(exact)))


def enclose(numbers: Any) -> Ball:
    """From an array of python-flint's rationals or balls."""
    balls = [arb(number) for number in np.ravel(numbers).tolist()]
    mid, rad = np.array([(float(one.mid()), float(one.rad())) for one in balls]).T
    return _padded(mid, rad + EPS * abs(mid)).reshape(*np.shape(numbers))


def concatenate(parts: list[Ball], axis: int) -> Ball:
    mids, rads = [part.mid for part in parts], [part.rad for part in parts]
    return Ball(np.concatenate(mids, axis), np.concatenate(rads, axis))


def contract(subscripts: str, left: Ball | np.ndarray, right: Ball | np.ndarray) -> Ball:
    """`np.einsum` of two operands. It is quickest with the smaller one on the left."""
    operands, kept = subscripts.split("->")
    sizes = zip(operands.replace(",", ""), left.shape + right.shape, strict=True)
    terms = 1 + math.prod(size for axis, size in set(sizes) if axis not in kept)
    a, b = ball(left), ball(right)
    rad = np.einsum(subscripts, terms * EPS * abs(a.mid) + a.rad + TINY, abs(b.mid), optimize=True)
    if isinstance(right, Ball):
        rad = rad + np.einsum(subscripts, abs(a.mid) + a.rad, b.rad, optimize=True)
    return _padded(np.einsum(subscripts, a.mid, b.mid, optimize=True), rad, terms)


def normalised(weights: np.ndarray, axes: Axes) -> Ball:
    return ball(weights) / ball(weights).sum(axes, keepdims=True)


def log(positive: np.ndarray) -> Ball:
    """The logarithms of exact numbers, as e log 2 + 2 artanh z with |z| < 0.172.

    The series errs by less than 14 EPS of itself, of which its remainder is under 0.01 EPS. It is
    at most half of log 2, so adding the first term cancels little, and the total is under 17 EPS.
    """
    flat = np.ravel(positive)
    mid = np.empty(flat.shape)
    for part in blocks(flat.size, 8):
        fraction, exponent = np.frexp(np.where(flat[part] > 0, flat[part], np.nan))
        low = fraction < 0.7071
        fraction *= 1.0 + low
        z = (fraction - 1) / (fraction + 1)
        square, series = z * z, np.zeros_like(z)
        for k in reversed(range(_LOG_TERMS)):
            series *= square
            series += 2 / (2 * k + 1)
        mid[part] = (exponent - low) * _LN2 + z * series
    return Ball(mid, _LOG_ERROR * abs(mid)).reshape(*np.shape(positive))


def surprise(weights: np.ndarray, axes: Axes) -> Ball:
    """−log r for a distribution r with no zeros, nearly in proportion to the weights."""
    positive = np.maximum(weights, TINY)
    return log(ball(positive).sum(axes, keepdims=True).upper()) - log(positive)


def entropy(chances: Ball, axes: Axes) -> Ball:
    """−Σ p log p, for numbers p that are known not to be negative.

    If |p − c| ≤ r ≤ c, then |p log p − c log c| ≤ r (|log c| + 2).
    """
    reach = np.maximum(chances.rad, TINY)
    centre = np.maximum(chances.mid, reach)
    logs = log(centre).mid
    mid = centre * logs
    spread = reach * (abs(logs) + 2) + (_LOG_ERROR + EPS) * abs(mid)
    return -_padded(mid, spread, 32).sum(axes)


def blocks(count: int, entries_each: int) -> Iterator[slice]:
    """Slices of a long axis, each of about `AT_ONCE` entries."""
    step = max(AT_ONCE // entries_each, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def _padded(mid: np.ndarray, rad: np.ndarray, roundings: int = 0) -> Ball:
    """Allow for the rounding of the radius itself."""
    return Ball(mid, rad * (1 + (roundings + 8) * EPS) + TINY)
