"""The unit battery as a timing channel, seen from pulse to pulse.

After a pulse the transmitter waits Z ≥ 0 slots for energy, then V = v(U, Z) ≥ 1 slots by choice.
The receiver sees only the gap T = V + Z. With m symbols to choose a pulse from, every mapping v and
every distribution of the symbol U give

    capacity  ≥  (I(U;T) + log m) / E[T]

(Tutuncuoglu, Ozel, Yener and Ulukus, arXiv 1408.6504).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._transmitter import MAX_SLOTS
from ehjax.channels._unit_battery import (
    power_of_two,
    require_unit_battery,
    sizing_q,
    slots_to_fade,
    zero_without_energy,
)
from ehjax.core._checks import (
    float_array,
    is_traced,
    known_value,
    probability_law,
    tolerance,
    whole_number,
    within_limit,
)
from ehjax.core._entropy import LN2, entropy_nats, mutual_information_nats, xlogx
from ehjax.core._geometric import MAX_HORIZON, still_empty
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._result import Result, bracket
from ehjax.timing._grid import just_below_one

MAX_TIMING_ENTRIES = 2**24

Mapping = Callable[[Any, Any], Any]
Integers = Int[ArrayLike, " n"] | Sequence[int]


@prefer_float64
def timing_law(
    channel: Channel, mapping: Mapping, inputs: int, horizon: int
) -> Float[Array, "*q u t"]:
    """The timing channel p(t | u) of a mapping, differentiable in q.

    Args:
        channel: The noiseless unit-battery channel.
        mapping: `mapping(u, z)`, the whole number of slots, at least 1, from the arrival of energy
            to the pulse. It takes two scalars, in plain Python or in `jax.numpy`.
        inputs: The number of symbols u = 0, 1, ….
        horizon: The longest gap kept.

    Returns:
        p(t | u) at `[u, t - 1]`. Every entry is exact, and a row lacks only P(T > horizon | u).

    Raises:
        ValueError: If a wait is not a whole number of at least 1. If the mapping depends on traced
            values the result is then NaN.
    """
    channel = require_unit_battery(channel, "timing_law", "simulate_battery")
    return _transitions(channel.q, _wait_table(mapping, inputs, horizon, channel.q.size))[..., :-1]


@prefer_float64
def timing_rate(
    channel: Channel,
    mapping: Mapping,
    p_u: Float[ArrayLike, " u"],
    *,
    longest_wait: int,
    tol: float | None = None,
    horizon: int | None = None,
) -> Result:
    """(I(U;T) + log₂ m) / E[T] for a mapping v(u, z), where m symbols can serve as a pulse.

    Differentiable in q and in `p_u`, for which a softmax is a feasible parametrisation.

    Args:
        channel: The noiseless unit-battery channel, with any alphabet.
        mapping: The wait `mapping(u, z)`, as for `timing_law`.
        p_u: The distribution of the symbol u = 0, 1, ….
        longest_wait: A bound on the mapping at every z. It is checked up to the horizon, and the
            lower end relies on it beyond, where unbounded waits could make E[T] infinite.
        tol: The bracket width wanted, in bits; by default 1e-9, or 1e-3 in float32.
        horizon: The longest gap told apart. The bracket covers the longer ones.

    Returns:
        An achievable rate. Its derivative in q is NaN at q = 0, where it depends on the far tail.
    """
    channel = require_unit_battery(channel, "timing_rate", "information_rate")
    p_u = probability_law(p_u, "p_u")
    longest_wait = whole_number(longest_wait, "longest_wait", 1, MAX_HORIZON)
    tol = attainable(1e-9) if tol is None else tolerance(tol)
    if horizon is None:
        level = tol / 100 if isinstance(tol, float) else 1e-11
        needed = longest_wait + slots_to_fade(sizing_q(channel), level)
        affordable = max(MAX_TIMING_ENTRIES // (p_u.size * channel.q.size), 1)
        horizon = min(power_of_two(needed, 64, MAX_HORIZON), affordable)
    waits = _wait_table(mapping, p_u.size, horizon, channel.q.size)
    known = known_value(waits)
    if known is not None and known.max() > longest_wait:
        u, z = np.unravel_index(known.argmax(), known.shape)
        raise ValueError(
            f"mapping({u}, {z}) is {known[u, z]:g}, more than longest_wait={longest_wait}"
        )
    return _rate(channel, waits, p_u, longest_wait, tol)


def modulo_mapping(frame: int) -> Mapping:
    """The mapping that pulses in the first charged slot of u, u + N, u + 2N, …, counted from 0.

    Symbols below the frame N give modulo encoding, and larger ones extended modulo encoding. No
    wait exceeds the larger of N and the number of symbols.
    """
    if not is_traced(frame):
        frame = whole_number(frame, "frame", 1, MAX_HORIZON)

    def wait(u: Int[ArrayLike, ""], z: Int[ArrayLike, ""]) -> Int[Array, ""]:
        early = jnp.subtract(u, z)
        return jnp.where(frame >= 1, jnp.where(early >= 0, early, early % frame) + 1, 0)

    return wait


def outputs_to_timings(
    outputs: Integers,
) -> tuple[Int[np.ndarray, " pulse"], Int[np.ndarray, " pulse"]]:
    """The gap that each non-zero output ends, and that output.

    Zeros after the last pulse are dropped. The length depends on the data, so this cannot be
    traced.
    """
    symbols = _concrete_numbers(outputs, "outputs", 0)
    slots = np.flatnonzero(symbols)
    return np.diff(slots, prepend=-1), symbols[slots]


def timings_to_outputs(
    timings: Integers, pulses: Integers | None = None
) -> Int[np.ndarray, " slot"]:
    """The outputs up to the last pulse: the inverse of `outputs_to_timings`.

    Args:
        timings: The gaps, each at least 1.
        pulses: The non-zero symbol that ends each gap; by default 1.
    """
    gaps = _concrete_numbers(timings, "timings", 1)
    symbols = np.ones_like(gaps) if pulses is None else _concrete_numbers(pulses, "pulses", 1)
    if symbols.shape != gaps.shape:
        raise ValueError(f"{gaps.size} timings need as many pulses, got {symbols.size}")
    within_limit((int(gaps.sum()),), MAX_SLOTS, "the outputs")
    outputs = np.zeros(gaps.sum(), int)
    outputs[gaps.cumsum() - 1] = symbols
    return outputs


def _wait_table(mapping: Mapping, inputs: int, horizon: int, grid: int) -> Float[Array, "u z"]:
    """v(u, z) for z < horizon, checked. It is concrete unless the mapping holds traced values."""
    inputs = whole_number(inputs, "inputs", 1, MAX_HORIZON)
    horizon = whole_number(horizon, "horizon", 1, MAX_HORIZON)
    within_limit((grid, inputs, horizon), MAX_TIMING_ENTRIES, "the table (q × inputs × horizon)")
    if not callable(mapping):
        raise ValueError(f"mapping must be a function of (u, z), got {type(mapping).__name__}")
    with jax.ensure_compile_time_eval():
        waits = float_array(_tabulate(mapping, inputs, horizon), "the mapping's waits")
    if waits.shape != (inputs, horizon):
        raise ValueError(f"mapping(u, z) must give one number, got shape {waits.shape[2:]}")
    known = known_value(waits)
    if known is None:
        return jnp.where(_is_whole(waits, 1, np.inf).all(), waits, jnp.nan)
    for u, z in np.argwhere(~_is_whole(known, 1, np.inf))[:1]:
        raise ValueError(
            f"mapping({u}, {z}) is {known[u, z]:g}, but a wait is a whole number of slots, at "
            "least 1: energy cannot be spent before it has arrived"
        )
    return waits


@jax.jit
@functools.partial(jnp.vectorize, signature="(),(u,z)->(u,t)")
def _transitions(q: Float[Array, ""], waits: Float[Array, "u z"]) -> Float[Array, "u z+1"]:
    """p(t | u) at [u, t − 1]. The last column holds all the gaps past the horizon."""
    inputs, horizon = waits.shape
    idle = q * still_empty(q, jnp.arange(horizon))
    columns = jnp.minimum(jnp.arange(horizon) + waits - 1, horizon).astype(int)
    rows = jnp.zeros((inputs, horizon + 1)).at[jnp.arange(inputs)[:, None], columns].add(idle)
    invalid = jnp.isnan(waits).any() | jnp.isnan(q)
    return rows.at[:, -1].add(still_empty(q, horizon)) * jnp.where(invalid, jnp.nan, 1)


def whole_numbers(values: Any, name: str, least: int, most: int = MAX_SLOTS) -> Int[Array, " n"]:
    """Check a sequence of symbols or gaps, which may be empty."""
    empty = np.shape(values) == (0,) if hasattr(values, "shape") else values in ([], ())
    array: Any = np.zeros(0) if empty else float_array(values, name)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one sequence, got shape {array.shape}")
    rule = f"{name} must be whole numbers from {least} to {most}"
    faulty = ~_is_whole(array, least, most)
    if is_traced(array):
        return eqx.error_if(jnp.asarray(values).astype(int), faulty.any(), rule)
    if faulty.any():
        raise ValueError(f"{rule}, got {array[faulty][0]:g}")
    return array.astype(int)


def _concrete_numbers(values: Any, name: str, least: int) -> Int[np.ndarray, " n"]:
    if is_traced(values):
        raise ValueError(f"{name} set the length of the result, so they cannot be traced")
    return np.asarray(whole_numbers(values, name, least))


def _is_whole(values: Any, least: float, most: float) -> Any:
    return (values >= least) & (values <= most) & (values < np.inf) & (values == values.round())


def _tabulate(mapping: Mapping, inputs: int, horizon: int) -> Any:
    """Only ever pass scalars: on arrays, code written for scalars can be silently wrong."""
    if isinstance(mapping(0, 0), jax.Array):
        over_both = jax.vmap(jax.vmap(mapping, (None, 0)), (0, None))
        try:
            return over_both(jnp.arange(inputs), jnp.arange(horizon))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            pass  # It branches in Python.
    return [[mapping(u, z) for z in range(horizon)] for u in range(inputs)]


@jax.jit
@jax.default_matmul_precision("highest")
def _rate(
    channel: EnergyHarvestingChannel,
    waits: Float[Array, "u z"],
    p_u: Float[Array, " u"],
    longest_wait: Array,
    tol: Array,
) -> Result:
    horizon = waits.shape[1]
    waits = jnp.where((waits <= longest_wait).all(), waits, jnp.nan)

    def evaluate(single: EnergyHarvestingChannel) -> Result:
        q, slots = just_below_one(single.q), jnp.arange(horizon)
        idle, unseen = q * still_empty(q, slots), still_empty(q, horizon)
        rows = _transitions(q, waits)

        # Merging the late gaps loses at most what is still unknown about U once a gap is late.
        information = mutual_information_nats(p_u, rows) + math.log(single.alphabet - 1)
        late = p_u * rows[:, -1]
        lost = entropy_nats(late) + xlogx(late.sum())
        time = (1 - q) / q + p_u @ waits @ idle
        return bracket(
            information / (time + unseen * longest_wait) / LN2,
            (information + lost) / (time + unseen) / LN2,
            quote="lower",
            tol=tol,
            params={"p_u": p_u},
            magnitude=math.log(horizon + 1) / (time + unseen),
            ceiling=math.log2(single.alphabet),
        )

    return over_q(lambda single: zero_without_energy(evaluate, single), channel)
