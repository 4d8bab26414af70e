"""Measured harvests in any usual container: their values, with NaN in the gaps, and their clock.

pandas is loaded only for a container of its own.
"""

import numbers
import warnings
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class Clock(NamedTuple):
    """When the first slot of a trace is, and how long each lasts."""

    start: datetime
    seconds: float


def readings(
    trace: Any, name: str, gaps: str, *, any_direction: bool = False
) -> Float[np.ndarray, "..."]:
    """The values of a trace. A row that is missing from a pandas time index becomes a gap.

    A warning then says what is done with the `gaps`.
    """
    if not is_pandas(trace):
        return _floats(trace, name, None)
    from ehjax.channels.harvests._times import slots_of_index, spread

    series = _only_column(trace, name)
    values = _floats(series, name, series.index)
    try:
        slots = slots_of_index(series.index, name, any_direction)
    except ValueError as error:
        # Text may be mere labels, such as the date of each hour.
        if series.index.dtype.kind in "Mm" or hasattr(series.index, "to_timestamp"):
            raise
        warnings.warn(f"{error}. Its rows are taken as they come, without gaps", stacklevel=2)
        slots = None
    if slots is None:
        return values
    if missing := slots[-1] + 1 - len(slots):
        first = series.index[np.argmax(np.diff(slots) > 1)]
        warnings.warn(
            f"the index of {name} has gaps of {missing:,} slots in all, the first after {first}; "
            + gaps,
            stacklevel=2,
        )
    return spread(values, slots)


def clock_of(trace: Any) -> Clock | None:
    """That of a pandas time index, or of what `read_trace` returns."""
    if not is_pandas(trace):
        start, seconds = getattr(trace, "start", None), getattr(trace, "seconds", None)
        return Clock(start, seconds) if start and seconds else None
    from ehjax.channels.harvests._times import elapsed_seconds, index_times, usual_step

    try:
        times = index_times(trace.index, "the trace")
    except ValueError:  # mere labels, of which `readings` warns
        return None
    if times is None or times.hasnans or not (np.diff(elapsed := elapsed_seconds(times)) > 0).all():
        return None
    return Clock(times[0].to_pydatetime(warn=False), usual_step(elapsed))


def slots_between(origin: Clock, other: Clock) -> int:
    """Two starts are compared as instants if both name a time zone, and otherwise as written."""
    starts = [origin.start, other.start]
    if not all(start.tzinfo for start in starts):
        starts = [start.replace(tzinfo=UTC) for start in starts]
    return round((starts[1].timestamp() - starts[0].timestamp()) / origin.seconds)


def starting_slot(origin: Clock | None, trace: Any) -> int:
    """The slots from the start of a fitted trace to that of another; 0 unless both have clocks."""
    if origin is None or (clock := clock_of(trace)) is None:
        return 0
    if len(trace) > 1 and abs(clock.seconds / origin.seconds - 1) > 0.1:
        warnings.warn(
            f"the trace has intervals of {clock.seconds:g} s, but the policy's cycle was fitted to "
            f"{origin.seconds:g} s; read it with seconds={origin.seconds:g}",
            stacklevel=2,
        )
    return slots_between(origin, clock)


def is_pandas(trace: Any) -> bool:
    return hasattr(trace, "iloc")


def _only_column(table: Any, name: str) -> Any:
    if table.ndim == 1:
        return table
    if table.shape[1] != 1:
        raise ValueError(
            f"{name} is a table of {table.shape[1]} columns; pick one, with its times as the "
            "index, as in table.set_index('time')['power']"
        )
    return table.iloc[:, 0]


def _floats(trace: Any, name: str, index: Any) -> Float[np.ndarray, "..."]:
    try:
        values = np.asarray(trace)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of real numbers") from None
    if values.dtype.kind in "Mm":
        raise ValueError(f"{name} holds times, where its readings should be")
    if values.dtype.kind not in "biuf":
        entries = np.asarray(trace, dtype=object)
        values = np.full(entries.shape, np.nan)
        for position, entry in enumerate(entries.flat):
            if isinstance(entry, numbers.Real):
                values.flat[position] = entry
            elif entry is not None and type(entry).__name__ != "NAType":
                label = "" if index is None else f" (index {index[position]})"
                advice = "; read a file with read_trace" * (entries.ndim == 0)
                raise ValueError(
                    f"{name} holds {entry!r:.60} at position {position}{label}, which is not a "
                    f"number{advice}"
                )
    masked = np.ma.getmaskarray(trace) if np.ma.isMaskedArray(trace) else False
    return np.where(masked, np.nan, values.astype(float))
