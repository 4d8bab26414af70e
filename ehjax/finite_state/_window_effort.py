"""How long the windows of the bounds and of the source's floor are, for a budget in seconds.

As in `_effort`, the coefficients are rough seconds per entry of a table.
"""

import math
from typing import NamedTuple

from ehjax.finite_state._effort import MOST_TABLE_ENTRIES, Shape
from ehjax.finite_state._plan_search import PlanSizes
from ehjax.finite_state._plans import Sends, plan_count
from ehjax.finite_state._source_judge import Windows
from ehjax.finite_state._window_judge import Window
from ehjax.finite_state._window_search import WindowSizes

_FEW_CLASSES = 4
_WINDOW_NODES = 4
_LONGEST = 18
# The floor of the source found is judged on tables this much larger than those it climbed on.
_JUDGING = 16
_LEAST_PLAN_SECONDS, _LEAST_PLAN_NODES = 0.8, 4


class SourceSizes(NamedTuple):
    order: int
    climbing: Windows
    judging: Windows
    steps: int


def window_sizes(shape: Shape, unifilar: bool, seconds: float) -> WindowSizes | None:
    """None if no window fits."""
    states, inputs, outputs, _ = shape
    classes, evaluations = _classes(outputs), round(min(50 * seconds**0.3, 100))

    def cost(past: int) -> float:
        choices, contexts = states * inputs ** (past + 1), outputs * classes**past
        contraction = (past + 1) * states**2 * max(choices / states, contexts) * 1e-9
        deciding = choices * (past + 4) * (1.8e-8 + 1e-9 * states * _WINDOW_NODES)
        return 4 * evaluations * _WINDOW_NODES * (deciding + 1.2e-7 * contexts + contraction)

    if cost(1) > 4 * seconds:
        return None
    past = max(past for past in range(1, _LONGEST) if past == 1 or cost(past) <= seconds)
    entries = min(2e6 * seconds, MOST_TABLE_ENTRIES / 2)
    noise = 1 if unifilar else min(_longest(states, inputs * outputs, entries), past + 1)
    return WindowSizes(Window(past, noise, classes), _WINDOW_NODES, evaluations)


def plan_sizes(sends: Sends, states: int, outputs: int, seconds: float) -> PlanSizes | None:
    """The longest plans that leave room for enough beliefs and nodes; None if there are none."""
    classes, evaluations = _classes(outputs), 30
    entries, fewest_beliefs = 2.5e4 * seconds, 2 * states**2
    for slots in range(6, 1, -1) if seconds >= _LEAST_PLAN_SECONDS else ():
        plans = plan_count(sends, slots)
        per_node = plans * fewest_beliefs + 2 * outputs * classes ** (slots - 1)
        blocks = float(outputs) ** slots * fewest_beliefs
        if per_node * _LEAST_PLAN_NODES > entries or blocks > MOST_TABLE_ENTRIES / 4:
            continue
        if plans * blocks <= 1e8 * seconds:
            spare = entries / per_node / _LEAST_PLAN_NODES
            beliefs = min(round(fewest_beliefs * min(spare ** (1 / 3), 2)), 128)
            nodes = min(round(entries / per_node * fewest_beliefs / beliefs), 32)
            return PlanSizes(Window(slots - 1, slots, classes), beliefs, nodes, evaluations)
    return None


def source_sizes(
    shape: Shape, unifilar: bool, seconds: float, *, order: int | None = None, most: int = 0
) -> SourceSizes:
    """Windows for this `order`, or for the highest up to `most` that leaves them long enough."""
    states, inputs, outputs, _ = shape
    entries = min(4.4e5 * seconds / (1 + states / 16), MOST_TABLE_ENTRIES / 2)

    def windows(order: int, entries: float) -> Windows:
        entries, histories = min(entries, MOST_TABLE_ENTRIES), inputs**order
        noise = _longest(states, inputs * outputs, entries / 4)
        noise = 1 if unifilar else min(noise, _longest(histories, inputs, entries / 2))
        return Windows(_longest(histories * states, outputs, entries), noise)

    if order is None:
        fitting = [m for m in range(1, most + 1) if windows(m, entries).outputs >= m + 2]
        order = max(fitting, default=min(most, int(windows(1, entries).outputs > 1)))
    steps = round(30 + 7.5e6 * seconds**0.5 / (entries + 2e5))
    return SourceSizes(order, windows(order, entries), windows(order, _JUDGING * entries), steps)


def _classes(outputs: int) -> int:
    return _FEW_CLASSES if outputs > 2 * _FEW_CLASSES else outputs


def _longest(rows: float, growth: int, entries: float) -> int:
    """The most slots, at least 1, for a table that grows by this factor with each."""
    slots = math.log(max(entries / rows, 1)) / math.log(max(growth, 2))
    return min(max(int(slots), 1), _LONGEST)
