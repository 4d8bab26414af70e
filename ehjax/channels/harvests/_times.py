"""The times of readings: from text to timestamps, and from timestamps to equal slots.

pandas parses the text. This module chooses the format, and refuses dates that two formats read
differently. Placing each row in its slot then shows which rows are missing.
"""

import re
import warnings
from collections.abc import Callable
from datetime import timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ehjax.core._checks import within_limit

MAX_SLOTS = 10**8
DAY = 86_400.0

# A time may be off its slot by this share of a step.
_JITTER = 0.3
# After a pause of so many steps, a logger may resume at any time.
_PAUSE = 3

Place = Callable[[int], str]  # names a row in a message

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    rf"\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d{{1,4}}(?!\d)|\d{{4}}-\d\d$|\d{{8}}[T :]\d{{4}}"
    rf"|\d[-/. ]+{_MONTH}[-/ ,]+\d|\b{_MONTH}[-/ ]+\d"
)
_TIME = re.compile(rf"(?:\w+,? )?\d?(?:{_DATE}|(?:\d{{8}}[T ])?\d{{1,4}}:\d\d)", re.IGNORECASE)
_PARTS = (
    r"(?i)^(?P<date>.*?)(?:(?:^|(?<=\d)T|[ ,_]+)(?P<clock>\d+:\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<half>[ap]\.?m\b\.?)? ?(?:Z|UTC|GMT)?(?: ?(?P<offset>[+-]\d\d?(?::?\d\d)?))?"
    r"(?: ?\(?(?P<zone>[a-z]{2,5})\)?)?)?$"
)
_COMPACT = {r"\d{8}:\d{4}": "%Y%m%d:%H%M", r"\d{12}": "%Y%m%d%H%M", r"\d{10}": "%Y%m%d%H"}
_ANY_DAY = "2001-01-01"


def looks_like_time(text: str) -> bool:
    return _TIME.match(text) is not None


def parse_times(
    texts: Any, place: Place, *, dayfirst: bool | None = None, date_format: str | None = None
) -> Any:
    """A `DatetimeIndex` from a Series of text; at the first row's offset if it gives offsets."""
    first = texts.iloc[0]
    compact = (format for pattern, format in _COMPACT.items() if re.fullmatch(pattern, first))
    whole = date_format or next(compact, None) or (re.match(r"\d{4}-?\d\d", first) and "ISO8601")
    if whole:
        zoned = texts.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$")
        times = _parsed(texts, whole, utc=bool(zoned.any()))
        if times.notna().all() and zoned.all() == zoned.any():
            zone = _parsed(texts[:1], whole).iloc[0].tzinfo
            return pd.DatetimeIndex(times.dt.tz_convert(zone) if zone else times)

    parts = texts.str.extract(_PARTS)
    clock = _each_once(parts["clock"].fillna("0:00") + parts["half"].fillna(""), _time_of_day)
    _refuse_unread(clock, texts, place)
    if (parts["date"] == "").all():
        # With no date, a clock that falls by most of a day has passed midnight.
        days = (clock.diff() < -pd.Timedelta(hours=12)).cumsum()
        return pd.DatetimeIndex(pd.Timestamp(_ANY_DAY) + clock + pd.to_timedelta(days, unit="D"))
    times = _dates(parts["date"], texts, place, dayfirst, date_format) + clock
    if parts["offset"].isna().all():
        return pd.DatetimeIndex(times)
    offsets = _each_once(parts["offset"].fillna("+00"), _offset)
    for row in np.flatnonzero(parts["offset"].isna() & ~texts.str.contains("(?:Z|UTC|GMT)$"))[:1]:
        raise ValueError(f"{place(row)}: {texts.iloc[row]!r} has no time zone, though others do")
    return (
        pd.DatetimeIndex(times - offsets).tz_localize("UTC").tz_convert(timezone(offsets.iloc[0]))
    )


def _dates(
    dates: Any, texts: Any, place: Place, dayfirst: bool | None, date_format: str | None
) -> Any:
    """The dates, in the one format that fits them all."""
    if date_format is None:
        plain = _each_once(dates, lambda some: some.str.replace(r"[-/.] ?", "/", regex=True))
        formats = _formats(dates.iloc[0], dayfirst)
        dates = dates if formats == ["mixed"] else plain
    else:
        formats = [date_format]
    readings = [_each_once(dates, lambda some, f=f: _parsed(some, f)) for f in formats]
    fitting = [reading for reading in readings if reading.notna().all()]
    if not fitting:
        _refuse_unread(max(readings, key=lambda r: r.isna().to_numpy().argmax()), texts, place)
    if "%y/%m/%d" in formats and readings[-1].notna().all() and len(fitting) > 1:
        # 24-03-13 seldom means 2024, so ask only if that reading packs the dates more closely.
        span = np.ptp(fitting.pop().to_numpy())
        if span < min(np.ptp(other.to_numpy()) for other in fitting):
            raise ValueError(
                f"{place(0)}: {texts.iloc[0]!r} may begin or end with its year; pass date_format= "
                "with the order of its date, such as '%y-%m-%d'"
            )
    for row in np.flatnonzero(fitting[0] != fitting[-1])[:1]:
        raise ValueError(
            f"{place(row)}: {texts.iloc[row]!r} may have its day or its month first; pass "
            "dayfirst=True or dayfirst=False"
        )
    return fitting[0]


def _formats(date: str, dayfirst: bool | None) -> list[str]:
    if re.fullmatch(r"\d{8}", date):
        return ["%Y%m%d"]
    numbers = re.fullmatch(r"(\d+)([-/.]) ?\d+\2 ?(\d+)", date)
    if numbers is None:
        return ["mixed"]
    if len(numbers[1]) == 4:
        return ["%Y/%m/%d"]
    year = "%Y" if len(numbers[3]) == 4 else "%y"
    orders = {True: f"%d/%m/{year}", False: f"%m/%d/{year}"}
    if dayfirst is not None:
        return [orders[dayfirst]]
    return [*orders.values(), *["%y/%m/%d"] * (year == "%y")]


def _parsed(texts: Any, format: str, *, utc: bool = False) -> Any:
    if format == "mixed":
        # Only a month's name leaves the order in no doubt.
        texts = texts.where(texts.str.contains(_MONTH, case=False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(texts, format=format, errors="coerce", utc=utc or "%z" in format)


def _time_of_day(clocks: Any) -> Any:
    """The time since midnight, which may be 24:00."""
    clocks = clocks.str.replace(",", ".").str.replace(r"(?i)\.?m\.?$", "m", regex=True)
    if clocks.str.endswith("m").any():
        times = pd.to_datetime(f"{_ANY_DAY} " + clocks, format="mixed", errors="coerce")
        return times - pd.Timestamp(_ANY_DAY)
    with_seconds = clocks.where(clocks.str.count(":") == 2, clocks + ":00")
    return pd.to_timedelta(with_seconds.where(~clocks.str.contains(r":[6-9]")), errors="coerce")


def _offset(offsets: Any) -> Any:
    two_digits = offsets.str.replace(r"^([+-])(\d)(?=:|$)", r"\g<1>0\2", regex=True)
    midnight = pd.to_datetime(f"{_ANY_DAY}T00:00" + two_digits, format="ISO8601", utc=True)
    return pd.Timestamp(_ANY_DAY, tz="UTC") - midnight


def _each_once(texts: Any, convert: Callable[[Any], Any]) -> Any:
    """Convert each distinct text once: a year of minutes has few dates and few times of day."""
    codes, distinct = pd.factorize(texts.fillna(""))
    return convert(pd.Series(distinct)).iloc[codes].set_axis(texts.index)


def _refuse_unread(parsed: Any, texts: Any, place: Place) -> None:
    for row in np.flatnonzero(parsed.isna())[:1]:
        raise ValueError(
            f"{place(row)}: {texts.iloc[row]!r:.60} is not a time like the others; pass "
            "date_format= with its form, such as '%d.%m.%Y', or mend it"
        )


class Slots(NamedTuple):
    """The slot of each row, and the length of a slot in the unit of the clock."""

    places: Int[np.ndarray, " row"]
    length: float


def slots_of_index(index: Any, name: str, any_direction: bool) -> Int[np.ndarray, " row"] | None:
    """The slot of each row of a Series, or None if its index tells no times."""
    times = index if isinstance(index, pd.TimedeltaIndex) else index_times(index, name)
    if times is None or len(index) < 2:
        return None
    elapsed = elapsed_seconds(times)
    steps = np.diff(elapsed)
    if any_direction and (steps == steps[0]).all() and steps[0]:
        return None
    if _has_frequency(index) and (any_direction or steps[0] > 0):
        return None

    def refusal(cause: str) -> Callable[[int], str]:
        return lambda row: (
            f"{name} is {cause} at position {row}: its index goes from {index[row - 1]} to "
            f"{index[row]}; sort it and resample it to equal slots"
        )

    for row in np.flatnonzero(~(steps > 0))[:1] + 1:
        raise ValueError(refusal("out of order")(row))
    if steps.max() <= 1.5 * np.median(steps):
        return None
    return regular_slots(elapsed, refusal("unevenly spaced")).places


def index_times(index: Any, name: str) -> Any:
    """An index as a `DatetimeIndex`, whether it holds times, periods or their text; else None."""
    if not len(index):
        return None
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.MultiIndex):
        index = pd.Index([" ".join(map(str, parts)) for parts in index])
    if index.dtype.kind not in "OUT" or not looks_like_time(str(index[0])):
        return None
    try:
        return parse_times(pd.Series(index.astype(str)), lambda row: f"position {row}")
    except ValueError as error:
        cause = re.sub(r"; pass .*", "", str(error))
        raise ValueError(f"the index of {name}: {cause}; convert it with pd.to_datetime") from None


def elapsed_seconds(times: Any) -> Float[np.ndarray, " row"]:
    """The seconds from the first row to each.

    A typical meteorological year takes each month from a different year. Its months are joined.
    """
    elapsed = (times - times[0]).total_seconds().to_numpy()
    steps = np.diff(elapsed)
    jumps = np.flatnonzero(np.abs(steps) > 300 * DAY)
    if not 0 < len(jumps) <= 12 or isinstance(times, pd.TimedeltaIndex):
        return elapsed
    leap_days = np.flatnonzero((steps > DAY) & (steps < 3 * DAY) & (times.month[1:] == 3))
    for row in [*jumps, *leap_days]:
        steps[row] = _step_within_a_year(times[row], times[row + 1])
    at_month_ends = (times.day[jumps + 1] == 1).all() and (steps[jumps] < 2 * DAY).all()
    # No real record goes back by years, so there rows may also be missing at the joins.
    goes_back = (elapsed[jumps + 1] < elapsed[jumps]).any()
    joined = (at_month_ends or goes_back) and (steps[jumps] > 0).all()
    return np.append(0, np.cumsum(steps)) if joined and steps.sum() < 367 * DAY else elapsed


def regular_slots(elapsed: Float[np.ndarray, " row"], uneven: Callable[[int], str]) -> Slots:
    """Slots of the usual step, for times that never fall. `uneven(row)` words the refusal."""
    steps = np.diff(elapsed)
    counts = np.round(steps / usual_step(elapsed))
    for row in np.flatnonzero(off_grid(elapsed))[:1] + 1:
        raise ValueError(uneven(row))
    within_limit((int(counts.sum()) + 1,), MAX_SLOTS, "the trace with its gaps")
    single = steps[counts == 1]
    exact = np.mean(single == np.median(single)) > 0.9
    length = np.median(single) if exact else single.mean()
    return Slots(np.append(0, np.cumsum(counts)).astype(int), float(f"{length:.9g}"))


def off_grid(elapsed: Float[np.ndarray, " row"]) -> Bool[np.ndarray, " step"]:
    """Which steps are no whole number of the usual one."""
    ratios = np.diff(elapsed) / usual_step(elapsed)
    off = (np.abs(ratios - np.round(ratios)) > _JITTER) | ((ratios > 0) & (ratios <= 0.5))
    return off & (ratios < _PAUSE)


def usual_step(elapsed: Float[np.ndarray, " row"]) -> float:
    steps = np.diff(elapsed)
    rises = steps[steps > 0]
    return float(np.quantile(rises, 0.5, method="lower")) if len(rises) else 1.0


def spread(values: Float[np.ndarray, " row"], places: Int[np.ndarray, " row"]) -> np.ndarray:
    """The mean of the readings in each slot, and NaN where there is none."""
    seen, slots = ~np.isnan(values), places[-1] + 1
    counts = np.bincount(places[seen], minlength=slots)
    totals = np.bincount(places[seen], values[seen], minlength=slots)
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)


def _has_frequency(index: Any) -> bool:
    """A frequency, such as business days, says what a slot is."""
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns that the answer will change its type
        return any(getattr(times, name, None) is not None for name in ("freq", "inferred_freq"))


def _step_within_a_year(earlier: Any, later: Any) -> float:
    """The step if both were in the year of the earlier, without a leap day that is left out."""
    earlier, later = earlier.tz_localize(None), later.tz_localize(None)
    later += pd.DateOffset(years=earlier.year - later.year)
    step = (later - earlier).total_seconds()
    if earlier.is_leap_year and earlier <= pd.Timestamp(earlier.year, 2, 29) and later.month > 2:
        return step - DAY if step > DAY else step
    return step
