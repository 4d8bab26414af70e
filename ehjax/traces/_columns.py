"""Which columns of a table hold the clock, and which the readings."""

import numbers
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ehjax.traces._table import CLOCK_NAME, Table

Column = str | int

_CALENDAR = {
    "year": "year|yr|yyyy|jahr|年",
    "month": "month|mon?|monat|月",
    "day": "day|d[dy]|tag|日",
    "yearday": "yearday|doy|day of (the )?year|j(ulian )?day",
    "hour": "hour|h[hr]|stunde|時|时",
    "minute": "minute|mi?n|分",
    "second": "second|秒",
}
# Names that are parts of the calendar only after another: mm may also be rain.
_FOLLOWING = {
    "yyyy mm": "month",
    "dd mm": "month",
    "hh mm": "minute",
    "mm ss": "second",
    "min sec": "second",
}
_TIME_OF_DAY = r"hour|h[hr]|(local )?time|zeit|[cehlmp]st|utc|gmt|cet"
# What a workbook adds to a date that has no time.
MIDNIGHT = r"[ T]00?:00(:00)?$"
_NAMES_LISTED = 30
_FEW_STEPS, _NEARLY_ALL = 20, 0.95


def choose_columns(
    table: Table, column: Column | None, time: list[Column], *, may_rise: bool
) -> tuple[list[int], int]:
    """The columns of the clock and that of the readings, found if they are not given."""
    readings = None if column is None else _find_column(table, column, "column")
    clock = [_find_column(table, part, "time") for part in time] or _find_clock(table, readings)
    if readings is None:
        readings = _only_readings(table, clock, may_rise=may_rise)
    if table.kinds[readings] == "time" or readings in clock:
        raise ValueError(f"{table.name(readings)!r} holds times; pass column= with the readings")
    return clock, readings


def _find_column(table: Table, wanted: Column, keyword: str) -> int:
    """By its place from 0; or by its name, that without its unit, or a unique part of it."""
    columns = range(len(table.kinds) - table.has_index)
    searched = range(len(table.kinds)) if keyword == "time" else columns
    if isinstance(wanted, str) and (key := _key(wanted)):
        for matches in (
            lambda name: name == wanted,
            lambda name: _key(name) == key,
            lambda name: _key(_without_unit(name)) == key,
            lambda name: _key(name) == _key(_without_unit(wanted)),
            lambda name: key in _key(name) and not wanted.isdecimal(),
        ):
            found = [c for c in searched if any(map(matches, table.names(c)))]
            found = [c for c in found if not table.name(c).endswith("_flag")] or found
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(
                    f"{wanted!r} fits several columns: {_listed(table, found)}; pass {keyword}= "
                    "with one of them, or with its place"
                )
    is_place = isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool)
    if (is_place or str(wanted).isdecimal()) and -len(columns) <= int(wanted) < len(columns):
        return columns[int(wanted)]
    is_garbled = re.search(r"[^\x00-\x7f]{4}", " ".join(map(table.name, columns)))
    raise ValueError(
        f"no column is {wanted!r}; pass {keyword}= with the name or the place of one of "
        f"{_listed(table, columns)}" + "; if they are garbled, pass encoding=" * bool(is_garbled)
    )


def _only_readings(table: Table, clock: Sequence[int], *, may_rise: bool) -> int:
    """The one column of numbers beside the clock."""
    others = [c for c in range(len(table.kinds) - table.has_index) if c not in clock]
    # A first column without a name only counts the rows.
    named = [c for c in others if c or table.names(c) or not table.header] or others
    # A column that is empty so far may have readings further down.
    found = [
        c
        for c in named
        if table.kinds[c] == "number" or (table.kinds[c] == "blank" and table.names(c))
    ]
    if len(found) == 1:
        steps = _steps(table, found[0])
        if not (clock or may_rise) and len(steps) > _FEW_STEPS and np.mean(steps > 0) > _NEARLY_ALL:
            raise ValueError(
                f"{table.name(found[0])!r} only rises, as a clock or a meter does; pass "
                f"column={found[0]} if it holds the readings, or cumulative=True if their total"
            )
        return found[0]
    if not found:
        raise ValueError("the table has no column of numbers beside its times")
    raise ValueError(
        f"several columns hold numbers; pass column= with one of {_listed(table, found)}"
    )


def _find_clock(table: Table, readings: int | None) -> list[int]:
    """The columns that tell the time, if any do."""
    columns = [c for c in range(len(table.kinds)) if c != readings]
    counting = [c for c in columns if table.kinds[c] == "number"]
    parts = {calendar_part(table, c): c for c in reversed(counting)}
    if table.has_index and table.kinds[-1] == "time":
        return columns[-1:]
    calendar = [parts[part] for part in ("year", "month", "day", "yearday") if part in parts]
    hhmm = [] if "hour" in parts else [c for c in counting if is_hhmm(table, c)][:1]
    time_of_day = hhmm or [parts[part] for part in ("hour", "minute", "second") if part in parts]
    if stamps := [c for c in columns if table.kinds[c] == "time"]:
        first = next((row for row in table.sample if all(row[c] for c in stamps)), table.sample[0])
        clocks = [c for c in stamps if re.match(r"\d{1,5}:\d\d", first[c])]
        dates = [c for c in stamps if c not in clocks]
        if not dates:
            has_day = "yearday" in parts or {"month", "day"} <= parts.keys()
            in_digits = [c for c in counting if re.fullmatch(r"\d{8}", first[c])]
            return (calendar if has_day else in_digits[:1]) + clocks[:1]
        if any(":" in re.sub(MIDNIGHT, "", row[dates[0]]) for row in table.sample):
            return dates[:1]
        return dates[:1] + (clocks[:1] or time_of_day)
    if parts.keys() & {"day", "yearday"} and (hhmm or parts.keys() & {"year", "month", "hour"}):
        return calendar + time_of_day
    if len(counting) + (readings is not None) < 2:
        return []
    if table.header:
        named = [c for c in counting if CLOCK_NAME.fullmatch(words(_without_unit(table.name(c))))]
        return [c for c in named if _mostly_rises(table, c)][:1] or named[:1]
    return counting[:1] if counting[:1] == [0] and _mostly_rises(table, 0) else []


def calendar_part(table: Table, column: int) -> str | None:
    name = words(_without_unit(table.name(column)))
    part = next((part for part, names in _CALENDAR.items() if re.fullmatch(names, name)), None)
    return part or _FOLLOWING.get(f"{words(table.name(column - 1))} {name}" if column else "")


def is_hhmm(table: Table, column: int) -> bool:
    """Whether a column may give the time of day as one number, such as 0930 or 930."""
    name, cells = words(table.name(column)), [row[column] for row in table.sample]
    if not all(re.fullmatch(r"(([01]?\d|2[0-4])?[0-5])?\d", cell) for cell in cells):
        return False
    declared = re.search(r"\b(hh ?mm|hr ?mi?n|hour minute)\b", name)
    return bool(declared or (re.fullmatch(_TIME_OF_DAY, name) and max(map(len, cells)) > 2))


def _without_unit(name: str) -> str:
    return re.sub(r"\s*([(\[{].*|\s(in|/)\s.*|,\s.*)", "", name) or name


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def _key(name: str) -> str:
    return words(name).replace(" ", "")


def _mostly_rises(table: Table, column: int) -> bool:
    """Or falls, as the clock does of a file with its newest row first."""
    steps = _steps(table, column)
    return 2 * abs(np.sign(steps).sum()) > len(steps)


def _steps(table: Table, column: int) -> np.ndarray:
    cells = pd.Series([row[column] for row in table.sample], dtype=str).str.replace(",", ".")
    return np.nan_to_num(np.diff(np.asarray(pd.to_numeric(cells, errors="coerce"), float)))


def _listed(table: Table, columns: Sequence[int]) -> str:
    shown = [f"{table.name(c)!r} ({c})" if table.names(c) else str(c) for c in columns]
    more = f" and {len(shown) - _NAMES_LISTED} more" * (len(shown) > _NAMES_LISTED)
    return ", ".join(shown[:_NAMES_LISTED]) + more
