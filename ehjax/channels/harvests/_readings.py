"""Measured harvests in any usual container, as floats with NaN where nothing was observed."""

import numbers
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float


def readings(
    trace: Any, name: str, gaps: str, *, any_direction: bool = False
) -> Float[np.ndarray, "..."]:
    """The values of a trace. A row that is missing from a pandas time index becomes a gap.

    A warning then says what is done with the `gaps`.
    """
    if not is_pandas(trace):
        return _floats(trace, name, None)
    from ehjax.channels.harvests._times import slots_of_index, spread

    series = only_column(trace, name)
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


def is_pandas(trace: Any) -> bool:
    return hasattr(trace, "iloc")


def only_column(table: Any, name: str) -> Any:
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
