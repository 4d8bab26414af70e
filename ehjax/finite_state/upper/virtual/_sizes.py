"""How large the search for a virtual-battery bound is, for a budget in seconds."""

from ehjax.finite_state._effort import COSTS, MOST_TABLE_ENTRIES, Costs, PowerLaw
from ehjax.finite_state.common._battery_sizes import USUAL_SECONDS, Counts
from ehjax.finite_state.upper.virtual._search import VirtualSizes

# Whole units move the node by whole steps, so that harvests need no random rounding.
_NODES_PER_UNIT = 32, 24, 16, 12, 8, 6, 4, 3, 2, 1
_STEPS = PowerLaw(300, 0.3)  # what the nodes must leave time for
_FEWEST_STEPS = 100  # fewer would not beat the throughput
_SPARE_STEPS = 4  # times the planned ones, where the finest grid leaves time over
_SWEEPS_PER_CYCLE, _OTHER_SWEEPS = 2, 4


def virtual_sizes(counts: Counts, seconds: float) -> VirtualSizes | None:
    """None if not even one node for each level fits."""
    budget, cycles = max(seconds, USUAL_SECONDS), counts.cycles
    for per_unit in _NODES_PER_UNIT if counts.levels > 1 else ():
        nodes = per_unit * (counts.levels - 1) + 1
        each = step_seconds(counts, nodes)
        if each * _STEPS.at(budget) < budget and 8 * _moves(counts, nodes) < MOST_TABLE_ENTRIES:
            steps = round(min(seconds / each, _SPARE_STEPS * _STEPS.at(budget)))
            fits = steps >= _FEWEST_STEPS
            return VirtualSizes(counts.period, nodes, cycles, steps) if fits else None
    return None


def step_seconds(counts: Counts, nodes: int, costs: Costs = COSTS) -> float:
    per_state = nodes * (counts.sizes + counts.symbols) + counts.ways
    per_state = per_state * costs.battery_product + counts.symbols * costs.battery_entry
    sweep = counts.period * costs.battery_phase + counts.modes * counts.levels * nodes * per_state
    sweeps = _SWEEPS_PER_CYCLE * counts.cycles + _OTHER_SWEEPS
    return sweeps * sweep + _moves(counts, nodes) * costs.battery_entry


def _moves(counts: Counts, nodes: int) -> int:
    return counts.modes * (counts.outputs + counts.sizes + counts.symbols) * nodes**2
