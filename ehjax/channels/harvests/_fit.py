"""The maximum-likelihood fit of a harvest process to a trace.

The trace is rounded to whole units. With one mode, the fit is the histogram of each phase. With
more, it is a hidden Markov model whose emissions depend on the phase and whose transitions do not,
and each stretch begins in a uniformly random mode. The Baum–Welch algorithm finds a local maximum
of its likelihood (Baum, Petrie, Soules and Weiss, 1970).
"""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels._strategies import MAX_BATTERY, MAX_MODES
from ehjax.channels.harvests._readings import Clock, clock_of, is_pandas, readings, slots_between
from ehjax.core._checks import (
    all_digits,
    finite_reals,
    is_traced,
    size_of,
    whole_number,
    within_limit,
)

MAX_TRACE = 10**8
MAX_HIDDEN_ENTRIES = 2**24

# A larger change of the energy by rounding, as a share of it, gets a warning.
_NOTICEABLE = 0.01
_GAPS = "they are taken as unobserved, so fill them with 0 if they harvest nothing, as nights do"


class BaumWelchSettings(NamedTuple):
    starts: int = 6  # initial guesses, of which only the likeliest is followed to its maximum
    trial_rounds: int = 30  # run from each guess before they are compared
    most_rounds: int = 2000
    least_gain: float = 1e-4  # a round that gains less log-likelihood, in nats, is the last
    least_count: float = 1e-12  # added to each transition's count, so that no mode is absorbing


class FitReport(NamedTuple):
    log_likelihood: float  # in bits
    bic: float
    clock: Clock | None  # of the first slot, which is in phase 0


def fit_harvests(
    trace: Any, modes: int, period: int | None, unit: Any
) -> tuple[Any, Any, FitReport]:
    """The arguments of the fitted `HarvestProcess`, and how well it fits."""
    modes = whole_number(modes, "modes", 1, MAX_MODES)
    period = 1 if period is None else whole_number(period, "period", 1, MAX_MODES)
    within_limit((period, modes), MAX_MODES, "the list of modes (period × modes)")
    observations, clock = _observations(trace, period, _checked_unit(unit))
    harvests = observations.harvests[observations.seen]
    phases = observations.phases[observations.seen]
    if len(observations.seen) < period * modes or len(harvests) < modes:
        raise ValueError(
            f"the trace has {len(harvests)} observed slots, too few to fit {period * modes} modes"
        )
    sizes = int(max(harvests.max(), 1)) + 1
    counts = np.bincount(phases * sizes + harvests, minlength=period * sizes).reshape(period, sizes)
    if (unseen := counts.sum(1) == 0).any():
        warnings.warn(
            f"{unseen.sum()} of the {period} phases were never observed, the first being "
            f"{unseen.argmax()}; they are fitted as harvesting nothing",
            stacklevel=3,
        )
        counts[unseen, 0] = 1
    shares = counts / counts.sum(1, keepdims=True)
    if modes == 1:
        units, moves = shares[:, None], np.ones((1, 1))
        nats = np.log(shares[phases, harvests]).sum()
    else:
        slots = len(observations.seen)
        within_limit((slots, modes), MAX_HIDDEN_ENTRIES, "the fit (slots × modes)")
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            units, moves, nats = _baum_welch(observations, shares, modes, BaumWelchSettings())
    parameters = period * modes * (sizes - 1) + modes * (modes - 1)
    bic = parameters * math.log(len(harvests)) - 2 * nats
    report = FitReport(float(nats / math.log(2)), float(bic), clock)
    if period * modes == 1:
        return shares[0], None, report
    order = np.argsort(units.mean(0) @ np.arange(sizes), kind="stable")
    cycle = np.roll(np.eye(period), 1, axis=1)
    return units[:, order].reshape(-1, sizes), np.kron(cycle, moves[np.ix_(order, order)]), report


def _checked_unit(unit: Any) -> float:
    if is_traced(unit) or np.ndim(unit):
        raise ValueError("unit must be one number, outside jit, vmap and grad")
    return float(finite_reals(unit, "unit", positive=True))


class Observations(NamedTuple):
    harvests: Int[np.ndarray, " slot"]  # 0 in a gap
    phases: Int[np.ndarray, " slot"]
    seen: Bool[np.ndarray, " slot"]
    begins: Bool[np.ndarray, " slot"]  # a new stretch


def _observations(trace: Any, period: int, unit: float) -> tuple[Observations, Clock | None]:
    is_list = isinstance(trace, list | tuple)
    if any(map(is_traced, jax.tree.leaves(trace[:1]) if is_list else [trace])):
        raise ValueError("the trace sets array shapes, so fit it outside jit, vmap and grad")
    several = is_list and len(trace) > 0 and all(size_of(part) for part in trace)
    parts = trace if several else [trace]
    within_limit((sum(math.prod(size_of(part)) for part in parts),), MAX_TRACE, "the trace")
    names = [f"stretch {n}" for n in range(len(parts))] if several else ["the trace"]
    stretches = [_stretch(part, name, unit) for part, name in zip(parts, names, strict=True)]
    amounts = np.concatenate(stretches)
    clocks = [clock for part in parts if period > 1 and (clock := clock_of(part))]
    origin, starts = None, [0] * len(parts)
    if len(clocks) == len(parts):
        # The longest stretch tells the length of a slot best.
        origin = Clock(clocks[0].start, clocks[np.argmax(list(map(len, stretches)))].seconds)
        starts = [slots_between(origin, clock) for clock in clocks]
    slots = [np.arange(len(stretch)) for stretch in stretches]
    phases = np.concatenate([own + start for own, start in zip(slots, starts, strict=True)])
    harvests, begins = _whole_units(np.nan_to_num(amounts)), np.concatenate(slots) == 0
    return Observations(harvests, phases % period, ~np.isnan(amounts), begins), origin


def _stretch(part: Any, name: str, unit: float) -> Float[np.ndarray, " slot"]:
    """One unbroken stretch of time, in units."""
    values = readings(part, name, _GAPS, any_direction=True)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    if values.ndim != 1 or values.size == 0:
        raise ValueError(
            f"{name} must be a flat sequence with one harvest for each slot, or a list of such "
            f"stretches, got {type(part).__name__} of shape {values.shape}"
        )
    faults = {
        "negative; a harvest is at least 0": values < 0,
        f"past the limit of {MAX_BATTERY} units; pass a larger unit": values > MAX_BATTERY * unit,
    }
    for position in np.flatnonzero(np.any(list(faults.values()), axis=0))[:1]:
        cause = next(cause for cause, where in faults.items() if where[position])
        is_indexed = is_pandas(part) and len(part) == len(values)
        label = f" (index {part.index[position]})" if is_indexed else ""
        raise ValueError(
            f"{name} holds {all_digits(values[position])} at position {position}{label}, which is "
            f"{cause}"
        )
    return values / unit


def _whole_units(amounts: Float[np.ndarray, " slot"]) -> Int[np.ndarray, " slot"]:
    """Whole units whose running total is the nearest to that of the amounts."""
    # Only the fractions are added up, so that rounding never moves a whole harvest.
    fractions, wholes = np.modf(amounts)
    harvests = wholes + np.diff(np.floor(np.cumsum(fractions) + 0.5), prepend=0)
    if abs(harvests.sum() - amounts.sum()) > _NOTICEABLE * amounts.sum():
        warnings.warn(
            f"the trace brings only {amounts.sum():.3g} units in all, which are fitted as "
            f"{harvests.sum():.0f}; pass a smaller unit",
            stacklevel=5,
        )
    return np.minimum(harvests, MAX_BATTERY).astype(int)


class _Fit(NamedTuple):
    units: Float[Array, "phase mode k"]
    transitions: Float[Array, "mode mode"]


def _baum_welch(
    trace: Observations,
    shares: Float[np.ndarray, "phase k"],
    modes: int,
    settings: BaumWelchSettings,
) -> tuple[Float[np.ndarray, "phase mode k"], Float[np.ndarray, "mode mode"], float]:
    """The emissions, the transitions and their log-likelihood in nats."""
    starts = (_start(shares, modes, attempt) for attempt in range(settings.starts))
    trials = [_iterate(start, trace, settings.trial_rounds, settings) for start in starts]
    likeliest = max(trials, key=lambda trial: float(trial[1]))[0]
    fit, _, gain = _iterate(likeliest, trace, settings.most_rounds, settings)
    if gain > settings.least_gain:
        warnings.warn(
            f"the fit was still improving after {settings.most_rounds} rounds; the trace may not "
            f"tell {modes} modes apart",
            stacklevel=4,
        )
    nats = _iterate(fit, trace, 1, settings)[1]
    return np.asarray(fit.units), np.asarray(fit.transitions), float(nats)


def _start(shares: Float[np.ndarray, "phase k"], modes: int, attempt: int) -> _Fit:
    """An initial guess: the histograms tilted from small to large harvests, or else at random."""
    random = np.random.default_rng(attempt)
    if attempt == 0:
        ranks = np.cumsum(shares, 1) - shares / 2
        tilt = np.exp(np.linspace(-3, 3, modes)[:, None] * ranks[:, None])
    else:
        tilt = random.exponential(size=(modes, shares.shape[1]))
    units = shares[:, None] * tilt
    staying = 0.0 if attempt % 2 else 0.8
    moves = staying * np.eye(modes) + (1 - staying) * random.dirichlet(np.ones(modes), modes)
    return _Fit(jnp.asarray(units / units.sum(-1, keepdims=True)), jnp.asarray(moves))


@jax.jit
def _iterate(
    start: _Fit, trace: Observations, rounds: int, settings: BaumWelchSettings
) -> tuple[_Fit, Array, Array]:
    """The fit after at most so many rounds, the log-likelihood before the last, and its gain."""

    def improve(carry: tuple[_Fit, Array, Array, Array]) -> tuple[_Fit, Array, Array, Array]:
        fit, before, _, done = carry
        fit, nats = _round(fit, trace, settings.least_count)
        return fit, nats, nats - before, done + 1

    return jax.lax.while_loop(
        lambda carry: (carry[2] > settings.least_gain) & (carry[3] < rounds),
        improve,
        (start, jnp.asarray(-jnp.inf, float), jnp.asarray(jnp.inf, float), jnp.asarray(0)),
    )[:3]


def _round(fit: _Fit, trace: Observations, least_count: float) -> tuple[_Fit, Array]:
    """One forward–backward pass and re-estimation, and the log-likelihood before it."""
    harvests, phases, observed, begins = map(jnp.asarray, trace)
    likelihoods = jnp.where(observed[:, None], fit.units[phases, :, harvests], 1)
    modes = len(fit.transitions)
    uniform = jnp.full(modes, 1 / modes)

    def forward(belief: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        likelihood, begin = slot
        before = jnp.where(begin, uniform, belief)
        joint = (before[:, None] * fit.transitions).sum(0) * likelihood
        return joint / joint.sum(), joint

    def backward(future: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        likelihood, begin = slot
        return jnp.where(begin, 1, (fit.transitions * likelihood * future).sum(1)), future

    joints = jax.lax.scan(forward, uniform, (likelihoods, begins))[1]
    normalisers = joints.sum(1, keepdims=True)
    beliefs, scaled = joints / normalisers, likelihoods / normalisers
    futures = jax.lax.scan(backward, jnp.ones(modes), (scaled, begins), reverse=True)[1]
    moves = fit.transitions * (beliefs[:-1].T @ (scaled * futures * ~begins[:, None])[1:])
    weights = beliefs * futures * observed[:, None]
    seen = jnp.zeros_like(fit.units).at[phases, :, harvests].add(weights)
    # A mode that explains no slot keeps its emissions.
    seen = jnp.where(seen.sum(-1, keepdims=True) > 0, seen, fit.units)
    moves += least_count
    improved = _Fit(seen / seen.sum(-1, keepdims=True), moves / moves.sum(1, keepdims=True))
    return improved, jnp.log(normalisers).sum()
