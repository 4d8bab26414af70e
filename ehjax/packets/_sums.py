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
from ehjax.core._bisection import last_where
from ehjax.core._entropy import steep_log
from ehjax.packets._optimal_input import Rows

Scalar = Float[Array, ""]


_ROUNDING = 1e-8  # as a share of Chernoff's bound; the phases of the longest sums keep 10 digits


class ContourSettings(NamedTuple):
    least_tilt: float = 1e-4
    most_tilt: float = 0.8
    aliasing: float = 1e-9  # exp(−ρL), over the error probability; skewed sums need it this small
    larger_tilts: tuple[float, ...] = (1.25, 1.5, 2.0)  # times ρ, tried in the bound on aliasing
    settling_steps: int = 20  # towards the fixed point of `tilted_outputs`
    entries_at_once: int = 2**17


SETTINGS = ContourSettings()


class Table(NamedTuple):
    """F lies between `lower` and `upper` at each of the rising `thresholds` γ."""

    thresholds: Float[Array, " j"]
    lower: Float[Array, " j"]
    upper: Float[Array, " j"]


class Contour(NamedTuple):
    tilt: Scalar  # ρ
    period: Scalar  # L
    points: Complex[Array, " k"]  # z


def room_for(slots: int) -> int:
    """The blocklength that sizes the arrays, so that nearby lengths share a compiled program."""
    return power_of_two(slots, 128, 2 * slots + 128)


def log_moments(rows: Rows, values: Rows, tilt: Scalar) -> Float[Array, " x"]:
    """log E exp(−tilt × value) for each input."""
    terms = jnp.where(rows > 0, jnp.log(jnp.where(rows > 0, rows, 1)) - tilt * values, -jnp.inf)
    return logsumexp(terms, 1)


def densities(rows: Rows, outputs: Float[Array, " y"]) -> Rows:
    """log W(y | x) / Q(y), and 0 for an impossible pair."""
    return jnp.where(rows > 0, steep_log(rows) - steep_log(outputs), 0)


def tilted_rows(rows: Rows, values: Rows, tilt: Scalar) -> Rows:
    """Each row, weighted by exp(−tilt × value)."""
    scale = log_moments(rows, values, tilt)[:, None]
    return rows * jnp.exp(jnp.where(rows > 0, -tilt * values - scale, 0))


def tilted_outputs(rows: Rows, p_x: Float[Array, " x"], tilt: Scalar) -> Float[Array, " y"]:
    """The output distribution Q that the rows cause when they are tilted towards Q."""

    def settle(_: int, outputs: Array) -> Array:
        return p_x @ tilted_rows(rows, densities(rows, outputs), tilt)

    return jax.lax.fori_loop(0, SETTINGS.settling_steps, settle, p_x @ rows)


def chernoff_tilt(log_moment: Callable[[Scalar], Scalar], error: Scalar) -> Scalar:
    """The ρ at which Chernoff's bound on F reaches `error` at the largest γ."""

    def too_shallow(tilt: Scalar) -> Array:
        value, derivative = jax.jvp(log_moment, (tilt,), (jnp.ones(()),))
        return ~(value - tilt * derivative < jnp.log(error))

    return last_where(too_shallow, SETTINGS.least_tilt, SETTINGS.most_tilt)


def centring_tilt(tilt: Scalar, error: Scalar) -> Scalar:
    """Chernoff's tilt aims too deep into the tail. This one aims at the normal quantile."""
    return jnp.maximum(
        tilt * -ndtri(error) / jnp.sqrt(-2 * jnp.log(error)), -SETTINGS.most_tilt / 3
    )


def contour_for(tilt: Scalar, error: Scalar, size: int) -> Contour:
    period = -jnp.log(SETTINGS.aliasing * error * (1 - error)) / jnp.minimum(tilt, 1 - tilt)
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
    at_once = power_of_two(SETTINGS.entries_at_once / entries, 1, len(frequencies))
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
    larger = jnp.minimum(tilt * jnp.array(SETTINGS.larger_tilts), 1)
    scales = jax.vmap(log_moment)(larger) - jnp.log(jnp.expm1((larger - tilt) * period))
    aliases = jnp.exp((larger * thresholds[:, None] + scales).min(1)) + 1 / jnp.expm1(tilt * period)
    return Table(thresholds, chernoff * (share - missed) - aliases, chernoff * (share + missed))


def first_reaching(table: Table, levels: Float[Array, " level"]) -> Float[Array, " level"]:
    """The least γ of the table at which F is proved to reach each level, or ∞."""
    place = jnp.searchsorted(jax.lax.cummax(jnp.nan_to_num(table.lower, posinf=0)), levels)
    return jnp.append(table.thresholds, jnp.inf)[place]
