"""Finite channels on either side of the Gaussian one, y = points[x] + sigma × N(0, 1).

Quantising y gives a worse channel. For two points, splitting each y between the two nearest
likelihood ratios of a grid gives a better one: from its output a receiver could draw y itself
(Tal and Vardy, "How to construct polar codes", 2013). Both errors fall like 1 / bins².
"""

import functools
import math
import statistics
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._channel import MAX_KERNEL_ENTRIES
from ehjax.channels._reals import finite_reals
from ehjax.core._checks import flag, whole_number, within_limit
from ehjax.core._precision import prefer_float64

MAX_BINS = 2**16
MAX_SNR_DB = 300

# Closer points would leave the likelihood ratios equal to rounding. Moving them apart only makes
# the better channel better still.
_LEAST_SEPARATION = 1e-6


@prefer_float64
def gaussian_noise(
    points: Float[ArrayLike, "*batch x"] | Sequence[float],
    sigma: Float[ArrayLike, "*batch"],
    bins: int = 64,
    better: bool = False,
) -> Float[Array, "*batch x bins"]:
    """The noise matrix of y = points[x] + sigma × N(0, 1), with `bins` outputs in the order of y.

    By default the receiver quantises y, so every rate of this matrix is achievable on the
    continuous channel. The matrix is differentiable in `points` and `sigma`, with the thresholds
    moving along.

    Args:
        points: The real amplitude of each input symbol.
        sigma: The standard deviation of the noise. An array gives a batch of matrices.
        bins: The number of outputs. The error in bits falls like 1 / bins².
        better: For two points, give a finite channel that is better than the continuous one, so
            that every upper bound on it holds for continuous outputs.
    """
    points, sigma = finite_reals(points, "points"), finite_reals(sigma, "sigma", positive=True)
    bins, better = whole_number(bins, "bins", 2, MAX_BINS), flag(better, "better")
    if points.ndim == 0 or points.shape[-1] < 2:
        raise ValueError(f"points must list at least two amplitudes, got shape {points.shape}")
    if better and points.shape[-1] != 2:
        raise ValueError(f"better=True needs exactly two points, got {points.shape[-1]}")
    try:
        batch = np.broadcast_shapes(points.shape[:-1], sigma.shape)
    except ValueError:
        raise ValueError(
            f"the batch axes do not fit together: points has {points.shape[:-1]}, "
            f"sigma has {sigma.shape}"
        ) from None
    within_limit((*batch, points.shape[-1], bins), MAX_KERNEL_ENTRIES, "the noise matrix")
    return _matrices(points, sigma, bins, better)


def sigma_at(snr_db: Any) -> float:
    """The noise at which amplitude 1 has this signal-to-noise ratio."""
    if not abs(snr_db) <= MAX_SNR_DB:
        raise ValueError(f"snr_db must lie in [-{MAX_SNR_DB}, {MAX_SNR_DB}], got {snr_db}")
    return 10 ** (-snr_db / 20)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _matrices(points: Array, sigma: Array, bins: int, better: bool) -> Array:
    def matrix(points: Array, sigma: Array) -> Array:
        # From here on, y is measured in standard deviations from the middle of the points.
        means = (points - (points.min() + points.max()) / 2) / sigma
        if better:
            return _upgraded(means[1], bins)
        return _masses(means, _thresholds(means, bins))

    return jnp.vectorize(matrix, signature="(x),()->(x,y)")(points, sigma)


def _thresholds(means: Float[Array, " x"], bins: int) -> Float[Array, " bins-1"]:
    shares = np.arange(1, bins) / bins
    if len(means) == 2:
        return _informative_width(means[1]) * _normal_quantiles(shares)
    # Beyond this margin lies a probability of about 1 / bins².
    margin = math.sqrt(2) * _normal_quantiles(np.array([1 - 0.5 / bins]))[0]
    return (means.max() + margin) * (2 * shares - 1)


def _informative_width(mean: Float[Array, ""]) -> Float[Array, ""]:
    """How widely to spread the thresholds between the points ±mean.

    The best density of thresholds is the cube root of p₀p₁ / (p₀ + p₁). It has variance 3 when
    the points are close, and about (4 / mean)² when they are far apart.
    """
    return jax.lax.rsqrt(1 / 3 + mean**2 / 16)


def _normal_quantiles(shares: np.ndarray) -> np.ndarray:
    return np.array([statistics.NormalDist().inv_cdf(share) for share in shares])


def _masses(means: Float[Array, " x"], thresholds: Float[Array, " t"]) -> Float[Array, "x t+1"]:
    """The probability of each interval, as a difference of the nearer tail to keep its digits."""
    distances = thresholds - means[:, None]
    below = jnp.diff(ndtr(distances), prepend=0.0, append=1.0)
    above = -jnp.diff(ndtr(-distances), prepend=1.0, append=0.0)
    starts_above_mean = jnp.pad(distances > 0, ((0, 0), (1, 0)))
    masses = jnp.where(starts_above_mean, above, below)
    return jnp.where(masses < 0, 0.0, masses)


def _upgraded(mean: Float[Array, ""], bins: int) -> Float[Array, "2 bins"]:
    """Split each interval's mass between the posteriors at its ends, keeping the mean posterior."""
    apart = jnp.maximum(jnp.abs(mean), _LEAST_SEPARATION)
    inner = bins - 2
    if inner == 0:
        return jnp.eye(2) + 0 * mean
    nodes = _informative_width(apart) * _normal_quantiles((np.arange(inner) + 0.5) / inner)
    # The posterior of each point at each node, with certainty at y = ∓∞.
    high = jnp.pad(jax.nn.sigmoid(2 * apart * nodes), 1, constant_values=(0, 1))
    low = jnp.pad(jax.nn.sigmoid(-2 * apart * nodes), 1, constant_values=(1, 0))
    from_low, from_high = _masses(jnp.stack([-apart, apart]), nodes)
    step = high[1:] * low[:-1] - high[:-1] * low[1:]
    upward = (from_high * low[:-1] - from_low * high[:-1]) / jnp.where(step > 0, step, 1)
    upward = jnp.clip(upward, 0, from_low + from_high)
    weights = jnp.pad(upward, (1, 0)) + jnp.pad(from_low + from_high - upward, (0, 1))
    matrix = jnp.stack([low, high]) * weights
    return jnp.where(mean < 0, matrix[::-1], matrix)
