"""How long a source's history and windows are, for a budget in seconds."""

import math
from typing import NamedTuple

from ehjax.finite_state._effort import MOST_TABLE_ENTRIES, Shape
from ehjax.finite_state.source._judge import Windows

LONGEST = 18
# The floor of the source found is judged on tables this much larger than those it climbed on.
_JUDGING = 16


class SourceSizes(NamedTuple):
    order: int
    climbing: Windows
    judging: Windows
    steps: int


def source_sizes(
    shape: Shape, unifilar: bool, seconds: float, *, order: int | None = None, most: int = 0
) -> SourceSizes:
    """Windows for this `order`, or for the highest up to `most` that leaves them long enough."""
    states, inputs, outputs, _ = shape
    entries = min(4.4e5 * seconds / (1 + states / 16), MOST_TABLE_ENTRIES / 2)

    def windows(order: int, entries: float) -> Windows:
        entries, histories = min(entries, MOST_TABLE_ENTRIES), inputs**order
        noise = longest_window(states, inputs * outputs, entries / 4)
        noise = 1 if unifilar else min(noise, longest_window(histories, inputs, entries / 2))
        return Windows(longest_window(histories * states, outputs, entries), noise)

    if order is None:
        fitting = [m for m in range(1, most + 1) if windows(m, entries).outputs >= m + 2]
        order = max(fitting, default=min(most, int(windows(1, entries).outputs > 1)))
    steps = round(30 + 7.5e6 * seconds**0.5 / (entries + 2e5))
    return SourceSizes(order, windows(order, entries), windows(order, _JUDGING * entries), steps)


def longest_window(rows: float, growth: int, entries: float) -> int:
    """The most slots, at least 1, for a table that grows by this factor with each."""
    slots = math.log(max(entries / rows, 1)) / math.log(max(growth, 2))
    return min(max(int(slots), 1), LONGEST)
