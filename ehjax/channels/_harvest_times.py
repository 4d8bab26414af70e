"""From the times of readings to their slots, so that missing rows are seen. It loads pandas."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ehjax.channels._harvest_dates import looks_like_time, parse_times
from ehjax.core._checks import within_limit

MAX_SLOTS = 10**8

DAY = 86_400.0
# A clock may be off by this share of a step. After a pause of several it may resume at any time.
_JITTER = 0.3
_PAUSE = 3


class Slots(NamedTuple):
    """The slot of each row, and the length of a slot in the unit of the clock."""

    places: Int[np.ndarray, " row"]
    length: float


def slots_of_index(index: Any, name: str, any_direction: bool) -> Int[np.ndarray, " row"] | None:
    """The slot of each row of a Series, or None if its index tells no times."""
    if (elapsed := index_seconds(index, name)) is None or len(index) < 2:
        return None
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


def index_seconds(index: Any, name: str) -> Float[np.ndarray, " row"] | None:
    """The seconds from the first row to each."""
    if isinstance(index, pd.TimedeltaIndex) and len(index):
        return (index - index[0]).total_seconds().to_numpy()
    times = index_times(index, name)
    return None if times is None else elapsed_seconds(times)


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
    """The seconds from the first row to each. The months of a typical year join up."""
    elapsed = (times - times[0]).total_seconds().to_numpy()
    steps = np.diff(elapsed)
    jumps = np.flatnonzero(np.abs(steps) > 300 * DAY)
    leap_days = np.flatnonzero((steps > DAY) & (steps < 3 * DAY) & (times.month[1:] == 3))
    if not 0 < len(jumps) <= 12:
        return elapsed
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
    ratios = steps / usual_step(elapsed)
    counts = np.round(ratios)
    off = (np.abs(ratios - counts) > _JITTER) | ((counts == 0) & (steps > 0))
    for row in np.flatnonzero(off & (ratios < _PAUSE))[:1] + 1:
        raise ValueError(uneven(row))
    within_limit((int(counts.sum()) + 1,), MAX_SLOTS, "the trace with its gaps")
    single = steps[counts == 1]
    exact = np.mean(single == np.median(single)) > 0.9
    length = np.median(single) if exact else single.mean()
    return Slots(np.append(0, np.cumsum(counts)).astype(int), float(f"{length:.9g}"))


def usual_step(elapsed: Float[np.ndarray, " row"]) -> float:
    steps = np.diff(elapsed)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 1.0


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
