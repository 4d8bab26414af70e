"""Finite channels on either side of the AWGN channel Y = point + σ N(0, 1).

A quantiser of Y is degraded with respect to Y. A *better* (upgraded) channel has finitely many
outputs, from which a receiver could draw Y itself. So for every input X,

    I(X; quantiser)  ≤  I(X; Y)  ≤  I(X; better channel).

This holds for any sorted cuts of the line, and both gaps fall like their squared distance. For two
points the construction is that of Tal and Vardy, "How to construct polar codes" (2013).
docs/real-outputs.md derives the one for more points.
"""

import math
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Inexact

_FAR = 1e6  # a distance is cut to this, so that its square and its derivative stay finite
_LEAST_DIVISOR = 1e-12  # half the distance of two points is at least this where it divides


class Placement(NamedTuple):
    """How cuts are placed, in standard deviations. It sets the gaps, and never their signs."""

    # The two points that a better channel matches exactly lie this far apart. Any closer, and
    # rounding would decide their split; any further, and they are never confused.
    least_pair: float = 1e-4
    widest_pair: float = 18.0
    least_half_gap: float = 1e-6  # closer points get the same cuts
    resolved_gap: float = 3.0  # points further apart need no more cuts between them
    # The density of cuts is tabulated at so many places around each gap and in all, out to so
    # many of its own standard deviations.
    places_per_gap: int = 41
    most_places: int = 2**13
    reach: float = 5.0


_PLACEMENT = Placement()


def quantised(
    points: Float[Array, " x"], sigma: Float[Array, ""], thresholds: Float[Array, " t"]
) -> Float[Array, "x t+1"]:
    """The probability that y falls between each two thresholds."""
    return _masses((thresholds - points[:, None]) / sigma)


def quantised_ratios(half_gap: Float[Array, ""], levels: Float[Array, " t"]) -> Float[Array, "2 y"]:
    """Likewise for the log-likelihood ratio of the points ±half_gap, at σ = 1."""
    thresholds = levels / (2 * jnp.maximum(half_gap, _LEAST_DIVISOR))
    return _masses(thresholds + jnp.stack([half_gap, -half_gap])[:, None])


def split_ratios(masses: Float[Array, "2 t+1"], levels: Float[Array, " t"]) -> Float[Array, "2 y"]:
    """Better than any channel of two inputs whose ratios fall between these levels in this way.

    Each interval's mass goes to the posteriors at its ends, keeping the mean posterior.
    """
    high = jnp.pad(jax.nn.sigmoid(levels), 1, constant_values=(0, 1))
    low = jnp.pad(jax.nn.sigmoid(-levels), 1, constant_values=(1, 0))
    step = high[1:] * low[:-1] - high[:-1] * low[1:]
    upward = (masses[1] * low[:-1] - masses[0] * high[:-1]) / jnp.where(step > 0, step, 1)
    upward = jnp.clip(upward, 0, masses.sum(0))
    weights = jnp.pad(upward, (1, 0)) + jnp.pad(masses.sum(0) - upward, (0, 1))
    return jnp.stack([low, high]) * weights


def reference_pairs(
    points: Float[Array, " x"], sigma: Float[Array, ""], nodes: Float[Array, " t"]
) -> Float[Array, "2 t-1"]:
    """For each interval the two distinct points that are nearest to it, the lower one first.

    An interval whose densities could underflow gets one point twice, which leaves it out.
    """
    distances = jnp.abs((nodes[1:] + nodes[:-1]) / 2 - points[:, None])
    nearest = points[distances.argmin(0)]
    gaps = jnp.abs(points[:, None] - nearest) / sigma
    distinct = (gaps > _PLACEMENT.least_pair) & (gaps < _PLACEMENT.widest_pair)
    second = points[jnp.where(distinct, distances, jnp.inf).argmin(0)]
    second = jnp.where(distinct.any(0), second, nearest + _PLACEMENT.least_pair * sigma)
    low, high = jnp.minimum(nearest, second), jnp.maximum(nearest, second)
    reach = sigma * math.sqrt(-math.log(jnp.finfo(nodes.dtype).tiny))
    return jnp.stack(
        [low, jnp.where((high - nodes[:-1] < reach) & (nodes[1:] - low < reach), high, low)]
    )


def split_densities(
    points: Float[Array, " x"],
    sigma: Float[Array, ""],
    nodes: Float[Array, " t"],
    pairs: Float[Array, "2 t-1"],
) -> Float[Array, "x t"]:
    """The probability of each node. With one more output that reveals x, it is a better channel.

    Between two nodes l < r, let a(y) φ(l − x) + b(y) φ(r − x) equal φ(y − x) at the two x of a pair
    m < n. By Hoeffding's lemma it exceeds φ(y − x) elsewhere by at most the factor
    exp(max((x − m)(x − n), 0) (r − l)² / 8). Each node's probability is divided by that.
    """
    left, right = (nodes[:-1] - pairs) / sigma, (nodes[1:] - pairs) / sigma
    width, gap = jnp.diff(nodes) / sigma, (pairs[1] - pairs[0]) / sigma
    kept = (width > 0) & (gap > 0)
    left, right = jnp.where(kept, left, 0), jnp.where(kept, right, 0)
    width, gap = jnp.where(kept, width, 0), jnp.where(kept, gap, 0)

    masses = _masses(jnp.stack([left, right], -1))[..., 1]
    at_left, at_right = normal_density(left), normal_density(right)
    determinant = jnp.where(kept, -jnp.expm1(-gap * width), 1)
    b = (masses[1] - masses[0] * at_left[1] / at_left[0]) / at_right[1] / determinant
    b = jnp.clip(b, 0, masses[0] / at_right[0])
    a = jnp.maximum(masses[0] - b * at_right[0], 0) / at_left[0]

    beyond = jnp.clip((points[:, None, None] - pairs) / sigma, -_FAR, _FAR)
    excess = jnp.maximum(beyond[:, 0] * beyond[:, 1], 0) * width**2 / 8
    excess = jnp.maximum(jnp.pad(excess, ((0, 0), (0, 1))), jnp.pad(excess, ((0, 0), (1, 0))))
    weights = jnp.pad(a, (0, 1)) + jnp.pad(b, (1, 0))
    return weights * normal_density((nodes - points[:, None]) / sigma) * jnp.exp(-excess)


def with_the_rest_revealed(
    rows: Float[Array, "x y"], points: Inexact[Array, " x"]
) -> Float[Array, "x y+x"]:
    """What each row lacks goes to an output of its own, which equal points share."""
    first_equal = jax.nn.one_hot((points[:, None] == points).argmax(1), len(points))
    rest = jnp.maximum(1 - rows.sum(1, keepdims=True), 0)
    return jnp.hstack([rows, rest * first_equal])


def on_both_axes(real: Float[Array, "*x i"], imaginary: Float[Array, "*x q"]) -> Array:
    """The product channel, with the output i × len(q) + q. The axes have independent noise."""
    return (real[..., None] * imaginary[..., None, :]).reshape(*real.shape[:-1], -1)


def normal_density(*distances: Float[Array, "..."]) -> Float[Array, "..."]:
    """φ at these distances along each axis, without its constant factor."""
    return jnp.exp(-sum(jnp.clip(distance, -_FAR, _FAR) ** 2 for distance in distances) / 2)


def _masses(distances: Float[Array, "*x t"]) -> Float[Array, "*x t+1"]:
    """The probability of each interval, as a difference of the nearer tail to keep its digits."""
    distances = jnp.clip(distances, -_FAR, _FAR)
    below = jnp.diff(ndtr(distances), prepend=0.0, append=1.0)
    above = -jnp.diff(ndtr(-distances), prepend=1.0, append=0.0)
    starts_above_mean = jnp.concatenate([jnp.zeros_like(below[..., :1], bool), distances > 0], -1)
    masses = jnp.where(starts_above_mean, above, below)
    return jnp.where(masses < 0, 0.0, masses)


def normal_quantiles(count: int, *, as_nodes: bool) -> Float[np.ndarray, " count"]:
    """Thresholds leave equal shares between them. Nodes lie in the middle of equal shares."""
    shares = (np.arange(count) + 0.5) / count if as_nodes else np.arange(1, count + 1) / (count + 1)
    return np.array([statistics.NormalDist().inv_cdf(share) for share in shares])


def informative_width(half_gap: Float[Array, "..."]) -> Float[Array, "..."]:
    """How widely to spread the cuts between the points ±half_gap, at σ = 1.

    The best density of cuts is the cube root of p₀p₁ / (p₀ + p₁). It is nearly normal, with the
    variance 3 when the points are close, and (4 / half_gap)² when they are far apart.
    """
    return jax.lax.rsqrt(1 / 3 + jnp.minimum(jnp.abs(half_gap), _FAR) ** 2 / 16)


def ratio_levels(half_gap: Float[Array, ""], quantiles: np.ndarray) -> Float[Array, " t"]:
    """The cuts between two points, as values of the log-likelihood ratio."""
    half_gap = jnp.clip(half_gap, _PLACEMENT.least_half_gap, _FAR)
    return 2 * half_gap * informative_width(half_gap) * quantiles


def cuts_among(
    points: Float[Array, " x"], sigma: Float[Array, ""], count: int, *, as_nodes: bool
) -> Float[Array, " t"]:
    """Quantiles of the sum of the densities that the gaps between neighbours would each want."""
    ordered = jnp.sort(points)
    gaps = jnp.clip(jnp.diff(ordered) / sigma, _PLACEMENT.least_half_gap**2, _FAR)
    middles, widths = (ordered[1:] + ordered[:-1]) / 2, sigma * informative_width(gaps / 2)
    wanted = jax.nn.softmax(jnp.log(gaps) - gaps**2 / 24)
    if as_nodes:
        # A tail without nodes tells points apart however close they are, so each cluster gets some.
        crowd = jnp.exp(-(((middles[:, None] - middles) / sigma) ** 2) / 2).sum(1)
        wanted = (wanted + jax.nn.softmax(-jnp.log(crowd) - gaps**2 / 24)) / 2
    reserved = 2 * jnp.minimum(gaps / _PLACEMENT.resolved_gap, 1) ** 2
    weights = reserved + wanted * jnp.maximum(count - reserved.sum(), 1)

    each = min(_PLACEMENT.places_per_gap, max(_PLACEMENT.most_places // len(gaps), 3))
    around = np.linspace(-1, 1, each)
    places = jnp.sort((middles[:, None] + widths[:, None] * _PLACEMENT.reach * around).ravel())
    shares = ndtr((places[:, None] - middles) / widths) @ (weights / weights.sum())
    eps = jnp.finfo(shares.dtype).eps
    scores = jax.lax.cummax(ndtri(jnp.clip(shares, eps, 1 - eps)))
    return jnp.sort(jnp.interp(normal_quantiles(count, as_nodes=as_nodes), scores, places))


def spread(points: Float[np.ndarray, "*batch x"] | None, count: int) -> float:
    """The length, at σ = 1, that needs cuts. For unknown points it is the most that it can be."""
    if points is None:
        return _PLACEMENT.resolved_gap * (count - 1)
    return float(
        np.minimum(np.diff(np.sort(points)), _PLACEMENT.resolved_gap).sum(-1).max(initial=0)
    )
