"""How long a source's history and windows are, for a budget in seconds."""

import math
from typing import NamedTuple

from ehjax.finite_state._effort import MOST_TABLE_ENTRIES, Shape
from ehjax.finite_state.lower.source._judge import Windows

LONGEST = 18  # slots in a window, however small its table


class SourceSizes(NamedTuple):
    """A source is climbed on short windows for so many steps, and then judged on longer ones."""

    order: int
    climbing: Windows
    judging: Windows
    steps: int


def windows_within(shape: Shape, memories: int, entries: float, unifilar: bool = False) -> Windows:
    """The longest whose table of outputs has so many entries. Those of the noise are smaller."""
    states, inputs, outputs, _ = shape
    entries = min(entries, MOST_TABLE_ENTRIES)
    noise = min(
        longest_window(states, inputs * outputs, entries / 4),
        longest_window(memories, inputs, entries / 2),
    )
    return Windows(longest_window(memories * states, outputs, entries), 1 if unifilar else noise)


def table_entries(states: int, seconds: float) -> float:
    """Of the table of outputs that a whole climb can afford. The judge gets 16 times as many."""
    return min(4.4e5 * seconds / (1 + states / 16), MOST_TABLE_ENTRIES / 2)


def source_sizes(
    shape: Shape, unifilar: bool, seconds: float, *, order: int | None = None, most: int = 0
) -> SourceSizes:
    """Windows for this `order`, or for the highest up to `most` that leaves them long enough."""
    entries = table_entries(shape[0], seconds)

    def windows(order: int, entries: float) -> Windows:
        return windows_within(shape, shape[1] ** order, entries, unifilar)

    if order is None:
        most = most if shape[0] <= 32 else 0  # past that, solving the chain takes all the time
        fitting = [m for m in range(1, most + 1) if windows(m, entries).outputs >= m + 2]
        order = max(fitting, default=min(most, int(windows(1, entries).outputs > 1)))
    # Small tables get more steps. A step costs at least as much as 200,000 entries.
    steps = round(30 + 7.5e6 * seconds**0.5 / (entries + 2e5))
    # Each step also solves a chain, which costs about as much as a sweep from each of its states.
    steps = min(steps, 3 + int(4e9 * seconds / (shape[1] * shape[0] ** 3)))
    return SourceSizes(order, windows(order, entries), windows(order, 16 * entries), steps)


def hidden_sizes(shape: Shape, memories: int, seconds: float) -> SourceSizes:
    """A few memories are well trained on short windows, so most of the time goes to the steps."""
    entries = table_entries(shape[0], seconds)
    climbing = windows_within(shape, memories, entries / 12)
    return SourceSizes(0, climbing, windows_within(shape, memories, 8 * entries), 300)


def sizes_for_classes(
    shape: Shape, classes: int, unifilar: bool, seconds: float, most: int
) -> SourceSizes:
    """For a climb on classes of the outputs. Its order rises while that costs the judge no slot."""
    states, inputs, outputs, _ = shape
    sizes = source_sizes(shape, unifilar, seconds, most=most)
    if classes == outputs:
        return sizes
    coarse = states, inputs, classes, states
    orders = range(sizes.order, source_sizes(coarse, unifilar, seconds, most=most).order + 1)
    judged = {m: source_sizes(shape, unifilar, seconds, order=m).judging for m in orders}
    order = max((m for m in orders if judged[m] == sizes.judging), default=sizes.order)
    return source_sizes(coarse, unifilar, seconds, order=order)._replace(judging=sizes.judging)


def within_limits(windows: Windows, shape: Shape, histories: int) -> Windows:
    """Over a grid, the longest window of one point can meet the most classes of another."""
    states, inputs, outputs, _ = shape
    return Windows(
        min(windows.outputs, longest_window(histories * states, outputs, MOST_TABLE_ENTRIES)),
        min(windows.noise, longest_window(states, inputs * outputs, MOST_TABLE_ENTRIES)),
    )


def longest_window(rows: float, growth: int, entries: float) -> int:
    """The most slots, at least 1, for a table that grows by this factor with each."""
    slots = math.log(max(entries / rows, 1)) / math.log(max(growth, 2))
    return min(max(int(slots), 1), LONGEST)
