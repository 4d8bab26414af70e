"""`read_trace`. pandas is loaded only when it is called."""

import os
import warnings
from collections.abc import Sequence
from typing import Literal

from ehjax.traces._trace import Trace


def read_trace(
    path: str | os.PathLike[str],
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
) -> Trace:
    """Read one column of a logger's or a spreadsheet's file, on an even grid of time.

    The delimiter, the encoding, the header and the clock are found from the file. Negative
    readings become 0, and missing rows, empty cells and fill values such as −9999 become NaN. One
    warning says what was changed. What is ambiguous raises ValueError, with the line and the
    keyword that settles it, so most files need none of these keywords.

    Args:
        path: A file of delimited text, perhaps gzipped; or a workbook, if pandas can open it.
        column: The name of the readings, with or without its unit, or a unique part of it; or
            their place, from 0. It is not needed if only one column holds readings.
        time: The column or columns of the clock. `False` takes the rows as they come.
        seconds: The length of an interval. With a clock of known unit, the rows in each interval
            are averaged. With a clock that is a bare number, it is the length of the usual step.
        dayfirst: Whether 01/02/2024 is the first of February.
        date_format: The form of the dates, or of dates with their times, as for `strptime`.
        timezone: The zone of a clock that follows daylight saving, such as `"Europe/Berlin"`.
        sort: Whether to put the rows in order of time, and average those of one time.
        decimal: The decimal point.
        missing: Further numbers or words that mark a missing reading.

    Returns:
        A trace with `values`, NaN where nothing was observed, and `seconds`, the length of one
        interval, which is None if the file does not tell it.
    """
    from ehjax.traces._assembly import assemble, checked_options

    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, got {type(path).__name__}")
    options = checked_options(seconds, dayfirst, date_format, timezone, sort, decimal)
    try:
        trace, changes = assemble(path, column, time, options, decimal, missing)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if changes:
        warnings.warn(f"{path}: {'; '.join(changes)}", stacklevel=2)
    return trace
