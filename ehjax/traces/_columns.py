"""Which columns of a table hold the clock, and which the readings."""

import numbers
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ehjax.traces._table import Table

Column = str | int

CALENDAR = ("year", "month", "day", "yearday", "hour", "minute", "second")
_SHORT = {"yr": "year", "mo": "month", "dy": "day", "hr": "hour", "mn": "minute", "min": "minute"}
_DAY_OF_YEAR = re.compile(r"doy|day of (the )?year|j(ulian )?day")
_CLOCK_NAME = re.compile(
    r"(.* )?(time|date|datetime|timestamp|elapsed|epoch|unix|unixtime|zeit|datum)( .*)?|t|ts"
    r"|t (s|ms|us|min|h)|ms|s|secs?|millis|(milli|micro)?seconds?|minutes?|hours?|days?"
)
_NAMES_LISTED = 12
_FEW_STEPS, _NEARLY_ALL = 20, 0.95


def find_column(table: Table, wanted: Column, keyword: str) -> int:
    """By its place from 0; or by its name, that without its unit, or a unique part of it."""
    columns = range(len(table.kinds))
    if isinstance(wanted, str) and (key := _key(wanted)):
        for matches in (
            lambda name: name == wanted,
            lambda name: _key(name) == key,
            lambda name: _key(without_unit(name)) == key,
            lambda name: _key(name) == _key(without_unit(wanted)),
            lambda name: key in _key(name) and not wanted.isdecimal(),
        ):
            found = [c for c in columns if any(map(matches, table.names(c)))]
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
    raise ValueError(
        f"no column is {wanted!r}; pass {keyword}= with the name or the place of one of "
        f"{_listed(table, columns)}"
    )


def only_readings(table: Table, clock: Sequence[int]) -> int:
    """The one column of numbers beside the clock."""
    others = [c for c in range(len(table.kinds)) if c not in clock]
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
        if not clock and len(steps) > _FEW_STEPS and np.mean(steps > 0) > _NEARLY_ALL:
            raise ValueError(
                f"{table.name(found[0])!r} only rises, as a clock or a meter does; pass "
                f"column={found[0]} if it holds the readings"
            )
        return found[0]
    if not found:
        raise ValueError("the table has no column of numbers beside its times")
    raise ValueError(
        f"several columns hold numbers; pass column= with one of {_listed(table, found)}"
    )


def find_clock(table: Table, readings: int | None) -> list[int]:
    """The columns that tell the time, if any do."""
    columns = [c for c in range(len(table.kinds)) if c != readings]
    counting = [c for c in columns if table.kinds[c] == "number"]
    parts = {calendar_part(table, c): c for c in reversed(counting)}
    if stamps := [c for c in columns if table.kinds[c] == "time"]:
        first = next((row for row in table.sample if all(row[c] for c in stamps)), table.sample[0])
        clocks = [c for c in stamps if re.match(r"\d+:\d\d", first[c]) and len(first[c]) != 13]
        dates = [c for c in stamps if c not in clocks]
        if not dates:
            return [c for c in counting if re.fullmatch(r"\d{8}", first[c])][:1] + clocks[:1]
        if any(":" in row[dates[0]] for row in table.sample):
            return dates[:1]
        return dates[:1] + (clocks[:1] or [parts[part] for part in CALENDAR[-3:] if part in parts])
    if parts.keys() & {"day", "yearday"} and parts.keys() & {"year", "month", "hour"}:
        return [parts[part] for part in CALENDAR if part in parts]
    if len(counting) + (readings is not None) < 2:
        return []
    if table.header:
        named = [c for c in counting if _CLOCK_NAME.fullmatch(words(without_unit(table.name(c))))]
        return [c for c in named if _mostly_rises(table, c)][:1] or named[:1]
    return counting[:1] if counting[:1] == [0] and _mostly_rises(table, 0) else []


def calendar_part(table: Table, column: int) -> str | None:
    name = words(without_unit(table.name(column)))
    name = "yearday" if _DAY_OF_YEAR.fullmatch(name) else _SHORT.get(name, name)
    return name if name in CALENDAR else None


def without_unit(name: str) -> str:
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
