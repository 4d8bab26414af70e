"""How long a source's history and windows are, for a budget in seconds."""

import math
from typing import NamedTuple

from ehjax.finite_state._effort import COSTS, MOST_TABLE_ENTRIES, Costs, PowerLaw, Shape
from ehjax.finite_state.lower.source._judge import Windows

LONGEST = 18  # slots in a window, however small its table
# The floor of the source found is judged on tables this much larger than those it climbed on.
_JUDGING = 16
_NOISE_SHARE, _INPUTS_SHARE = 1 / 4, 1 / 2  # of the entries, for the noise term's two tables
# Small tables get more steps: some work, over their entries and a step's overhead in entries.
_FEWEST_STEPS, _MORE_WORK, _STEP_OVERHEAD = 30, PowerLaw(7.5e6, 0.5), 2e5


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
    entries = min(seconds / entry_seconds(states), MOST_TABLE_ENTRIES / 2)

    def windows(order: int, entries: float) -> Windows:
        entries, histories = min(entries, MOST_TABLE_ENTRIES), inputs**order
        noise = longest_window(states, inputs * outputs, _NOISE_SHARE * entries)
        noise = min(noise, longest_window(histories, inputs, _INPUTS_SHARE * entries))
        return Windows(
            longest_window(histories * states, outputs, entries), 1 if unifilar else noise
        )

    if order is None:
        fitting = [m for m in range(1, most + 1) if windows(m, entries).outputs >= m + 2]
        order = max(fitting, default=min(most, int(windows(1, entries).outputs > 1)))
    steps = round(_FEWEST_STEPS + _MORE_WORK.at(seconds) / (entries + _STEP_OVERHEAD))
    return SourceSizes(order, windows(order, entries), windows(order, _JUDGING * entries), steps)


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


def entry_seconds(states: int, costs: Costs = COSTS) -> float:
    """What each entry of the table of outputs adds to a whole search."""
    return costs.source_entry + costs.source_entry_state * states


def longest_window(rows: float, growth: int, entries: float) -> int:
    """The most slots, at least 1, for a table that grows by this factor with each."""
    slots = math.log(max(entries / rows, 1)) / math.log(max(growth, 2))
    return min(max(int(slots), 1), LONGEST)
