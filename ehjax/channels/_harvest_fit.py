"""Maximum-likelihood fit of a harvest process to a trace, on the host.

Hidden modes are fitted by expectation-maximisation (Baum, Petrie, Soules and Weiss, 1970). With a
period, the law of a harvest depends on the mode and on the phase of its slot, and the modes move
alike in every phase.
"""

import numbers
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.channels._strategies import MAX_BATTERY, MAX_MODES
from ehjax.core._checks import is_traced, size_of, whole_number, within_limit

MAX_TRACE = 10**8
MAX_HIDDEN_ENTRIES = 2**24

_STARTS = 6
_TRIAL_ROUNDS, _MOST_ROUNDS = 30, 2000
# A round that gains less log-likelihood than this, in nats, ends the search.
_SETTLED = 1e-4
_LEAST_TRANSITION = 1e-12


class _Fit(NamedTuple):
    units: Float[Array, "phase mode k"]
    transitions: Float[Array, "mode mode"]


def fit_harvests(trace: Any, modes: int, period: int | None) -> tuple[Any, Any]:
    """The arguments of the fitted `HarvestProcess`."""
    modes = whole_number(modes, "modes", 1, MAX_MODES)
    period = 1 if period is None else whole_number(period, "period", 1, MAX_MODES)
    within_limit((period, modes), MAX_MODES, "the list of modes (period × modes)")
    harvests = _whole_units(trace)
    if len(harvests) < period * modes:
        raise ValueError(
            f"the trace has {len(harvests)} slots, too few to fit {period * modes} modes"
        )
    phases = np.arange(len(harvests)) % period
    sizes = max(harvests.max(), 1) + 1
    counts = np.bincount(phases * sizes + harvests, minlength=period * sizes).reshape(period, sizes)
    shares = counts / counts.sum(1, keepdims=True)
    cycle = np.roll(np.eye(period), 1, axis=1)
    if modes == 1:
        return (shares[0], None) if period == 1 else (shares, cycle)
    within_limit((len(harvests), modes), MAX_HIDDEN_ENTRIES, "the fit (slots × modes)")
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        units, transitions = map(np.asarray, _hidden_modes(harvests, phases, shares, modes))
    order = np.argsort(units.mean(0) @ np.arange(sizes), kind="stable")
    return units[:, order].reshape(-1, sizes), np.kron(cycle, transitions[np.ix_(order, order)])


def _whole_units(trace: Any) -> Int[np.ndarray, " slot"]:
    if any(map(is_traced, trace[:1] if isinstance(trace, list | tuple) else [trace])):
        raise ValueError("the trace sets array shapes, so fit it outside jit, vmap and grad")
    index = getattr(trace, "index", None) if hasattr(trace, "iloc") else None
    within_limit(size_of(trace), MAX_TRACE, "the trace")
    try:
        values = np.asarray(trace)
    except ValueError:
        values = np.asarray(trace, dtype=object)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(
            f"the trace must be a flat sequence with one harvest for each slot, got "
            f"{type(trace).__name__} of shape {values.shape}"
        )
    if values.dtype.kind in "biuf":
        entries, amounts = values, values.astype(float)
    else:
        entries = np.asarray(trace, dtype=object)
        amounts = np.array([x if isinstance(x, numbers.Real) else np.nan for x in entries], float)
    if np.ma.isMaskedArray(trace):
        entries = amounts = np.where(np.ma.getmaskarray(trace), np.nan, amounts)
    faults = {
        "a gap or not a number; fill it, or fit an unbroken stretch": np.isnan(amounts),
        "negative; a harvest is at least 0": amounts < 0,
        f"past the limit of {MAX_BATTERY}; measure energy in larger units": amounts > MAX_BATTERY,
        "not a whole number; divide by the energy of one unit and round": (
            amounts != np.floor(amounts)
        ),
    }
    for position in np.flatnonzero(np.any(list(faults.values()), axis=0))[:1]:
        cause = next(cause for cause, where in faults.items() if where[position])
        label = "" if index is None else f" (index {index[position]})"
        entry = entries[position]
        shown = f"the text {str(entry)!r}" if isinstance(entry, str) else entry
        raise ValueError(f"the trace holds {shown} at position {position}{label}, which is {cause}")
    if index is not None and index.dtype.kind in "Mm":
        _refuse_missing_times(index)
    elif index is not None and hasattr(index, "to_timestamp"):
        _refuse_missing_times(index.to_timestamp())
    return amounts.astype(int)


def _refuse_missing_times(index: Any) -> None:
    """A Series indexed by time has a gap wherever a row is missing."""
    # Months and local days are regular, though their lengths differ.
    if len(index) < 3 or index.inferred_freq is not None:
        return
    steps = np.diff(index.values).astype(np.int64)
    usual = np.median(steps)
    for position in np.flatnonzero((steps <= 0) | (steps > 1.5 * usual))[:1] + 1:
        raise ValueError(
            f"the trace has a gap or is out of order at position {position}: its index goes from "
            f"{index[position - 1]} to {index[position]}; resample it to equal slots"
        )


def _hidden_modes(harvests: np.ndarray, phases: np.ndarray, shares: np.ndarray, modes: int) -> _Fit:
    """Try several starts briefly, and follow the likeliest to its maximum."""
    starts = (_start(shares, modes, attempt) for attempt in range(_STARTS))
    trials = [_climb(start, harvests, phases, _TRIAL_ROUNDS) for start in starts]
    likeliest = max(trials, key=lambda trial: float(trial[1]))[0]
    fit, _, gain = _climb(likeliest, harvests, phases, _MOST_ROUNDS)
    if gain > _SETTLED:
        warnings.warn(
            f"the fit was still improving after {_MOST_ROUNDS} rounds; the trace may not tell "
            f"{modes} modes apart",
            stacklevel=4,
        )
    return fit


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
def _climb(start: _Fit, harvests: Array, phases: Array, rounds: int) -> tuple[_Fit, Array, Array]:
    """The fit after at most so many rounds, its log-likelihood and the last round's gain."""

    def improve(carry: tuple[_Fit, Array, Array, Array]) -> tuple[_Fit, Array, Array, Array]:
        fit, before, _, done = carry
        fit, nats = _baum_welch_round(fit, harvests, phases)
        return fit, nats, nats - before, done + 1

    return jax.lax.while_loop(
        lambda carry: (carry[2] > _SETTLED) & (carry[3] < rounds),
        improve,
        (start, jnp.asarray(-jnp.inf, float), jnp.asarray(jnp.inf, float), jnp.asarray(0)),
    )[:3]


def _baum_welch_round(fit: _Fit, harvests: Array, phases: Array) -> tuple[_Fit, Array]:
    """Replace each law by its expected counts. Also gives the log-likelihood before the round."""
    likelihoods = fit.units[phases, :, harvests]
    modes = len(fit.transitions)

    def forward(belief: Array, likelihood: Array) -> tuple[Array, Array]:
        joint = (belief[:, None] * fit.transitions).sum(0) * likelihood
        return joint / joint.sum(), joint

    def backward(future: Array, likelihood: Array) -> tuple[Array, Array]:
        return (fit.transitions * likelihood * future).sum(1), future

    joints = jax.lax.scan(forward, jnp.full(modes, 1 / modes), likelihoods)[1]
    chances = joints.sum(1, keepdims=True)
    beliefs, scaled = joints / chances, likelihoods / chances
    futures = jax.lax.scan(backward, jnp.ones(modes), scaled, reverse=True)[1]
    moves = fit.transitions * (beliefs[:-1].T @ (scaled * futures)[1:])
    seen = jnp.zeros_like(fit.units).at[phases, :, harvests].add(beliefs * futures)
    # A mode that no slot needs keeps its law, and no mode becomes a trap.
    seen = jnp.where(seen.sum(-1, keepdims=True) > 0, seen, fit.units)
    moves += _LEAST_TRANSITION
    improved = _Fit(seen / seen.sum(-1, keepdims=True), moves / moves.sum(1, keepdims=True))
    return improved, jnp.log(chances).sum()
