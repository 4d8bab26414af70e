"""The random-coding union bound of a memoryless channel, in nats.

Draw M codewords, and decode by a metric m(x, y) summed over the slots. The error is at most the
mean of min(1, (M − 1) P), where P is the chance that a rival scores as high as the word sent
(Polyanskiy, Poor and Verdú, 2010). Normalise m so that p(x) exp m(x, y) is a law on x, the
posterior. With S the score of the word sent, and Z that of a word drawn from the posterior,

    P = exp(−S) E[exp(S − Z); Z ≥ S].

The last factor is about 1 / √n. `_crowding` bounds it for all but the rarest outputs, which leaves
the function F of `_sums`. Every metric gives a true bound.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ehjax.channels._unit_battery import power_of_two
from ehjax.core._derivatives import with_slope_of
from ehjax.core._entropy import safe_log
from ehjax.packets._best_law import Letters, Rows, in_units_of_the_used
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

_RARE_OUTPUTS = 1e-3  # the share of the error probability that is spent on them
_RAMPS = (0.03, 0.1, 0.3)
_SPREADS_PER_PERIOD = 6
_MOST_CROWDING_WORK = 2**25
_COST_ROUNDING = 1e-12


class _Ensemble(NamedTuple):
    """Letters drawn from `law`, given an event. With `counts`, the event is that type."""

    law: Float[Array, " x"]
    chance: Scalar  # the logarithm of the event's
    counts: Float[Array, " x"] | None = None


def log_rivals(letters: Letters, law: Float[Array, " x"], slots: int, error: Scalar) -> Scalar:
    """log(M − 1) for a code that exists, with every codeword within the budget."""
    rows, overspent = letters
    if overspent is None:
        return _log_rivals(rows, _Ensemble(law, jnp.zeros(())), slots, error)
    # Independent letters serve a budget with room to spare, and one type serves a tight one.
    ensembles = _mostly_affordable(law, overspent, slots), _one_type(law, overspent, slots)
    free, typed = (_log_rivals(rows, one, slots, error) for one in ensembles)
    return jnp.where(free > typed, free, typed)


def _mostly_affordable(law: Array, overspent: Array, slots: int) -> _Ensemble:
    """The chance of an affordable word, by Cantelli's inequality."""
    overspent, _ = in_units_of_the_used(overspent, law > 0)
    room = jnp.maximum(-law @ overspent, 0)
    variance = law @ (overspent - law @ overspent) ** 2 / slots
    always = (overspent <= 0).all()
    chance = jnp.where(always, 1, room**2 / jnp.where(variance > 0, room**2 + variance, 1))
    return _Ensemble(law, jnp.where(chance > 0, safe_log(chance), -jnp.inf))


def _one_type(law: Array, overspent: Array, slots: int) -> _Ensemble:
    """The law, rounded towards the cheaper inputs. The counts keep the slope of the law."""
    order = jnp.argsort(overspent)
    ends = jnp.minimum(jnp.ceil(slots * (jnp.cumsum(law[order]) - _COST_ROUNDING)), slots)
    counts = jnp.zeros(len(law)).at[order].set(jnp.diff(ends, prepend=0))
    chance = gammaln(slots + 1) + (counts * safe_log(counts / slots) - gammaln(counts + 1)).sum()
    affordable = counts @ overspent <= _COST_ROUNDING * (counts @ jnp.abs(overspent))
    counts = with_slope_of(counts, jnp.where(counts > 0, slots * law, 0))
    return _Ensemble(counts / slots, jnp.where(affordable, chance, -jnp.inf), counts)


def _log_rivals(rows: Rows, ensemble: _Ensemble, slots: int, error: Scalar) -> Scalar:
    law, chance, counts = ensemble
    usable = jnp.isfinite(chance)
    chance = jnp.where(usable, chance, 0)
    # Conditioning raises a probability by at most 1 / chance, but the sums see a type exactly.
    allowed = error if counts is not None else error * jnp.exp(chance)
    rare, allowed = _RARE_OUTPUTS * allowed, (1 - _RARE_OUTPUTS) * allowed
    whole = jax.lax.stop_gradient(counts)
    fixed_rows, fixed_law, fixed_error = jax.lax.stop_gradient((rows, law, allowed))

    def log_moment(rows: Rows, law: Array, metric: Rows, tilt: Scalar) -> Scalar:
        each = log_moments(rows, metric, tilt)
        return slots * jnp.log(law @ jnp.exp(each)) if whole is None else whole @ each

    def gallager(tilt: Scalar) -> Scalar:
        metric = _metric(fixed_rows, fixed_law, 1 / (1 + tilt), jnp.zeros(len(law)))
        return log_moment(fixed_rows, fixed_law, metric, tilt)

    tilt = chernoff_tilt(gallager, fixed_error)
    centring = centring_tilt(tilt, fixed_error)
    offsets = jnp.zeros(len(law)) if whole is None else _offsets(fixed_rows, fixed_law, centring)
    metric = _metric(rows, law, 1 / (1 + centring), offsets)

    size = power_of_two(32 * slots, 2**12, 2**16)
    contour = contour_for(tilt, fixed_error, size)
    each = transforms(rows, metric, contour)
    if whole is None:
        shares = law * jnp.exp(log_moments(rows, metric, tilt))
        shape = slots * log_transform(each @ (shares / shares.sum()))
    else:
        shape = log_transform(each) @ whole
    table = tabulate(shape, lambda tilt: log_moment(rows, law, metric, tilt), contour, fixed_error)
    threshold = _last_within(table, allowed)
    if counts is not None and whole is not None:
        # What one more letter adds to the threshold. It gives the counts their slope.
        means = (rows * metric).sum(1)
        worth = means - centring / 2 * (rows * (metric - means[:, None]) ** 2).sum(1)
        threshold += (counts - whole) @ worth
    crowding = _crowding(rows, law, metric, slots, rare, size, counts is not None)
    return jnp.where(usable, threshold - jnp.log(crowding) + chance, -jnp.inf)


def _metric(rows: Rows, law: Array, power: Scalar, offsets: Array) -> Rows:
    """Normalised. It is 0 where it plays no part; an impossible pair really scores −∞."""
    possible = (rows > 0) & (law > 0)[:, None]
    scores = power * safe_log(rows) + offsets[:, None]
    totals = law @ jnp.where(possible, jnp.exp(scores), 0)
    return jnp.where(possible, scores - safe_log(totals), 0)


def _offsets(rows: Rows, law: Array, tilt: Scalar) -> Float[Array, " x"]:
    """They leave the order of words of one type alone, and make that type typical of rivals."""
    tilt = tilt / (1 + tilt)
    return -log_moments(rows, densities(rows, tilted_outputs(rows, law, tilt)), tilt)


def _last_within(table: Table, allowed: Scalar) -> Scalar:
    """The largest γ at which F is proved to be at most `allowed`, with its slope; −∞ if none is."""
    thresholds, _, upper = table
    place = jnp.where(upper[:-1] <= allowed, jnp.arange(len(upper) - 1), 0).max()
    # F grows no faster than exp(γ). It can fall far more slowly, so there is no going back.
    room = jnp.log(allowed / upper[place])
    growth = jnp.log(upper[place + 1] / upper[place]) / (thresholds[1] - thresholds[0])
    found = with_slope_of(thresholds[place] + room, room / jax.lax.stop_gradient(growth))
    return jnp.where(room < 0, -jnp.inf, found)


def _crowding(
    rows: Rows, law: Array, metric: Rows, slots: int, rare: Scalar, size: int, typed: bool
) -> Scalar:
    """A bound on E[exp(S − Z); Z ≥ S] for every S, which fails for a share `rare` of the outputs.

    Give the step at Z = S a ramp exp((Z − S) / b), and sum the moduli of its Fourier series. If a
    rival must be of one type, a second frequency counts the likeliest input. The transform of Z is
    a product over the outputs, so at each frequency Chernoff's inequality bounds its modulus.
    """
    posterior = jnp.where(rows > 0, law[:, None] * jnp.exp(metric), 0)
    outputs = law @ rows
    variances = (posterior * (metric - (posterior * metric).sum(0)) ** 2).sum(0)
    period = _SPREADS_PER_PERIOD * jnp.sqrt(1 + slots * jax.lax.stop_gradient(outputs @ variances))
    frequencies = 2 * jnp.pi / period * jnp.arange(size)
    affordable = _MOST_CROWDING_WORK / size / len(outputs)
    turns = power_of_two(min(2 * math.sqrt(slots), affordable), 1, 256) if typed else 1
    counted = (jnp.arange(len(law)) == law.argmax())[:, None]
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
    ramps = jnp.array(_RAMPS)[:, None]
    series = (1 + ramps) / jnp.sqrt((1 + frequencies**2) * (1 + (ramps * frequencies) ** 2))
    kept = series @ (moduli * jnp.where(frequencies == 0, 1, 2)) / period
    missed = (1 + ramps[:, 0]) / (jnp.pi * ramps[:, 0] * frequencies[-1])
    return jnp.minimum((kept + missed).min(), 1)
