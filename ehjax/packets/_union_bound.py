"""The random-coding union (RCU) bound of a memoryless channel, in nats.

Draw M codewords, and decode by a metric m(x, y) summed over the slots. The error is at most the
mean of min(1, (M − 1) P), where P is the chance that a rival scores as high as the word sent
(Polyanskiy, Poor and Verdú, 2010). Normalise m so that p(x) exp m(x, y) sums to 1 over x, as a
posterior. With S the score of the word sent, and Z that of a word drawn from the posterior,

    P = exp(−S) E[exp(S − Z); Z ≥ S].

The last factor is about 1 / √n. `_rival_factor` bounds it for all but the rarest outputs, which
leaves the function F of `_sums`. Every metric gives a true bound.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ehjax.channels._unit_battery import power_of_two
from ehjax.core._derivatives import with_gradient_of
from ehjax.core._entropy import safe_log
from ehjax.packets._optimal_input import Letters, Rows, in_units_of_the_used
from ehjax.packets._sums import (
    Scalar,
    Table,
    centring_tilt,
    chernoff_tilt,
    contour_for,
    densities,
    log_moments,
    log_transform,
    over_frequencies,
    tabulate,
    tilted_outputs,
    transforms,
)

_COST_ROUNDING = 1e-12


class UnionSettings(NamedTuple):
    rare_outputs: float = 1e-3  # the share of the error probability that is spent on them
    ramps: tuple[float, ...] = (0.03, 0.1, 0.3)  # the widths b that are tried
    spreads_per_period: int = 6  # of the Fourier series, in standard deviations of Z
    most_work: int = 2**25  # frequencies × outputs


SETTINGS = UnionSettings()


class _Ensemble(NamedTuple):
    """Letters drawn from `p_x`, given an event. With `counts`, the event is that type."""

    p_x: Float[Array, " x"]
    chance: Scalar  # the logarithm of the event's
    counts: Float[Array, " x"] | None = None


def log_rivals(
    letters: Letters, p_x: Float[Array, " x"], error: Scalar, slots: int, room: int
) -> Scalar:
    """log(M − 1) for a code that exists, with every codeword within the budget."""
    rows, overspent = letters
    if overspent is None:
        return _log_rivals(rows, _Ensemble(p_x, jnp.zeros(())), error, slots, room)
    # Independent letters serve a budget with room to spare, and one type serves a tight one.
    ensembles = _mostly_affordable(p_x, overspent, slots), _one_type(p_x, overspent, slots)
    free, typed = (_log_rivals(rows, one, error, slots, room) for one in ensembles)
    return jnp.where(free > typed, free, typed)


def _mostly_affordable(p_x: Array, overspent: Array, slots: int) -> _Ensemble:
    """The chance of an affordable word, by Cantelli's inequality."""
    overspent, _ = in_units_of_the_used(overspent, p_x > 0)
    spare = jnp.maximum(-p_x @ overspent, 0)
    variance = p_x @ (overspent - p_x @ overspent) ** 2 / slots
    always = (overspent <= 0).all()
    chance = jnp.where(always, 1, spare**2 / jnp.where(variance > 0, spare**2 + variance, 1))
    return _Ensemble(p_x, jnp.where(chance > 0, safe_log(chance), -jnp.inf))


def _one_type(p_x: Array, overspent: Array, slots: int) -> _Ensemble:
    """p(x), rounded towards the cheaper inputs. The counts keep its gradient."""
    order = jnp.argsort(overspent)
    ends = jnp.minimum(jnp.ceil(slots * (jnp.cumsum(p_x[order]) - _COST_ROUNDING)), slots)
    counts = jnp.zeros(len(p_x)).at[order].set(jnp.diff(ends, prepend=0))
    chance = gammaln(slots + 1) + (counts * safe_log(counts / slots) - gammaln(counts + 1)).sum()
    affordable = counts @ overspent <= _COST_ROUNDING * (counts @ jnp.abs(overspent))
    counts = with_gradient_of(counts, jnp.where(counts > 0, slots * p_x, 0))
    return _Ensemble(counts / slots, jnp.where(affordable, chance, -jnp.inf), counts)


def _log_rivals(rows: Rows, ensemble: _Ensemble, error: Scalar, slots: int, room: int) -> Scalar:
    p_x, chance, counts = ensemble
    usable = jnp.isfinite(chance)
    chance = jnp.where(usable, chance, 0)
    # Conditioning raises a probability by at most 1 / chance, but the sums see a type exactly.
    allowed = error if counts is not None else error * jnp.exp(chance)
    rare, allowed = SETTINGS.rare_outputs * allowed, (1 - SETTINGS.rare_outputs) * allowed
    whole = jax.lax.stop_gradient(counts)
    fixed_rows, fixed_p_x, fixed_error = jax.lax.stop_gradient((rows, p_x, allowed))

    def log_moment(rows: Rows, p_x: Array, metric: Rows, tilt: Scalar) -> Scalar:
        each = log_moments(rows, metric, tilt)
        return slots * jnp.log(p_x @ jnp.exp(each)) if whole is None else whole @ each

    def gallager(tilt: Scalar) -> Scalar:
        metric = _metric(fixed_rows, fixed_p_x, 1 / (1 + tilt), jnp.zeros(len(p_x)))
        return log_moment(fixed_rows, fixed_p_x, metric, tilt)

    tilt = chernoff_tilt(gallager, fixed_error)
    centring = centring_tilt(tilt, fixed_error)
    offsets = jnp.zeros(len(p_x)) if whole is None else _offsets(fixed_rows, fixed_p_x, centring)
    metric = _metric(rows, p_x, 1 / (1 + centring), offsets)

    size = min(32 * room, 2**16)
    contour = contour_for(tilt, fixed_error, size)
    each = transforms(rows, metric, contour)
    if whole is None:
        shares = p_x * jnp.exp(log_moments(rows, metric, tilt))
        shape = slots * log_transform(each @ (shares / shares.sum()))
    else:
        shape = log_transform(each) @ whole
    table = tabulate(shape, lambda tilt: log_moment(rows, p_x, metric, tilt), contour, fixed_error)
    threshold = _last_within(table, allowed)
    if counts is not None and whole is not None:
        # What one more letter adds to the threshold. It gives the counts their gradient.
        means = (rows * metric).sum(1)
        gains = means - centring / 2 * (rows * (metric - means[:, None]) ** 2).sum(1)
        threshold += (counts - whole) @ gains
    factor = _rival_factor(
        rows, p_x, metric, slots, rare, size, 1 if counts is None else 2 * math.sqrt(room)
    )
    return jnp.where(usable, threshold - jnp.log(factor) + chance, -jnp.inf)


def _metric(rows: Rows, p_x: Array, power: Scalar, offsets: Array) -> Rows:
    """Normalised. It is 0 where it plays no part; an impossible pair really scores −∞."""
    possible = (rows > 0) & (p_x > 0)[:, None]
    scores = power * safe_log(rows) + offsets[:, None]
    totals = p_x @ jnp.where(possible, jnp.exp(scores), 0)
    return jnp.where(possible, scores - safe_log(totals), 0)


def _offsets(rows: Rows, p_x: Array, tilt: Scalar) -> Float[Array, " x"]:
    """They leave the order of words of one type alone, and make that type typical of rivals."""
    tilt = tilt / (1 + tilt)
    return -log_moments(rows, densities(rows, tilted_outputs(rows, p_x, tilt)), tilt)


def _last_within(table: Table, allowed: Scalar) -> Scalar:
    """The largest γ at which F is proved to be at most `allowed`, with its gradient, or −∞."""
    thresholds, _, upper = table
    place = jnp.where(upper[:-1] <= allowed, jnp.arange(len(upper) - 1), 0).max()
    # F grows no faster than exp(γ). It can fall far more slowly, so there is no going back.
    room = jnp.log(allowed / upper[place])
    growth = jnp.log(upper[place + 1] / upper[place]) / (thresholds[1] - thresholds[0])
    found = with_gradient_of(thresholds[place] + room, room / jax.lax.stop_gradient(growth))
    return jnp.where(room < 0, -jnp.inf, found)


def _rival_factor(
    rows: Rows, p_x: Array, metric: Rows, slots: int, rare: Scalar, size: int, turns: float
) -> Scalar:
    """A bound on E[exp(S − Z); Z ≥ S] for every S, which fails for a share `rare` of the outputs.

    Give the step at Z = S a ramp exp((Z − S) / b), and sum the moduli of its Fourier series. If a
    rival must be of one type, a second frequency, of `turns` values, counts the likeliest input.
    The transform of Z is a product over the outputs, so at each frequency Chernoff's inequality
    bounds its modulus.
    """
    posterior = jnp.where(rows > 0, p_x[:, None] * jnp.exp(metric), 0)
    outputs = p_x @ rows
    variances = (posterior * (metric - (posterior * metric).sum(0)) ** 2).sum(0)
    period = SETTINGS.spreads_per_period * jnp.sqrt(
        1 + slots * jax.lax.stop_gradient(outputs @ variances)
    )
    frequencies = 2 * jnp.pi / period * jnp.arange(size)
    affordable = SETTINGS.most_work / size / len(outputs)
    turns = power_of_two(min(turns, affordable), 1, 256)
    counted = (jnp.arange(len(p_x)) == p_x.argmax())[:, None]
    rotations = jnp.exp(2j * jnp.pi * jnp.arange(turns) / turns)[:, None]
    surprise = jnp.log(size * turns / rare) / slots

    @jax.checkpoint
    def modulus(frequency: Scalar) -> Scalar:
        terms = posterior * jax.lax.complex(
            jnp.cos(frequency * metric), jnp.sin(frequency * metric)
        )
        each = (terms * ~counted).sum(0) + rotations * (terms * counted).sum(0)
        logs = jnp.log(jnp.maximum(each.real**2 + each.imag**2, 1e-30)) / 2
        spread = jnp.sqrt((logs - (logs @ outputs)[:, None]) ** 2 @ outputs)
        tilt = jax.lax.stop_gradient(jnp.sqrt(2 * surprise) / (spread + 1e-9))
        weighted = jnp.where(outputs > 0, safe_log(outputs) + tilt[:, None] * logs, -jnp.inf)
        typical = (logsumexp(weighted, 1) + surprise) / tilt
        largest = logs.max(1, where=outputs > 0, initial=-jnp.inf)
        return jnp.exp(slots * jnp.minimum(typical, largest)).mean()

    moduli = over_frequencies(modulus, frequencies, rows.size + turns * len(outputs))
    ramps = jnp.array(SETTINGS.ramps)[:, None]
    series = (1 + ramps) / jnp.sqrt((1 + frequencies**2) * (1 + (ramps * frequencies) ** 2))
    kept = series @ (moduli * jnp.where(frequencies == 0, 1, 2)) / period
    missed = (1 + ramps[:, 0]) / (jnp.pi * ramps[:, 0] * frequencies[-1])
    return jnp.minimum((kept + missed).min(), 1)
