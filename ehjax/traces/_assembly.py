"""From a file to a trace, with a list of what was changed on the way."""

import os
from typing import Any

import numpy as np

from ehjax.channels.harvests._times import spread
from ehjax.core._checks import finite_reals, flag
from ehjax.traces._clock import ClockOptions, intervals_of
from ehjax.traces._columns import Column, find_clock, find_column, only_readings
from ehjax.traces._file import text_of
from ehjax.traces._numbers import fill_values, looks_like_number, parse_numbers
from ehjax.traces._table import Table, find_table
from ehjax.traces._trace import Trace


def checked_options(
    seconds: Any, dayfirst: Any, date_format: Any, timezone: Any, sort: Any, decimal: Any
) -> ClockOptions:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if np.ndim(seconds):
        raise ValueError("seconds must be one number")
    if date_format is not None and "%" not in str(date_format):
        raise ValueError(f"date_format must be a form such as '%d.%m.%Y', got {date_format!r}")
    return ClockOptions(
        seconds=None if seconds is None else float(finite_reals(seconds, "seconds", positive=True)),
        dayfirst=None if dayfirst is None else flag(dayfirst, "dayfirst"),
        date_format=date_format,
        timezone=timezone,
        sort=flag(sort, "sort"),
    )


def assemble(
    path: str | os.PathLike[str],
    column: Column | None,
    time: Any,
    options: ClockOptions,
    decimal: str | None,
    missing: Any,
) -> tuple[Trace, list[str]]:
    table = find_table(text_of(path))
    clock, readings = _choose_columns(table, column, time)
    cells, below = table.cells([*clock, readings])
    changes = [f"{_count(below, 'line')} below the table left out"] * bool(below)
    if clock:
        cells = cells[(cells != "").any(axis=1)]
    values = _readings(table, cells[readings], decimal, _as_list(missing), changes)
    if np.isnan(values).all():
        raise ValueError(f"{table.name(readings)!r} holds no reading")
    seconds = options.seconds
    if clock:
        intervals = intervals_of(table, cells[clock], options)
        values, seconds = spread(values[intervals.rows], intervals.places), intervals.seconds
        filled = len(np.unique(intervals.places))
        changes += intervals.changes
        if filled < len(cells):
            changes.append(f"{len(cells):,} rows averaged into {_count(filled, 'interval')}")
        if filled < len(values):
            changes.append(f"{_count(len(values) - filled, 'missing row')} taken as unobserved")
    return Trace(values, seconds, table.name(readings)), changes


def _choose_columns(table: Table, column: Column | None, time: Any) -> tuple[list[int], int]:
    readings = None if column is None else find_column(table, column, "column")
    if time is None or time is False:
        clock = find_clock(table, readings)
    else:
        clock = [find_column(table, part, "time") for part in _as_list(time)]
    if readings is None:
        readings = only_readings(table, clock)
    if table.kinds[readings] == "time" or readings in clock:
        raise ValueError(f"{table.name(readings)!r} holds times; pass column= with the readings")
    return [] if time is False else clock, readings


def _readings(
    table: Table, cells: Any, decimal: str | None, missing: list[Any], changes: list[str]
) -> np.ndarray:
    values = parse_numbers(cells, decimal, table.delimiter, [str(mark) for mark in missing])
    numbers = [
        float(mark) for mark in map(str, missing) if looks_like_number(mark) and "," not in mark
    ]
    if empty := int(np.isnan(values).sum()):
        changes.append(f"{_count(empty, 'empty cell')} taken as unobserved")
    if (fills := fill_values(values) | np.isin(values, numbers)).any():
        marks = ", ".join(f"{mark:g}" for mark in np.unique(values[fills]))
        changes.append(f"{_count(fills.sum(), 'fill value')} ({marks}) taken as unobserved")
        values = np.where(fills, np.nan, values)
    if (negative := values < 0).any():
        least = values[negative].min()
        changes.append(f"{_count(negative.sum(), 'negative reading')} (down to {least:g}) set to 0")
    return np.maximum(values, 0) + 0.0


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]


def _count(number: Any, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (int(number) != 1)}"
