"""F(γ) = E min(1, exp(γ − S)) for a sum S of independent letters, with its error. In nats.

Both bounds of a memoryless channel are this one function. With Φ(z) = E exp(−zS), for 0 < ρ < 1,

    F(γ) = (1 / 2π) ∫ exp(zγ) Φ(z) / (z (1 − z)) dω      along z = ρ + iω.

The trapezoid rule at steps of 2π / L gives exactly Σ_j exp(−ρjL) F(γ + jL), whose other terms are
positive and small. Stopping at ω = Ω misses at most exp(ργ) Φ(ρ) / πΩ. Any ρ is valid, and near
Chernoff's the errors are small beside F, however small F is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jax.scipy.special import ndtri
from jaxtyping import Array, Complex, Float

from ehjax.channels._unit_battery import power_of_two
from ehjax.core._entropy import steep_log
from ehjax.packets._best_law import Rows

Scalar = Float[Array, ""]

_ENTRIES_AT_ONCE = 2**17
_LEAST_TILT, _MOST_TILT, _HALVINGS = 1e-4, 0.8, 40
_SETTLING_STEPS = 20
# exp(−ρL), as a share of the error probability. Skewed sums need it this small.
_ALIASING = 1e-9
_LARGER_TILTS = (1.25, 1.5, 2.0)
_ROUNDING = 1e-8  # as a share of Chernoff's bound; the phases of the longest sums keep 10 digits


class Table(NamedTuple):
    """F lies between `lower` and `upper` at each of the rising `thresholds`."""

    thresholds: Float[Array, " j"]
    lower: Float[Array, " j"]
    upper: Float[Array, " j"]


class Contour(NamedTuple):
    tilt: Scalar  # ρ
    period: Scalar  # L
    points: Complex[Array, " k"]  # z


def log_moments(rows: Rows, values: Rows, tilt: Scalar) -> Float[Array, " x"]:
    """log E exp(−tilt × value) for each input."""
    terms = jnp.where(rows > 0, jnp.log(jnp.where(rows > 0, rows, 1)) - tilt * values, -jnp.inf)
    return logsumexp(terms, 1)


def densities(rows: Rows, output_law: Float[Array, " y"]) -> Rows:
    """log W(y | x) / Q(y), and 0 for an impossible pair."""
    return jnp.where(rows > 0, steep_log(rows) - steep_log(output_law), 0)


def tilted_rows(rows: Rows, values: Rows, tilt: Scalar) -> Rows:
    """Each row, weighted by exp(−tilt × value)."""
    scale = log_moments(rows, values, tilt)[:, None]
    return rows * jnp.exp(jnp.where(rows > 0, -tilt * values - scale, 0))


def tilted_outputs(rows: Rows, law: Float[Array, " x"], tilt: Scalar) -> Float[Array, " y"]:
    """The output law Q that the rows cause when they are tilted towards Q."""

    def settle(_: int, outputs: Array) -> Array:
        return law @ tilted_rows(rows, densities(rows, outputs), tilt)

    return jax.lax.fori_loop(0, _SETTLING_STEPS, settle, law @ rows)


def chernoff_tilt(log_moment: Callable[[Scalar], Scalar], error: Scalar) -> Scalar:
    """The ρ at which Chernoff's bound on F reaches `error` at the largest γ."""

    def halve(_: int, ends: Array) -> Array:
        tilt = jnp.sqrt(ends.prod())
        value, slope = jax.jvp(log_moment, (tilt,), (jnp.ones(()),))
        return ends.at[(value - tilt * slope < jnp.log(error)).astype(int)].set(tilt)

    ends = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.array([_LEAST_TILT, _MOST_TILT]))
    return jax.lax.stop_gradient(ends[0])


def centring_tilt(tilt: Scalar, error: Scalar) -> Scalar:
    """Chernoff's tilt aims too deep into the tail. This one aims at the normal quantile."""
    return jnp.maximum(tilt * -ndtri(error) / jnp.sqrt(-2 * jnp.log(error)), -_MOST_TILT / 3)


def contour_for(tilt: Scalar, error: Scalar, size: int) -> Contour:
    period = -jnp.log(_ALIASING * error * (1 - error)) / jnp.minimum(tilt, 1 - tilt)
    return Contour(tilt, period, tilt + 2j * jnp.pi / period * jnp.arange(size))


def transforms(rows: Rows, values: Rows, contour: Contour) -> Complex[Array, "k x"]:
    """E exp(−z × value) for each input, over the same at z = ρ."""
    tilted = tilted_rows(rows, values, contour.tilt)

    @jax.checkpoint
    def at(frequency: Scalar) -> Array:
        phases = frequency * values
        return jax.lax.complex(*((tilted * f(-phases)).sum(1) for f in (jnp.cos, jnp.sin)))

    return over_frequencies(at, contour.points.imag, rows.size)


def over_frequencies(
    function: Callable[[Scalar], Array], frequencies: Array, entries: int
) -> Array:
    """Map in batches that divide the frequencies evenly, since a remainder is compiled again."""
    at_once = power_of_two(_ENTRIES_AT_ONCE / entries, 1, len(frequencies))
    return jax.lax.map(function, frequencies, batch_size=at_once)


def log_transform(transform: Complex[Array, "..."]) -> Complex[Array, "..."]:
    return jnp.log(jnp.where(jnp.abs(transform) < 1e-100, 1e-100, transform))


def tabulate(
    log_shape: Complex[Array, " k"],
    log_moment: Callable[[Scalar], Scalar],
    contour: Contour,
    error: Scalar,
) -> Table:
    """F around where it is `error`, from log Φ(z) / Φ(ρ) on the contour and log Φ on the reals."""
    tilt, period, points = contour
    size, at_tilt = 2 * len(points), log_moment(tilt)
    first = jax.lax.stop_gradient((jnp.log(error) - at_tilt) / tilt) - period / 8
    thresholds = first + period * jnp.arange(size) / size
    terms = jnp.exp(log_shape + 1j * points.imag * first) / (points * (1 - points))
    share = jnp.fft.irfft(terms, size) * size / period
    missed = 1 / (jnp.pi * points[-1].imag) + _ROUNDING
    chernoff = jnp.exp(tilt * thresholds + at_tilt)

    # The terms with j > 0 have F ≤ 1, and those with j < 0 have Chernoff's bound at a larger tilt.
    larger = jnp.minimum(tilt * jnp.array(_LARGER_TILTS), 1)
    scales = jax.vmap(log_moment)(larger) - jnp.log(jnp.expm1((larger - tilt) * period))
    aliases = jnp.exp((larger * thresholds[:, None] + scales).min(1)) + 1 / jnp.expm1(tilt * period)
    return Table(thresholds, chernoff * (share - missed) - aliases, chernoff * (share + missed))
