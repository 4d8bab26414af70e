"""A measured trace, and the steps from a file to it. pandas is loaded only to read one."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from ehjax.channels.harvests._readings import is_pandas
from ehjax.core._checks import finite_reals, flag


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """One reading for each interval. NumPy, `fit` and the throughputs take it as its `values`.

    `trace * number` and `trace / number` change its unit, and keep its clock.

    Attributes:
        values: The readings, none negative, with NaN where nothing was observed.
        seconds: The length of one interval, or None if the file does not tell it.
        column: The name of the column that was read.
        start: The time of the first row, or None if the file does not tell it.
    """

    values: Float[np.ndarray, " interval"]
    seconds: float | None
    column: str
    start: datetime | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __mul__(self, factor: float) -> "Trace":
        return dataclasses.replace(self, values=self.values * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Trace":
        return dataclasses.replace(self, values=self.values / divisor)

    def __repr__(self) -> str:
        length = "unknown length" if self.seconds is None else f"{self.seconds:g} s"
        return (
            f"Trace({self.column!r}: {len(self):,} intervals of {length}, "
            f"{np.isnan(self.values).sum():,} unobserved, mean {np.nanmean(self.values):.9g})"
        )


def read_trace(
    path: str | os.PathLike[str] | Any,
    column: str | int | None = None,
    *,
    time: str | int | Sequence[str | int] | Literal[False] | None = None,
    seconds: float | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    sort: bool = False,
    decimal: Literal[".", ","] | None = None,
    missing: float | str | Sequence[float | str] = (),
    sheet: str | int | Sequence[str | int] = (),
    cumulative: bool | None = None,
    encoding: str | None = None,
) -> Trace:
    """Read one column of a solar file, a logger's file or a table, on an even grid of time.

    The delimiter, the encoding, the header and the clock are found from the file. Negative
    readings become 0, and missing rows, empty cells and fill values such as −9999 become NaN. One
    warning says what was changed. What is ambiguous raises ValueError, with the line and the
    keyword that settles it, so most files need none of these keywords.

    Args:
        path: A standard solar file, such as EPW, TMY3 or NSRDB; delimited text, perhaps
            compressed; a workbook; or a pandas DataFrame or Series.
        column: The name of the readings, with or without its unit, or a unique part of it; or
            their place, from 0. It is not needed if only one column holds readings.
        time: The column or columns of the clock. `False` takes the rows as they come.
        seconds: The length of an interval. With a clock of known unit, shorter rows are averaged,
            with no harvest in their gaps, and longer rows are held. With a clock that is a bare
            number, or none, it is the length of the usual step.
        dayfirst: Whether 01/02/2024 is the first of February.
        date_format: The form of the dates, or of dates with their times, as for `strptime`.
        timezone: The zone of a clock that follows daylight saving, such as `"Europe/Berlin"`.
        sort: Whether to put the rows in order of time, and average those of one time.
        decimal: The decimal point.
        missing: Further numbers or words that mark a missing reading.
        sheet: The name or the place of a workbook's sheet, or of several that follow each other.
        cumulative: Whether the column is a meter. Its rise from row to row is then given per hour
            (Wh become W), or per second if its name says joules.
        encoding: That of a text whose names come out garbled, such as `"big5"`.

    Returns:
        A trace with `values`, NaN where nothing was observed; `seconds`, the length of one
        interval; and `start`, the time of the first. Those two are None if the file does not tell.
    """
    from ehjax.traces._clock import ClockOptions, row_times
    from ehjax.traces._columns import choose_columns
    from ehjax.traces._intervals import check_no_meter, meter_in_intervals, power_in_intervals
    from ehjax.traces._numbers import clean_readings, counted
    from ehjax.traces._source import table_of

    if not (is_pandas(path) or isinstance(path, str | os.PathLike)):
        raise ValueError(f"path must name a file or be a DataFrame, got {type(path).__name__}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if seconds is not None and np.ndim(seconds):
        raise ValueError("seconds must be one number")
    if date_format is not None and "%" not in str(date_format):
        raise ValueError(f"date_format must be a form such as '%d.%m.%Y', got {date_format!r}")
    seconds = None if seconds is None else float(finite_reals(seconds, "seconds", positive=True))
    cumulative = None if cumulative is None else flag(cumulative, "cumulative")
    dayfirst = None if dayfirst is None else flag(dayfirst, "dayfirst")
    options = ClockOptions(dayfirst, date_format, timezone, flag(sort, "sort"))

    changes: list[str] = []
    source = f"the {type(path).__name__}" if is_pandas(path) else path
    try:
        table = table_of(path, _as_list(sheet), encoding, changes)
        named = [] if time is False else _as_list(time)
        clock, chosen = choose_columns(table, column, named, may_rise=cumulative is not None)
        clock, name = [] if time is False else clock, table.name(chosen)
        cells, below = table.cells([*clock, chosen])
        changes += [f"{counted(below, 'line')} below the table left out"] * bool(below)
        if clock:
            cells = cells[(cells.notna() & (cells != "")).any(axis=1)]
        values = clean_readings(cells[chosen], decimal, table.delimiter, _as_list(missing), changes)
        if np.isnan(values).all():
            raise ValueError(f"{name!r} holds no reading")
        times = row_times(table, cells[clock], values, options, changes)
        values, with_unit = values[times.order], " ".join(table.names(chosen)) or name
        if cumulative is None:
            check_no_meter(values, times, with_unit, changes)
        if cumulative:
            values, seconds = meter_in_intervals(values, times, seconds, with_unit, changes)
        else:
            values, seconds = power_in_intervals(values, times, seconds, changes)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    if changes:
        warnings.warn(f"{source}: {'; '.join(changes)}", stacklevel=2)
    return Trace(values, seconds, name, times.start)


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, list | tuple | set | np.ndarray):
        return list(given)
    return [] if given is None else [given]
