"""Noise matrices `noise[x, y]` = p(y | x): the BSC, the erasure and Z channels, quantised AWGN.

An array of noise levels gives a batch of matrices.
"""

import functools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ehjax.channels._channel import MAX_KERNEL_ENTRIES
from ehjax.channels.noise import _quantisers as quantisers
from ehjax.channels.noise._constellations import MAX_AMPLITUDES, checked_points, warn_of_iq_pairs
from ehjax.channels.noise._gaussian import MAX_BINS, GaussianNoise
from ehjax.core._checks import (
    finite_reals,
    flag,
    known_value,
    numpy_unless_traced,
    probability,
    probability_rows,
    size_of,
    whole_number,
    within_limit,
)
from ehjax.core._derivatives import opened
from ehjax.core._precision import prefer_float64

MAX_ALPHABET = 1024
_DEFAULT_BINS = 64


def alphabet_size(alphabet: int) -> int:
    return whole_number(alphabet, "alphabet", 2, MAX_ALPHABET)


def checked_noise(
    noise: Any, alphabet: int, symbols: str = "input symbols"
) -> Float[Array, "*batch x y"] | GaussianNoise:
    if isinstance(noise, GaussianNoise):
        noise = noise._checked()
        if noise._symbols != alphabet:
            each = "point" if noise.before is None else "row of before"
            raise ValueError(
                f"noise must have one {each} for each of the {alphabet} {symbols}, "
                f"got {noise._symbols}"
            )
        return noise
    if not size_of(noise):
        raise ValueError(
            f"noise must be a matrix p(y | x) or a GaussianNoise, got {noise!r:.60}. For a level "
            "of noise p write symmetric_noise(p), erasure_noise(p) or z_noise(p)"
        )
    within_limit(size_of(noise), MAX_KERNEL_ENTRIES, "the noise matrix")
    matrix = probability_rows(noise, "noise")
    if matrix.ndim < 2 or matrix.shape[-2] != alphabet:
        raise ValueError(
            f"noise must have one row for each of the {alphabet} {symbols}, "
            f"got shape {matrix.shape}"
        )
    return matrix


@prefer_float64
def symmetric_noise(
    crossover: Float[ArrayLike, "*batch"], alphabet: int = 2
) -> Float[Array, "*batch x x"]:
    """The BSC: with probability `crossover` a symbol becomes another, chosen uniformly."""
    right, wrong, size = _level(crossover, "crossover", alphabet)
    kept = np.eye(size, dtype=right.dtype)
    return jnp.asarray(right * kept + wrong * (1 - kept) / (size - 1))


@prefer_float64
def erasure_noise(
    erasure: Float[ArrayLike, "*batch"], alphabet: int = 2
) -> Float[Array, "*batch x x+1"]:
    """With probability `erasure` a symbol becomes an extra, last output."""
    kept, lost, size = _level(erasure, "erasure", alphabet)
    ends = np.eye(size + 1, dtype=kept.dtype)
    return jnp.asarray(kept * ends[:-1] + lost * ends[-1])


@prefer_float64
def z_noise(miss: Float[ArrayLike, "*batch"], alphabet: int = 2) -> Float[Array, "*batch x x"]:
    """With probability `miss` a non-zero symbol is received as 0; a 0 is never changed."""
    kept, lost, size = _level(miss, "miss", alphabet)
    ends = np.eye(size, dtype=kept.dtype)
    return jnp.where(ends[:, :1] == 1, ends[0], kept * ends + lost * ends[0])


def _level(level: Any, name: str, alphabet: int) -> tuple[Array, Array, int]:
    """1 − level and level, each with two more axes, and the size of the alphabet."""
    size = alphabet_size(alphabet)
    within_limit((*size_of(level), size, size), MAX_KERNEL_ENTRIES, "the noise matrix")
    chance = numpy_unless_traced(probability(level, name))[..., None, None]
    return numpy_unless_traced(opened(1 - chance)), numpy_unless_traced(opened(chance)), size


@prefer_float64
def gaussian_noise(
    points: Inexact[ArrayLike, "*batch x"] | Sequence[complex],
    sigma: Float[ArrayLike, "*batch"],
    bins: int = _DEFAULT_BINS,
    better: bool = False,
    *,
    thresholds: Float[ArrayLike, "*batch t"] | Sequence[float] | None = None,
) -> Float[Array, "*batch x y"]:
    """The noise matrix of a receiver that quantises y = points[x] + sigma × N(0, 1).

    A result on this matrix is about that receiver. For the output itself, use
    `GaussianNoise`. Unless you give `thresholds`, they move with `points` and `sigma`, so the
    matrices of a batch have different outputs and must not be averaged.

    Args:
        points: The amplitude of each input symbol. If they are complex, each axis is quantised on
            its own as described here, and the imaginary one is the output's lower digit.
        sigma: The standard deviation of the noise on each axis. An array gives a batch.
        bins: The number of outputs, in the order of y. The error in bits falls like 1 / bins².
        better: Give a finite channel that is better than the continuous one, so that every upper
            bound on it holds for continuous outputs. One output for each point reveals it, and
            the `bins` include two of those.
        thresholds: Rising values of y at which to cut, in place of `bins`. With `better` there is
            an output for each threshold, and then one for each point.
    """
    within_limit(size_of(sigma), MAX_KERNEL_ENTRIES, "sigma")
    points, sigma = checked_points(points), finite_reals(sigma, "sigma", positive=True)
    warn_of_iq_pairs(points, sigma, stacklevel=3)
    bins, better = whole_number(bins, "bins", 2, MAX_BINS), flag(better, "better")
    batches = {"points": points.shape[:-1], "sigma": sigma.shape}
    cuts = None if thresholds is None else _checked_thresholds(thresholds, bins)
    if cuts is not None:
        bins, batches["thresholds"] = cuts.shape[-1] + 1, cuts.shape[:-1]
    try:
        batch = np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in batches.items())
        raise ValueError(f"the batch axes do not fit together: {listed}") from None
    count = points.shape[-1]
    outputs = (bins + better * count) ** (2 if jnp.iscomplexobj(points) else 1)
    within_limit((*batch, count, outputs), MAX_KERNEL_ENTRIES, "the noise matrix")
    within_limit((better * count,), MAX_AMPLITUDES, "the points of a better channel")
    if cuts is not None:
        return _by_axis(_on_thresholds, points, sigma, cuts, better)
    return _by_axis(_on_own_cuts, points, sigma, bins, better)


def _by_axis(matrices: Callable[..., Array], points: Array, *settings: Any) -> Array:
    if not jnp.iscomplexobj(points):
        return matrices(points, *settings)
    return quantisers.on_both_axes(*(matrices(x, *settings) for x in (points.real, points.imag)))


def _checked_thresholds(thresholds: Any, bins: int) -> Float[Array, "*batch t"]:
    within_limit(size_of(thresholds), MAX_KERNEL_ENTRIES, "thresholds")
    cuts = finite_reals(thresholds, "thresholds")
    cuts = cuts.reshape(cuts.shape or (1,))
    within_limit((cuts.shape[-1] + 1,), MAX_BINS, "the list of bins")
    if bins not in (_DEFAULT_BINS, cuts.shape[-1] + 1):
        raise ValueError(f"{cuts.shape[-1]} thresholds do not make {bins} bins; leave out bins")
    if (known := known_value(cuts)) is None:
        return cuts * jnp.where((jnp.diff(cuts) > 0).all(-1, keepdims=True), 1.0, jnp.nan)
    if (np.diff(known) <= 0).any():
        raise ValueError("thresholds must rise strictly; sort them, and list each once")
    return cuts


@functools.partial(jax.jit, static_argnums=3)
def _on_thresholds(points: Array, sigma: Array, thresholds: Array, better: bool) -> Array:
    matrix = _better if better else quantisers.quantised
    return jnp.vectorize(matrix, signature="(x),(),(t)->(x,y)")(points, sigma, thresholds)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _on_own_cuts(points: Array, sigma: Array, bins: int, better: bool) -> Array:
    def matrix(points: Array, sigma: Array) -> Array:
        # From here on, y is measured in standard deviations from the middle of the points.
        means, one = (points - (points.min() + points.max()) / 2) / sigma, jnp.ones(())
        if not better:
            return quantisers.quantised(means, one, _thresholds(means, bins))
        if bins == 2:
            return jnp.eye(len(means)) + 0 * means
        if len(means) > 2:
            return _better(means, one, quantisers.cuts_among(means, one, bins - 2, as_nodes=True))
        half_gap, quantiles = abs(means[1]), quantisers.normal_quantiles(bins - 2, as_nodes=True)
        levels = quantisers.ratio_levels(half_gap, quantiles)
        rows = quantisers.split_ratios(quantisers.quantised_ratios(half_gap, levels), levels)
        return jnp.where(means[1] < 0, rows[::-1], rows)

    return jnp.vectorize(matrix, signature="(x),()->(x,y)")(points, sigma)


def _better(points: Array, sigma: Array, nodes: Array) -> Float[Array, "x y"]:
    pairs = quantisers.reference_pairs(points, sigma, nodes)
    rows = quantisers.split_densities(points, sigma, nodes, pairs)
    return quantisers.with_the_rest_revealed(rows, points)


def _thresholds(means: Float[Array, " x"], bins: int) -> Float[Array, " bins-1"]:
    if len(means) == 2:
        quantiles = quantisers.normal_quantiles(bins - 1, as_nodes=False)
        return quantisers.informative_width(means[1]) * quantiles
    # Beyond this margin lies a probability of about 1 / bins².
    margin = math.sqrt(2) * statistics.NormalDist().inv_cdf(1 - 0.5 / bins)
    return (means.max() + margin) * (2 * np.arange(1, bins) / bins - 1)
