"""How long the plans are, for a budget in seconds."""

from ehjax.finite_state._effort import MOST_TABLE_ENTRIES
from ehjax.finite_state.plans._plans import Sends, plan_count
from ehjax.finite_state.plans._search import PlanSizes
from ehjax.finite_state.window._judge import Window
from ehjax.finite_state.window._sizes import class_count

_LEAST_PLAN_SECONDS, _LEAST_PLAN_NODES = 0.8, 4


def plan_sizes(sends: Sends, states: int, outputs: int, seconds: float) -> PlanSizes | None:
    """The longest plans that leave room for enough beliefs and nodes; None if there are none."""
    classes, evaluations = class_count(outputs), 30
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
