"""Where to cut the real line. Any cuts give true bounds, and these give close ones.

The best density of cuts between two points is the cube root of p₀p₁ / (p₀ + p₁). It is nearly
normal, with variance 3σ² when the points are close, and (8σ² / their distance)² when far apart.
"""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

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
