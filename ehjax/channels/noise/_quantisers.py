"""Finite channels on either side of y = point + σ N(0, 1). They are so for any sorted cuts.

Quantising y gives a worse channel. From the output of a better one a receiver could draw y itself.
Both errors fall like the squared distance between the cuts. docs/real-outputs.md derives them.

Where to cut the real line. Any cuts give true bounds, and these give close ones.

The best density of cuts between two points is the cube root of p₀p₁ / (p₀ + p₁). It is nearly
normal, with variance 3σ² when the points are close, and (8σ² / their distance)² when far apart.
"""

import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

# In standard deviations. Two references closer than this would leave a split to rounding, and
# two further apart are never confused.
_LEAST_GAP, _WIDEST_GAP = 1e-4, 18.0
# Half the distance of two points is taken to be at least this where it divides.
_LEAST_DIVISOR = 1e-12
_FAR = 1e6  # a distance is cut to this, so that its square and its slope stay finite


def quantised(
    points: Float[Array, " x"], sigma: Float[Array, ""], thresholds: Float[Array, " t"]
) -> Float[Array, "x t+1"]:
    """The chance that y falls between each two thresholds."""
    return _masses((thresholds - points[:, None]) / sigma)


def quantised_ratios(half_gap: Float[Array, ""], levels: Float[Array, " t"]) -> Float[Array, "2 y"]:
    """The same for the log-likelihood ratio of the points ±half_gap, at σ = 1."""
    thresholds = levels / (2 * jnp.maximum(half_gap, _LEAST_DIVISOR))
    return _masses(thresholds + jnp.stack([half_gap, -half_gap])[:, None])


def split_ratios(masses: Float[Array, "2 t+1"], levels: Float[Array, " t"]) -> Float[Array, "2 y"]:
    """Better than any channel of two inputs whose ratios fall between these levels in this way.

    Each interval's mass goes to the posteriors at its ends, keeping the mean posterior (Tal and
    Vardy, "How to construct polar codes", 2013).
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
    distinct = (gaps > _LEAST_GAP) & (gaps < _WIDEST_GAP)
    second = points[jnp.where(distinct, distances, jnp.inf).argmin(0)]
    second = jnp.where(distinct.any(0), second, nearest + _LEAST_GAP * sigma)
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
    """The chance of each node. With one more output that reveals x, it is a better channel.

    Between two nodes l < r, let a(y) φ(l − x) + b(y) φ(r − x) equal φ(y − x) at the two x of a pair
    m < n. By Hoeffding's lemma it exceeds φ(y − x) elsewhere by at most the factor
    exp(max((x − m)(x − n), 0) (r − l)² / 8). Each node's chance is divided by that.
    """
    left, right = (nodes[:-1] - pairs) / sigma, (nodes[1:] - pairs) / sigma
    width, gap = jnp.diff(nodes) / sigma, (pairs[1] - pairs[0]) / sigma
    kept = (width > 0) & (gap > 0)
    left, right = jnp.where(kept, left, 0), jnp.where(kept, right, 0)
    width, gap = jnp.where(kept, width, 0), jnp.where(kept, gap, 0)

    masses = _masses(jnp.stack([left, right], -1))[..., 1]
    at_left, at_right = _density(left), _density(right)
    determinant = jnp.where(kept, -jnp.expm1(-gap * width), 1)
    b = (masses[1] - masses[0] * at_left[1] / at_left[0]) / at_right[1] / determinant
    b = jnp.clip(b, 0, masses[0] / at_right[0])
    a = jnp.maximum(masses[0] - b * at_right[0], 0) / at_left[0]

    beyond = jnp.clip((points[:, None, None] - pairs) / sigma, -_FAR, _FAR)
    excess = jnp.maximum(beyond[:, 0] * beyond[:, 1], 0) * width**2 / 8
    excess = jnp.maximum(jnp.pad(excess, ((0, 0), (0, 1))), jnp.pad(excess, ((0, 0), (1, 0))))
    weights = jnp.pad(a, (0, 1)) + jnp.pad(b, (1, 0))
    return weights * _density((nodes - points[:, None]) / sigma) * jnp.exp(-excess)


def with_the_rest_revealed(
    chances: Float[Array, "x y"], points: Float[Array, " x"]
) -> Float[Array, "x y+x"]:
    """What each row lacks goes to an output of its own, which equal points share."""
    first_equal = jax.nn.one_hot((points[:, None] == points).argmax(1), len(points))
    rest = jnp.maximum(1 - chances.sum(1, keepdims=True), 0)
    return jnp.hstack([chances, rest * first_equal])


def _density(distances: Float[Array, "..."]) -> Float[Array, "..."]:
    """φ, but for a factor that cancels."""
    return jnp.exp(-(jnp.clip(distances, -_FAR, _FAR) ** 2) / 2)


def _masses(distances: Float[Array, "*x t"]) -> Float[Array, "*x t+1"]:
    """The probability of each interval, as a difference of the nearer tail to keep its digits."""
    distances = jnp.clip(distances, -_FAR, _FAR)
    below = jnp.diff(ndtr(distances), prepend=0.0, append=1.0)
    above = -jnp.diff(ndtr(-distances), prepend=1.0, append=0.0)
    starts_above_mean = jnp.concatenate([jnp.zeros_like(below[..., :1], bool), distances > 0], -1)
    masses = jnp.where(starts_above_mean, above, below)
    return jnp.where(masses < 0, 0.0, masses)


# In standard deviations. Outside this range a gap gives no other shape, and rounding could.
_LEAST_HALF_GAP, _WIDEST_HALF_GAP = 1e-6, 1e6
_RESOLVED_GAP = 3.0  # points further apart than this need no more cuts, but one at least
# The density is summed at so many places around each gap, out to so many of its widths.
_PILOTS, _MOST_PILOTS, _PILOT_REACH = 41, 2**13, 5.0


def normal_quantiles(count: int, *, as_nodes: bool) -> Float[np.ndarray, " count"]:
    """Thresholds leave equal shares between them. Nodes lie in the middle of equal shares."""
    shares = (np.arange(count) + 0.5) / count if as_nodes else np.arange(1, count + 1) / (count + 1)
    return np.array([statistics.NormalDist().inv_cdf(share) for share in shares])


def informative_width(half_gap: Float[Array, "..."]) -> Float[Array, "..."]:
    """How widely to spread the cuts between the points ±half_gap, at σ = 1."""
    return jax.lax.rsqrt(1 / 3 + jnp.minimum(jnp.abs(half_gap), _WIDEST_HALF_GAP) ** 2 / 16)


def ratio_levels(half_gap: Float[Array, ""], quantiles: np.ndarray) -> Float[Array, " t"]:
    """The same cuts, as values of the log-likelihood ratio."""
    half_gap = jnp.clip(half_gap, _LEAST_HALF_GAP, _WIDEST_HALF_GAP)
    return 2 * half_gap * informative_width(half_gap) * quantiles


def cuts_among(
    points: Float[Array, " x"], sigma: Float[Array, ""], count: int, *, as_nodes: bool
) -> Float[Array, " t"]:
    """Quantiles of the sum of the densities that the gaps between neighbours would each want."""
    ordered = jnp.sort(points)
    gaps = jnp.clip(jnp.diff(ordered) / sigma, _LEAST_HALF_GAP**2, _WIDEST_HALF_GAP)
    middles, widths = (ordered[1:] + ordered[:-1]) / 2, sigma * informative_width(gaps / 2)
    wanted = jax.nn.softmax(jnp.log(gaps) - gaps**2 / 24)
    if as_nodes:
        # A tail without nodes tells points apart however close they are, so each cluster gets some.
        crowd = jnp.exp(-(((middles[:, None] - middles) / sigma) ** 2) / 2).sum(1)
        wanted = (wanted + jax.nn.softmax(-jnp.log(crowd) - gaps**2 / 24)) / 2
    reserved = 2 * jnp.minimum(gaps / _RESOLVED_GAP, 1) ** 2
    weights = reserved + wanted * jnp.maximum(count - reserved.sum(), 1)

    around = np.linspace(-1, 1, min(_PILOTS, max(_MOST_PILOTS // len(gaps), 3)))
    pilots = jnp.sort((middles[:, None] + widths[:, None] * _PILOT_REACH * around).ravel())
    shares = ndtr((pilots[:, None] - middles) / widths) @ (weights / weights.sum())
    eps = jnp.finfo(shares.dtype).eps
    scores = jax.lax.cummax(ndtri(jnp.clip(shares, eps, 1 - eps)))
    return jnp.sort(jnp.interp(normal_quantiles(count, as_nodes=as_nodes), scores, pilots))


def spread(points: Float[np.ndarray, "*batch x"] | None, count: int) -> float:
    """The length, at σ = 1, that needs cuts. For unknown points it is the most that it can be."""
    if points is None:
        return _RESOLVED_GAP * (count - 1)
    return float(np.minimum(np.diff(np.sort(points)), _RESOLVED_GAP).sum(-1).max(initial=0))
