"""From the clock of a file to the interval of each row."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ehjax.channels.harvests._times import (
    DAY,
    MAX_SLOTS,
    elapsed_seconds,
    parse_times,
    regular_slots,
    usual_step,
)
from ehjax.core._checks import within_limit
from ehjax.traces._columns import calendar_part, words
from ehjax.traces._numbers import parse_numbers
from ehjax.traces._table import Table

_SECONDS_IN = {
    r"ns|nanoseconds?": 1e-9,
    r"[uμ]s|microseconds?": 1e-6,
    r"ms|msec|millis|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": DAY,
}
_DATE_IN_DIGITS = r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d([0-5]\d){0,2})?"
# The years 1990 to 2100 in seconds since 1970, and in a spreadsheet's days since 1900.
_UNIX = (6.3e8, 4.1e9)
_SERIAL = (32_874, 73_051)


@dataclass(frozen=True)
class ClockOptions:
    """The keywords of `read_trace` that settle a clock."""

    seconds: float | None
    dayfirst: bool | None
    date_format: str | None
    timezone: str | None
    sort: bool


@dataclass(frozen=True)
class Intervals:
    rows: Int[np.ndarray, " row"]  # in the order of time
    places: Int[np.ndarray, " row"]  # the interval of each of those
    seconds: float | None
    changes: list[str]


def intervals_of(table: Table, cells: Any, options: ClockOptions) -> Intervals:
    """`cells` has the columns of the clock as text, and is indexed by line."""

    def step_at(row: int) -> str:
        before, after = (" ".join(cells.iloc[place]) for place in (row - 1, row))
        return f"line {cells.index[row]}: the clock goes from {before} to {after}"

    for row in np.flatnonzero((cells.iloc[:, 0] == "").to_numpy())[:1]:
        raise ValueError(f"line {cells.index[row]} has a reading but no time")
    elapsed, unit, zone_unknown = _elapsed(table, cells, options)
    steps, changes = np.diff(elapsed), []
    for row in np.flatnonzero(steps <= 0)[: int(not options.sort)] + 1:
        summer = zone_unknown and bool(steps[row - 1] >= -3600)
        zone = "timezone= if daylight saving ends here, as in 'Europe/Berlin', or " * summer
        raise ValueError(
            f"{step_at(row)}, so it {'runs backwards' if steps[row - 1] else 'stands still'}; pass "
            f"{zone}sort=True to put the rows in order and average those of one time, or "
            "time=False to take them as they come"
        )
    rows = np.argsort(elapsed, kind="stable")
    if (steps < 0).any():
        changes.append("the rows were sorted by time")
    for row in np.flatnonzero(steps == 3600 + usual_step(elapsed[rows])) + 1:
        if zone_unknown and _may_begin_summer(" ".join(cells.iloc[row])):
            changes.append(
                f"the hour before line {cells.index[row]} is taken as missing (pass timezone= if "
                "daylight saving begins there)"
            )
            break
    elapsed, cells = elapsed[rows] - elapsed.min(), cells.iloc[rows]
    if not elapsed.any():
        return Intervals(rows, np.zeros(len(rows), int), options.seconds, changes)
    if options.seconds is None:
        slots = regular_slots(
            elapsed,
            lambda row: (
                f"{step_at(row)}, which is no whole number of its usual steps; pass "
                "seconds= with the length of an interval, to average the rows in each"
            ),
        )
        length = None if unit is None else float(f"{slots.length * unit:.9g}")
        return Intervals(rows, slots.places, length, changes)
    length = usual_step(elapsed) if unit is None else options.seconds / unit
    places = (elapsed + min(usual_step(elapsed), length) / 2) // length
    within_limit((int(places[-1]) + 1,), MAX_SLOTS, "the trace with its gaps")
    return Intervals(rows, places.astype(int), options.seconds, changes)


def _may_begin_summer(time: str) -> bool:
    return re.search(r"(?<![\d:+-])0?[234]:\d\d", time) is not None


def _elapsed(
    table: Table, cells: Any, options: ClockOptions
) -> tuple[Float[np.ndarray, " row"], float | None, bool]:
    """The time of each row, the seconds in its unit, and whether it may be a local time."""
    columns = list(cells.columns)
    names = " ".join(name for column in columns for name in table.names(column))
    parts = {calendar_part(table, c): c for c in columns if table.kinds[c] == "number"}
    parts = {part: column for part, column in parts.items() if part and len(columns) > 1}
    texts = [cells[column] for column in columns if column not in parts.values()]
    if len(columns) == 1 and table.kinds[columns[0]] == "number" and not options.date_format:
        is_date = texts[0].str.fullmatch(_DATE_IN_DIGITS).all()
        if not is_date:
            return *_counter(texts[0], words(names), table.delimiter), False

    def place(row: int) -> str:
        return f"line {cells.index[row]}"

    numbers = {part: _clock_numbers(cells[c], table.delimiter) for part, c in parts.items()}
    if texts:
        joined = texts[0].str.cat(texts[1:], sep=" ").str.strip() if texts[1:] else texts[0]
        dayfirst = _declared_order(names) if options.dayfirst is None else options.dayfirst
        times = parse_times(joined, place, dayfirst=dayfirst, date_format=options.date_format)
    else:
        times = _calendar_dates(numbers)
        for row in np.flatnonzero(times.isna())[:1]:
            raise ValueError(f"{place(row)}: {' '.join(cells.iloc[row])} is no date")
    for part, seconds in {"hour": 3600, "minute": 60, "second": 1}.items():
        if part in numbers:
            times += pd.to_timedelta(seconds * numbers[part], unit="s")
    if times.tz is None and options.timezone is not None:
        times = _in_zone(times, options.timezone, cells)
    return elapsed_seconds(times), 1.0, times.tz is None


def _calendar_dates(numbers: dict[str, np.ndarray]) -> Any:
    """A day without a month is counted from the start of its year."""
    if {"month", "day"} <= numbers.keys():
        has_leap_day = ((numbers["month"] == 2) & (numbers["day"] == 29)).any()
        dates = {"year": 2000 if has_leap_day else 2001} | numbers
        frame = pd.DataFrame({part: dates[part] for part in ("year", "month", "day")})
        return pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce"))
    days = numbers.get("yearday", numbers.get("day"))
    if days is None:
        raise ValueError("the columns of the clock name no day; pass time= with one that does")
    first = {"year": numbers.get("year", np.full(len(days), 2001)), "month": 1, "day": 1}
    years = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(first), errors="coerce"))
    return years + pd.to_timedelta((days - 1) * DAY, unit="s")


def _counter(cells: Any, name: str, delimiter: str) -> tuple[np.ndarray, float | None]:
    """A clock that is one number, and the seconds in its unit if its name or size tells them."""
    counts = _clock_numbers(cells, delimiter)
    for pattern, seconds in _SECONDS_IN.items():
        if re.search(rf"\b({pattern})\b", name):
            return counts - counts[0], seconds
    if re.search("date|time|datum|zeit", name) and _SERIAL[0] < counts[0] < _SERIAL[1]:
        counts_days = "dat" in name or (0 < usual_step(counts) < 1 and _is_round(counts))
        if counts_days:
            return np.round((counts - counts[0]) * DAY), 1.0
    if re.search("unix|epoch|time|date|^ts$", name):
        for seconds in (1.0, 1e-3, 1e-6, 1e-9):
            if _UNIX[0] < counts[0] * seconds < _UNIX[1]:
                return counts - counts[0], seconds
    return counts - counts[0], None


def _is_round(days: Float[np.ndarray, " row"]) -> bool:
    """Whether the usual step is a whole number of minutes that divides a day."""
    minutes = usual_step(days) * 1440
    return abs(minutes - round(minutes)) < 0.02 and minutes > 0.5 and 1440 % round(minutes) == 0


def _clock_numbers(cells: Any, delimiter: str) -> Float[np.ndarray, " row"]:
    try:
        numbers = parse_numbers(
            cells, "," if delimiter == ";" and cells.str.contains(",").any() else None, delimiter
        )
    except ValueError as error:
        raise ValueError(f"in the clock, {str(error).partition(';')[0]}") from None
    for row in np.flatnonzero(np.isnan(numbers))[:1]:
        raise ValueError(f"line {cells.index[row]} has a reading but no time")
    return numbers


def _declared_order(names: str) -> bool | None:
    """Whether a header such as `Date (MM/DD/YYYY)` puts the day first."""
    found = re.search(r"(?<!y[-/.])\b(?:(dd|tt)[-/.]mm|mm[-/.]dd)", names.lower())
    return None if found is None else found[1] is not None


def _in_zone(times: Any, zone: str, cells: Any) -> Any:
    """Of a time that the end of daylight saving repeats, the first pass is the summer's."""
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise ValueError(f"timezone={zone!r} is unknown; name one like 'Europe/Berlin'") from None
    summer, winter = (
        times.tz_localize(zone, ambiguous=np.full(len(times), is_summer), nonexistent="NaT")
        for is_summer in (True, False)
    )
    for row in np.flatnonzero(summer.isna())[:1]:
        raise ValueError(
            f"line {cells.index[row]}: {times[row]} never came in {zone}, so this clock does not "
            "follow its daylight saving; leave out timezone="
        )
    repeated = pd.Series((summer != winter)[1:] & (times[1:] <= times[:-1]))
    second_pass = repeated.groupby(times[1:].normalize().to_numpy()).cummax()
    return summer.where(~np.append(False, second_pass), winter)
