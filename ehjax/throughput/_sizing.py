"""The least battery with which a trace earns a share of what it would with an unlimited one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ehjax.core._result import Result

_DIGITS = 4
_MOST_STEPS = 60


class Sizing(NamedTuple):
    """Both sizes are proved. They are neighbours at four digits unless a bracket was too wide."""

    share: float
    too_small: float | None  # None if no battery is needed
    enough: float
    unlimited: Result


def battery_for_share(throughput: Callable[[float], Result], share: float, ample: float) -> Sizing:
    """Bisect on a throughput that never falls. An `ample` battery holds all that is harvested."""
    unlimited = throughput(math.inf)

    def verdict(battery: float) -> bool | None:
        result = throughput(battery)
        if result.lower >= share * unlimited.upper or ample == 0:
            return True
        return False if result.upper < share * unlimited.lower else None

    if verdict(0.0):
        return Sizing(share, None, 0.0, unlimited)
    low, high = 0.0, _short(ample * (1 + 10.0 ** (1 - _DIGITS)))
    for _ in range(_MOST_STEPS):
        middle = _short(np.sqrt(low * high) if low else high / 16)
        if not low < middle < high:
            break
        if (reached := verdict(middle)) is None:
            # The answer is within the brackets' width of this size, so try its neighbours.
            below, above = (_short(middle * (1 + side * 10.0 ** (1 - _DIGITS))) for side in (-1, 1))
            low = max(low, below) if verdict(below) is False else low
            high = min(high, above) if verdict(above) else high
            break
        low, high = (low, middle) if reached else (middle, high)
    return Sizing(share, low, high, unlimited)


def _short(size: float) -> float:
    return float(f"{size:.{_DIGITS}g}")


least_battery = battery_for_share
