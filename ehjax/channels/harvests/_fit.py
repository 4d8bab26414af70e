"""Maximum-likelihood fit of a harvest process to a trace, on the host.

Hidden modes of a harvest, by expectation-maximisation (Baum, Petrie, Soules and Weiss, 1970).

With a period, the law of a harvest depends on the mode and on the phase of its slot, and the modes
move alike in every phase. Each stretch of a trace begins in any mode with equal chance.
"""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels._strategies import MAX_BATTERY, MAX_MODES
from ehjax.channels.harvests._readings import is_pandas, readings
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


class FitReport(NamedTuple):
    log_likelihood: float  # in bits
    bic: float


def fit_harvests(
    trace: Any, modes: int, period: int | None, unit: Any
) -> tuple[Any, Any, FitReport]:
    """The arguments of the fitted `HarvestProcess`, and how well it fits."""
    modes = whole_number(modes, "modes", 1, MAX_MODES)
    period = 1 if period is None else whole_number(period, "period", 1, MAX_MODES)
    within_limit((period, modes), MAX_MODES, "the list of modes (period × modes)")
    observations = _observations(trace, period, _checked_unit(unit))
    harvests, phases = (
        observations.harvests[observations.seen],
        observations.phases[observations.seen],
    )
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
        units, moves, nats = (
            shares[:, None],
            np.ones((1, 1)),
            np.log(shares[phases, harvests]).sum(),
        )
    else:
        slots = len(observations.seen)
        within_limit((slots, modes), MAX_HIDDEN_ENTRIES, "the fit (slots × modes)")
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            units, moves, nats = hidden_modes(observations, shares, modes)
    parameters = period * modes * (sizes - 1) + modes * (modes - 1)
    bic = parameters * math.log(len(harvests)) - 2 * nats
    report = FitReport(float(nats / math.log(2)), float(bic))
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


def _observations(trace: Any, period: int, unit: float) -> Observations:
    is_list = isinstance(trace, list | tuple)
    if any(map(is_traced, jax.tree.leaves(trace[:1]) if is_list else [trace])):
        raise ValueError("the trace sets array shapes, so fit it outside jit, vmap and grad")
    several = is_list and len(trace) > 0 and all(size_of(part) for part in trace)
    parts = trace if several else [trace]
    within_limit((sum(math.prod(size_of(part)) for part in parts),), MAX_TRACE, "the trace")
    names = [f"stretch {n}" for n in range(len(parts))] if several else ["the trace"]
    stretches = [_stretch(part, name, unit) for part, name in zip(parts, names, strict=True)]
    amounts = np.concatenate(stretches)
    starts = _starting_slots(parts) if period > 1 else [0] * len(parts)
    slots = [np.arange(len(stretch)) for stretch in stretches]
    return Observations(
        harvests=_carried(np.nan_to_num(amounts)),
        phases=np.concatenate([own + start for own, start in zip(slots, starts, strict=True)])
        % period,
        seen=~np.isnan(amounts),
        begins=np.concatenate(slots) == 0,
    )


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


def _starting_slots(parts: Any) -> list[int]:
    """Where each stretch starts, counted from the first, if all have times; otherwise 0."""
    if len(parts) > 1 and all(map(is_pandas, parts)):
        from ehjax.channels.harvests._times import elapsed_seconds, index_times, usual_step

        times = [index_times(part.index, "a stretch") for part in parts]
        if all(own is not None for own in times):
            step = usual_step(elapsed_seconds(max(times, key=len)))
            return [round((own[0] - times[0][0]).total_seconds() / step) for own in times]
    return [0] * len(parts)


def _carried(amounts: Float[np.ndarray, " slot"]) -> Int[np.ndarray, " slot"]:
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


_STARTS = 6
_TRIAL_ROUNDS, _MOST_ROUNDS = 30, 2000
# A round that gains less log-likelihood than this, in nats, ends the search.
_SETTLED = 1e-4
_LEAST_TRANSITION = 1e-12


class _Fit(NamedTuple):
    units: Float[Array, "phase mode k"]
    transitions: Float[Array, "mode mode"]


def hidden_modes(
    trace: Observations, shares: Float[np.ndarray, "phase k"], modes: int
) -> tuple[Float[np.ndarray, "phase mode k"], Float[np.ndarray, "mode mode"], float]:
    """The laws, the transitions and their log-likelihood in nats.

    Several starts are tried briefly, and the likeliest is followed to its maximum.
    """
    starts = (_start(shares, modes, attempt) for attempt in range(_STARTS))
    trials = [_climb(start, trace, _TRIAL_ROUNDS) for start in starts]
    likeliest = max(trials, key=lambda trial: float(trial[1]))[0]
    fit, _, gain = _climb(likeliest, trace, _MOST_ROUNDS)
    if gain > _SETTLED:
        warnings.warn(
            f"the fit was still improving after {_MOST_ROUNDS} rounds; the trace may not tell "
            f"{modes} modes apart",
            stacklevel=4,
        )
    nats = _climb(fit, trace, 1)[1]
    return np.asarray(fit.units), np.asarray(fit.transitions), float(nats)


def _start(shares: Float[np.ndarray, "phase k"], modes: int, attempt: int) -> _Fit:
    """First persistent modes that lean to small and to large harvests, then random ones."""
    random = np.random.default_rng(attempt)
    if attempt == 0:
        ranks = np.cumsum(shares, 1) - shares / 2
        leaning = np.exp(np.linspace(-3, 3, modes)[:, None] * ranks[:, None])
    else:
        leaning = random.exponential(size=(modes, shares.shape[1]))
    units = shares[:, None] * leaning
    staying = 0.0 if attempt % 2 else 0.8
    moves = staying * np.eye(modes) + (1 - staying) * random.dirichlet(np.ones(modes), modes)
    return _Fit(jnp.asarray(units / units.sum(-1, keepdims=True)), jnp.asarray(moves))


@jax.jit
def _climb(start: _Fit, trace: Observations, rounds: int) -> tuple[_Fit, Array, Array]:
    """The fit after at most so many rounds, the log-likelihood before the last, and its gain."""

    def improve(carry: tuple[_Fit, Array, Array, Array]) -> tuple[_Fit, Array, Array, Array]:
        fit, before, _, done = carry
        fit, nats = _baum_welch_round(fit, trace)
        return fit, nats, nats - before, done + 1

    return jax.lax.while_loop(
        lambda carry: (carry[2] > _SETTLED) & (carry[3] < rounds),
        improve,
        (start, jnp.asarray(-jnp.inf, float), jnp.asarray(jnp.inf, float), jnp.asarray(0)),
    )[:3]


def _baum_welch_round(fit: _Fit, trace: Observations) -> tuple[_Fit, Array]:
    """Replace each law by its expected counts. Also gives the log-likelihood before the round."""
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
    chances = joints.sum(1, keepdims=True)
    beliefs, scaled = joints / chances, likelihoods / chances
    futures = jax.lax.scan(backward, jnp.ones(modes), (scaled, begins), reverse=True)[1]
    moves = fit.transitions * (beliefs[:-1].T @ (scaled * futures * ~begins[:, None])[1:])
    weights = beliefs * futures * observed[:, None]
    seen = jnp.zeros_like(fit.units).at[phases, :, harvests].add(weights)
    # A mode that no slot needs keeps its law, and no mode becomes a trap.
    seen = jnp.where(seen.sum(-1, keepdims=True) > 0, seen, fit.units)
    moves += _LEAST_TRANSITION
    improved = _Fit(seen / seen.sum(-1, keepdims=True), moves / moves.sum(1, keepdims=True))
    return improved, jnp.log(chances).sum()
