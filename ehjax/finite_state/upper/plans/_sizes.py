"""How long the plans are, for a budget in seconds."""

from ehjax.finite_state._effort import COSTS, MOST_TABLE_ENTRIES, PowerLaw
from ehjax.finite_state.upper.plans._plans import Sends, plan_count
from ehjax.finite_state.upper.plans._search import PlanSizes
from ehjax.finite_state.upper.window._judge import Window
from ehjax.finite_state.upper.window._sizes import class_count

_LEAST_SECONDS = 0.8  # a search has a fixed cost, in its two small dual searches
_LONGEST = 6  # slots; the number of plans grows doubly exponentially with them
_FEW_OUTPUTS, _LONGEST_NOISE_OF_MANY = 16, 3  # with more, only the test law looks further back
_EVALUATIONS, _MOST_EVALUATIONS = PowerLaw(12, 0.3), 30  # at each temperature
_BELIEFS_PER_SLOT = 1.75  # of a mean silence; with fewer, the transmitter steers past the last
_MOST_BLOCKS = MOST_TABLE_ENTRIES / 4  # of outputs, times the beliefs, for one plan
# Time to spare goes to the beliefs by this power, at most doubling them, and then to the nodes.
_BELIEF_POWER = 1 / 3
# The moves between beliefs and between nodes are dense tables, which the model leaves out.
_MOST_BELIEFS, _FEWEST_NODES, _MOST_NODES = 128, 4, 32


def plan_sizes(
    sends: Sends, states: int, outputs: int, seconds: float, silence: float = 0
) -> PlanSizes | None:
    """The longest plans that leave room for enough beliefs and nodes; None if there are none."""
    entries, usual = seconds / COSTS.plan_entry, 2 * states**2
    fewest_beliefs = min(max(round(_BELIEFS_PER_SLOT * silence), usual), 2 * usual)
    evaluations = round(min(_EVALUATIONS.at(seconds), _MOST_EVALUATIONS))
    for slots in range(_LONGEST, 1, -1) if seconds >= _LEAST_SECONDS else ():
        plans = plan_count(sends, slots)
        per_node = entries_per_node(plans, fewest_beliefs, outputs, slots)
        noise = slots if outputs <= _FEW_OUTPUTS else min(slots, _LONGEST_NOISE_OF_MANY)
        blocks = float(outputs) ** noise * fewest_beliefs
        if per_node * _FEWEST_NODES > entries or blocks > _MOST_BLOCKS:
            continue
        if plan_count(sends, noise) * blocks <= seconds / COSTS.plan_block:
            spare = entries / per_node / _FEWEST_NODES
            beliefs = min(round(fewest_beliefs * min(spare**_BELIEF_POWER, 2)), _MOST_BELIEFS)
            nodes = min(round(entries / per_node * fewest_beliefs / beliefs), _MOST_NODES)
            window = Window(slots - 1, noise, class_count(outputs))
            return PlanSizes(window, beliefs, nodes, evaluations)
    return None


def entries_per_node(plans: float, beliefs: int, outputs: int, slots: int) -> float:
    """Those of the transmitter's policy, and twice those of the test law."""
    return plans * beliefs + 2 * outputs * class_count(outputs) ** (slots - 1)
