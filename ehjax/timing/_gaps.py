"""The unit battery seen from pulse to pulse.

After a pulse the transmitter waits Z ≥ 0 slots for energy, then V = v(U, Z) ≥ 1 slots by choice.
The receiver sees only the gap T = V + Z.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.channels._batching import Channel
from ehjax.channels._transmitter import MAX_SLOTS
from ehjax.channels._unit_battery import require_unit_battery
from ehjax.core._checks import float_array, is_traced, known_value, whole_number, within_limit
from ehjax.core._geometric import MAX_HORIZON, still_empty
from ehjax.core._precision import prefer_float64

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
        `law[u, t - 1]` = p(t | u). Every entry is exact, and a row lacks only P(T > horizon | u).

    Raises:
        ValueError: If a wait is not a whole number of at least 1. If the mapping depends on traced
            values the law is then NaN.
    """
    channel = require_unit_battery(channel, "timing_law", "simulate_battery")
    return _law(channel.q, wait_table(mapping, inputs, horizon, channel.q.size))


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


def wait_table(mapping: Mapping, inputs: int, horizon: int, grid: int) -> Float[Array, "u z"]:
    """v(u, z) for z < horizon, checked. It is concrete unless the mapping holds traced values."""
    inputs = whole_number(inputs, "inputs", 1, MAX_HORIZON)
    horizon = whole_number(horizon, "horizon", 1, MAX_HORIZON)
    within_limit((grid, inputs, horizon), MAX_TIMING_ENTRIES, "the law (q × inputs × horizon)")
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


def gap_law(waits: Float[Array, "u z"], idle: Float[Array, " z"]) -> Float[Array, "u t+1"]:
    """Carry the law of Z to that of T. The last column holds the gaps past the horizon."""
    inputs, horizon = waits.shape
    columns = jnp.minimum(jnp.arange(horizon) + waits - 1, horizon).astype(int)
    law = jnp.zeros((inputs, horizon + 1)).at[jnp.arange(inputs)[:, None], columns].add(idle)
    return law * jnp.where(jnp.isnan(waits).any() | jnp.isnan(idle).any(), jnp.nan, 1)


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
def _law(q: Float[Array, "*q"], waits: Float[Array, "u z"]) -> Float[Array, "*q u t"]:
    def at(q: Array) -> Array:
        return gap_law(waits, q * still_empty(q, jnp.arange(waits.shape[1])))[:, :-1]

    return jnp.vectorize(at, signature="()->(u,t)")(q)
