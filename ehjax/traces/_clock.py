"""From the columns of a clock to the time of each row."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ehjax.channels.harvests._times import DAY, elapsed_seconds, parse_times, usual_step
from ehjax.traces._columns import MIDNIGHT, calendar_part, is_hhmm, words
from ehjax.traces._numbers import line_of, parse_numbers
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

    dayfirst: bool | None
    date_format: str | None
    timezone: str | None
    sort: bool


class RowTimes(NamedTuple):
    order: Int[np.ndarray, " row"]  # of the rows in time, which the rest follows
    elapsed: Float[np.ndarray, " row"]  # since the first
    unit: float | None = None  # of `elapsed`, in seconds
    start: datetime | None = None
    step_at: Callable[[int], str] = str  # words the step into a row, for a message


def row_times(
    table: Table, cells: Any, values: np.ndarray, options: ClockOptions, changes: list[str]
) -> RowTimes:
    """`cells` has the columns of the clock as text. Without any, the rows are counted."""
    if cells.empty:
        return RowTimes(np.arange(len(values)), np.arange(len(values), dtype=float))

    def step_at(row: int) -> str:
        before, after = (" ".join(cells.iloc[place]) for place in (row - 1, row))
        return f"{line_of(cells, row)}: the clock goes from {before} to {after}"

    def may_change_to_or_from_summer(row: int) -> bool:
        is_night = re.search(r"(?<![\d:+-])0?[0-4]:\d\d", " ".join(cells.iloc[row]))
        return times is not None and times.tz is None and bool(is_night)

    for row in np.flatnonzero((cells.iloc[:, 0] == "").to_numpy())[:1]:
        raise ValueError(f"{line_of(cells, row)} has a reading but no time")
    times = _timestamps(table, cells, options)
    if times is None:
        elapsed, unit, start = _counter(table, cells)
    else:
        elapsed, unit, start = elapsed_seconds(times), 1.0, times[0].to_pydatetime(warn=False)
    steps, order = np.diff(elapsed), np.argsort(elapsed, kind="stable")
    for row in np.flatnonzero(steps <= 0)[: int(not options.sort)] + 1:
        advice = _advice_on_order(elapsed, values, has_year=times is not None and _has_year(cells))
        if steps[row - 1] >= -3600 and may_change_to_or_from_summer(row) and elapsed[row] > 0:
            advice = f"timezone= if daylight saving ends here, as in 'Europe/Berlin', or {advice}"
        fault = "runs backwards" if steps[row - 1] else "stands still"
        raise ValueError(f"{step_at(row)}, so it {fault}; pass {advice}")
    if (steps < 0).any():
        changes.append("the rows were sorted by time")
    skips = np.flatnonzero(steps == 3600 + usual_step(elapsed[order])) + 1
    for row in itertools.islice(filter(may_change_to_or_from_summer, skips.tolist()), 1):
        changes.append(
            f"the hour before {line_of(cells, row)} is taken as missing (pass timezone= if "
            "daylight saving begins there)"
        )
    start = start and start + timedelta(seconds=elapsed.min() * (unit or 0))
    elapsed, cells = elapsed[order] - elapsed.min(), cells.iloc[order]
    return RowTimes(order, elapsed, unit, start, step_at)


def _advice_on_order(elapsed: np.ndarray, values: np.ndarray, *, has_year: bool) -> str:
    """Sorting would spoil the rows of a clock that is too coarse for them, or that starts again."""
    readings = len(pd.DataFrame({"time": elapsed, "value": values}).drop_duplicates())
    is_fine_enough = readings - len(np.unique(elapsed)) <= max(1, readings / 100)
    steps = np.diff(elapsed)
    is_reversed = (steps <= 0).all() and elapsed[-1] < 0
    # A fall of half a day is a missing AM or PM, and one of a day is a date that turns late.
    is_absolute = has_year and not np.isin(usual_step(elapsed) - steps, [DAY / 2, DAY]).any()
    # A fall is one stray row if the order is right without the row before it, or that after it.
    falls, ends = np.flatnonzero(steps < 0), np.pad(elapsed, 1, constant_values=(-np.inf, np.inf))
    is_stray = (ends[falls] <= ends[falls + 2]) | (ends[falls + 1] <= ends[falls + 3])
    as_they_come = "time=False if the rows are in order and evenly spaced"
    if is_fine_enough and (is_absolute or is_reversed or (is_stray.all() and not has_year)):
        sort = "sort=True to put the rows in order and average those of one time"
        return sort if is_reversed else f"{sort}, or {as_they_come}"
    return f"time= with all the columns of the clock, or {as_they_come}"


def _has_year(cells: Any) -> bool:
    return re.search(r"(19|20)\d\d|\d[-/.]\w+[-/.]\d", " ".join(cells.iloc[0])) is not None


def _timestamps(table: Table, cells: Any, options: ClockOptions) -> Any:
    """A `DatetimeIndex`, or None if the clock is a mere count."""
    columns, is_alone = list(cells.columns), cells.shape[1] == 1
    if not (is_alone and options.date_format):
        cells = cells.apply(lambda column: _in_usual_form(table, column, is_alone=is_alone))
    counting = [c for c in columns if table.kinds[c] == "number" and ":" not in cells[c].iloc[0]]
    is_count = is_alone and counting and not options.date_format
    if is_count and not cells[columns[0]].str.fullmatch(_DATE_IN_DIGITS).all():
        return None
    parts = {part: c for c in counting if (part := calendar_part(table, c)) and not is_alone}
    numbers = {part: _clock_numbers(cells[c], table.delimiter) for part, c in parts.items()}
    texts = [cells[column] for column in columns if column not in parts.values()]
    has_date = any(not re.match(r"\d{1,5}:", text.iloc[0]) for text in texts)
    if numbers.keys() & {"day", "yearday"} and not has_date:
        dates = _calendar_dates(numbers)
        for row in np.flatnonzero(dates.isna())[:1]:
            raise ValueError(f"{line_of(cells, row)}: {' '.join(cells.iloc[row])} is no date")
        texts.insert(0, pd.Series(dates.astype(str), cells.index))
    if not texts:
        raise ValueError("the columns of the clock name no day; pass time= with one that does")
    names = " ".join(name for column in columns for name in table.names(column))
    times = parse_times(
        texts[0].str.cat(texts[1:], sep=" ").str.strip() if texts[1:] else texts[0],
        lambda row: line_of(cells, row),
        dayfirst=_declared_order(names) if options.dayfirst is None else options.dayfirst,
        date_format=options.date_format if has_date else None,
    )
    for part, seconds in {"hour": 3600, "minute": 60, "second": 1}.items():
        if part in numbers:
            times += pd.to_timedelta(seconds * numbers[part], unit="s")
    if times.tz is None and options.timezone is not None:
        times = _in_zone(times, options.timezone, cells)
    return times


def _in_usual_form(table: Table, cells: Any, *, is_alone: bool) -> Any:
    """0930 as 09:30, minutes and seconds with their hour, and a date without its dummy time."""
    name, first = " ".join(table.names(cells.name)).lower(), cells.iloc[0]
    if is_hhmm(table, cells.name) and cells.str.fullmatch(r"\d{1,4}").all():
        counts = cells.astype(int).to_numpy()
        minutes = np.diff(counts // 100 * 60 + counts % 100) % 1440
        # With no date beside it, the number may count something else, so it takes more evidence.
        is_even_only_so = len(set(minutes)) == 1 < len(set(np.diff(counts)))
        is_named = "mm" in name or (name.startswith("h") and len(set(counts // 100)) > 1)
        if not is_alone or is_even_only_so or is_named:
            return cells.str.zfill(4).str.replace(r"(..)$", r":\1", regex=True)
    no_hours = re.search(r"(?<!h:)\b(mm?|min):s", name) or re.fullmatch(r"\d+:\d\d[.,]\d+", first)
    if no_hours and cells.str.fullmatch(r"\d+:\d\d([.,]\d+)?").all():
        parts = cells.str.partition(":")
        minutes = parts[0].astype(int)
        minutes += 60 * (minutes.diff() < -30).cumsum()
        return (minutes // 60).astype(str) + (minutes % 60).map(":{:02}:".format) + parts[2]
    if not is_alone and re.search(MIDNIGHT, first):
        return cells.str.replace(MIDNIGHT, "", regex=True)
    return cells


def _calendar_dates(numbers: dict[str, np.ndarray]) -> Any:
    """A day without a month is counted from the start of its year."""
    if {"month", "day"} <= numbers.keys():
        has_leap_day = ((numbers["month"] == 2) & (numbers["day"] == 29)).any()
        dates = {"year": 2000 if has_leap_day else 2001} | numbers
        frame = pd.DataFrame({part: dates[part] for part in ("year", "month", "day")})
        return pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce"))
    days = numbers["yearday" if "yearday" in numbers else "day"]
    first = {"year": numbers.get("year", np.full(len(days), 2001)), "month": 1, "day": 1}
    years = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(first), errors="coerce"))
    return years + pd.to_timedelta((days - 1) * DAY, unit="s")


def _counter(table: Table, cells: Any) -> tuple[np.ndarray, float | None, datetime | None]:
    """A clock that is one number; and its unit and start, if its name or its size tells them."""
    (column,) = cells.columns
    name, counts = (
        words(" ".join(table.names(column))),
        _clock_numbers(cells[column], table.delimiter),
    )
    unit = next((s for word, s in _SECONDS_IN.items() if re.search(rf"\b({word})\b", name)), None)
    is_serial = re.search("date|time|datum|zeit", name) and _SERIAL[0] < counts[0] < _SERIAL[1]
    if not unit and is_serial and ("dat" in name or _is_round(counts)):
        start = datetime(1899, 12, 30) + timedelta(seconds=round(counts[0] * DAY))
        return np.round((counts - counts[0]) * DAY), 1.0, start
    if re.search("unix|epoch|time|date|^ts$", name):
        for seconds in [unit] if unit else [1.0, 1e-3, 1e-6, 1e-9]:
            if _UNIX[0] < counts[0] * seconds < _UNIX[1]:
                return counts - counts[0], seconds, datetime.fromtimestamp(counts[0] * seconds, UTC)
    return counts - counts[0], unit, None


def _is_round(days: Float[np.ndarray, " row"]) -> bool:
    """Whether the usual step is a whole number of minutes that divides a day into several."""
    minutes = usual_step(days) * 1440
    return (
        0.5 < minutes < 1440 and abs(minutes - round(minutes)) < 0.02 and 1440 % round(minutes) == 0
    )


def _clock_numbers(cells: Any, delimiter: str) -> Float[np.ndarray, " row"]:
    try:
        numbers = parse_numbers(
            cells, "," if delimiter == ";" and cells.str.contains(",").any() else None, delimiter
        )
    except ValueError as error:
        raise ValueError(f"in the clock, {str(error).partition(';')[0]}") from None
    for row in np.flatnonzero(np.isnan(numbers))[:1]:
        raise ValueError(f"{line_of(cells, row)} has a reading but no time")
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
            f"{line_of(cells, row)}: {times[row]} never came in {zone}, so this clock does not "
            "follow its daylight saving; leave out timezone="
        )
    repeated = pd.Series((summer != winter)[1:] & (times[1:] <= times[:-1]))
    second_pass = repeated.groupby(times[1:].normalize().to_numpy()).cummax()
    return summer.where(~np.append(False, second_pass), winter)
