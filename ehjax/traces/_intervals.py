"""From readings at their times to the mean power in each of equal intervals."""

import re

import numpy as np
from jaxtyping import Float

from ehjax.channels.harvests._times import (
    DAY,
    MAX_SLOTS,
    off_grid,
    regular_slots,
    spread,
    usual_step,
)
from ehjax.core._checks import within_limit
from ehjax.traces._clock import RowTimes
from ehjax.traces._numbers import counted

Rows = Float[np.ndarray, " row"]
Intervals = Float[np.ndarray, " interval"]

# A step is a gap if it is so many usual steps long, on a regular clock and on an uneven one.
_REGULAR_GAP, _UNEVEN_GAP = 1.5, 10
_TOTAL = r"(?i)total|c+umul|lifetime|\bmeter|counter|zähler"
_ENERGY = r"(?i)energ|yield|ertrag|(?<![a-z])[kmµu]?(wh|j)(?![a-z])"
_POWER = r"(?i)^(?!.*wh\b).*(power|irradiance|(?<![a-z])[kmµu]?w(?![a-z]))"
_JOULES = r"(?<![A-Za-z])([kMmµμun]?(J|Ws)|[Jj]oules?)(?![A-Za-z])"


def power_in_intervals(
    values: Rows, times: RowTimes, seconds: float | None, changes: list[str]
) -> tuple[Intervals, float | None]:
    """The mean of each interval, with NaN where nothing was observed, and its seconds."""
    elapsed, length, seconds = _grid(times, seconds)
    if length is not None:
        return _resampled(values, elapsed, length, changes), seconds
    means, filled = spread(values, elapsed.astype(int)), len(np.unique(elapsed))
    _note_rows(len(values), filled, len(means) - filled, changes)
    return means, seconds


def meter_in_intervals(
    values: Rows, times: RowTimes, seconds: float | None, name: str, changes: list[str]
) -> tuple[Intervals, float]:
    """The rise of a meter in each interval: per second if it counts joules, else per hour."""
    elapsed, length, seconds = _grid(times, seconds)
    if seconds is None:
        raise ValueError("a meter needs the length of a row; pass seconds= with that")
    seen = np.flatnonzero(~np.isnan(values))
    moved = np.diff(values[seen], prepend=-1) != 0
    levels = np.pad(values[seen][moved], 1, mode="edge")
    before, level, after = levels[:-2], levels[1:-1], levels[2:]
    # A level that the meter leaves in one step, to go on from where it was, is a glitch.
    glitch = (before > 0) & (before <= after) & ((level < before) | (level > after))
    kept = seen[~glitch[np.cumsum(moved) - 1]]
    rises, steps = np.diff(values[kept]), np.diff(elapsed[kept]) / usual_step(elapsed)
    if not steps.any() or (level < before).sum() > max(1, len(level) / 4):
        raise ValueError(f"{name!r} does not keep rising, as a meter does; leave out cumulative=")
    if falls := (rises < 0).sum():
        changes.append(f"{counted(falls, 'fall')} of the meter taken as a reset, with no harvest")
    if gaps := (steps > _REGULAR_GAP).sum():
        changes.append(f"the meter's rise over {counted(gaps, 'longer step')} spread evenly")
    totals = np.append(0, np.cumsum(np.maximum(rises, 0)))
    edges = _edges(elapsed[-1], length or 1)
    energy = np.diff(np.interp(edges, elapsed[kept], totals))
    energy[(edges[1:] <= elapsed[kept[0]]) | (edges[:-1] >= elapsed[kept[-1]])] = np.nan
    return energy / (seconds if re.search(_JOULES, name) else seconds / 3600), seconds


def check_no_meter(values: Rows, times: RowTimes, name: str, changes: list[str]) -> None:
    """Power also rises for a while, so the name says how much evidence a question needs."""
    seen = values[~np.isnan(values)]
    steps = np.diff(seen)
    rises, falls = (steps > 0).sum(), steps < 0
    is_long = len(steps) > 20 and rises >= 5
    # A daily yield goes back to nothing at once, where a harvest would fade.
    resets = (seen[1:][falls] <= seen[:-1][falls] / 10).all() and rises >= 4 * falls.sum()
    if (re.search(_TOTAL, name) and rises >= 3) or (re.search(_ENERGY, name) and is_long):
        is_meter = resets or falls.sum() < rises / 20
    else:
        is_meter = is_long and not falls.any() and times.elapsed[-1] * (times.unit or 0) > 2 * DAY
    advice = "pass cumulative=True to read the power from its rise"
    if is_meter and not re.search(_POWER, name):
        raise ValueError(
            f"{name!r} keeps rising, as a meter does; {advice} (if it is none, cumulative=False)"
        )
    if is_long and not falls.any():
        changes.append(f"{name!r} never falls (if it is a meter, {advice})")


def _grid(times: RowTimes, seconds: float | None) -> tuple[Rows, float | None, float | None]:
    """The time of each row, and the length of an interval in that unit and in seconds.

    Unless `seconds` is asked for, the times are the numbers of the intervals, and the length None.
    """
    if not times.elapsed.any():
        return times.elapsed, None, seconds
    if seconds is not None:
        length = seconds / times.unit if times.unit else usual_step(times.elapsed)
        return times.elapsed, length, seconds
    wanted = "an interval, to average the rows in each" if times.unit else "the usual step"
    slots = regular_slots(
        times.elapsed,
        lambda row: (
            f"{times.step_at(row)}, which is no whole number of its usual steps; pass seconds= "
            f"with the length of {wanted}"
        ),
    )
    seconds = times.unit and float(f"{slots.length * times.unit:.9g}")
    return slots.places.astype(float), None, seconds


def _note_rows(rows: int, intervals: int, missing: int, changes: list[str]) -> None:
    if intervals < rows:
        changes.append(f"{rows:,} rows averaged into {counted(intervals, 'interval')}")
    if missing:
        changes.append(f"{counted(missing, 'missing row')} taken as unobserved")


def _edges(end: float, length: float) -> Float[np.ndarray, " edge"]:
    intervals = max(int(np.ceil(end / length - 0.01)), 1)
    within_limit((intervals,), MAX_SLOTS, "the trace with its gaps")
    return length * np.arange(intervals + 1)


def _resampled(values: Rows, elapsed: Rows, length: float, changes: list[str]) -> Intervals:
    """Each reading holds until the next row, or for one usual step before a gap."""
    step = usual_step(elapsed)
    ratio, is_regular = length / step, not off_grid(elapsed).any()
    begins, same_time = np.unique(elapsed, return_inverse=True)
    ends, held = np.append(begins[1:], begins[-1] + step), spread(values, same_time)
    before_gap = ends - begins > step * (_REGULAR_GAP if is_regular else _UNEVEN_GAP)
    ends[before_gap] = begins[before_gap] + step

    # Cut time wherever a row or an interval begins or ends, and add up the pieces.
    edges = _edges(ends[-1], length)
    cuts = np.unique(np.concatenate([edges, begins, ends]).clip(max=edges[-1]))
    rows, places = (np.searchsorted(at, cuts[:-1], "right") - 1 for at in (begins, edges))
    shares = np.diff(cuts) / length * ((cuts[:-1] < ends[rows]) & ~np.isnan(held[rows]))
    covered = np.bincount(places, shares)
    means = np.bincount(places, shares * np.nan_to_num(held[rows]))
    means[covered < 1e-9] = np.nan
    # The rest of the last interval is a gap only in a trace that has others, such as its nights.
    has_gaps = before_gap.any() or np.isnan(held).any()
    rows_missing = np.round((1 - covered) * ratio) * has_gaps
    if ratio < 0.99:
        changes.append("each reading held until the next row")
    elif not is_regular or np.isclose(ratio, round(ratio), rtol=0.01):
        # Whole rows fall in each interval, so a clock's jitter need not mix neighbours.
        of_rows = spread(values, ((elapsed + min(step, length) / 2) // length).astype(int))
        means, rows_missing = (np.resize(part, len(of_rows)) for part in (means, rows_missing))
        of_rows *= np.clip(1 - rows_missing / ratio, min(1 / ratio, 1), 1)
        within_long_row = np.isnan(of_rows) & (rows_missing < ratio / 2) & (not is_regular)
        means = np.where(within_long_row, means, of_rows)
        if not has_gaps and covered[-1] < 0.75:
            changes.append(f"the last interval is the mean of its first {covered[-1]:.0%}")
    missing = round((begins[1:] - ends[:-1]).sum() / step)
    _note_rows(len(values), len(means) if ratio > 1.01 else len(begins), missing, changes)
    if partial := ((rows_missing > 0) & ~np.isnan(means)).sum():
        changes.append(f"nothing harvested in the gaps within {counted(partial, 'interval')}")
    return means
