"""How large the search for a controller is, for a budget in seconds."""

from ehjax.finite_state._effort import (
    COSTS,
    DEEP,
    MOST_TABLE_ENTRIES,
    Costs,
    PowerLaw,
    Shape,
    left_for_tables,
)
from ehjax.finite_state.lower.controller._search import ControllerSizes

_ROUNDS, _FEWEST_ROUNDS = PowerLaw(100, 0.3), 24
# A round needs the time of so many sweeps' overhead, which leaves about half to the tables.
_LEAST_ROUND = 8e-4 / 1.3e-4
_MOST_NODES = PowerLaw(1500, 0.4)  # the model leaves out regraphing, which costs nodes²
_HEADS_PER_STATE, _MOST_COUNTED_STATES = PowerLaw(2, 0.15), 8
_WITHOUT_BLOCKS = 2.5  # times the heads, where they are all the memory that there is
_MOST_HEADS, _MOST_MEMORIES = 48, 768  # the update's table grows as their product

# What the schedule of `_search` amounts to.
_SWEEPS_PER_ROUND, _OTHER_SWEEPS = 3.3, 20
_MEAN_SIZE = 0.6  # of the graph while it grows, as a share of its last size

# The memory shrinks by a factor until there is room for so many nodes.
_SHRINK, _NODES_PER_LAYER, _MORE_NODES = 0.85, 3, 24
_OVERRUN = 8  # budgets; if one node to a layer takes more, the search is left out


def controller_sizes(
    shape: Shape, layers: int, blocks: int, seconds: float
) -> ControllerSizes | None:
    """None if not even one memory fits."""
    states, inputs, outputs, _ = shape
    rounds = round(_ROUNDS.at(seconds))
    heads = min(states, _MOST_COUNTED_STATES) * _HEADS_PER_STATE.at(seconds)
    heads = min(heads * (1 if blocks > 1 else _WITHOUT_BLOCKS), _MOST_HEADS)
    seconds *= max(layers / DEEP, 1)
    affordable = round(seconds / (_LEAST_ROUND * COSTS.controller_layer * layers))
    rounds = max(min(rounds, affordable), _FEWEST_ROUNDS)
    spare = left_for_tables(seconds, layer_seconds(layers, rounds))

    def nodes(heads: float, blocks: int) -> float:
        most = MOST_TABLE_ENTRIES / (states * (inputs + outputs) * 2)
        return min(spare / memory_seconds(shape, heads, rounds), most) / (heads * blocks)

    fewest_nodes = _NODES_PER_LAYER * layers + _MORE_NODES
    while heads * blocks > 1 and (
        nodes(heads, blocks) < fewest_nodes or heads * blocks > _MOST_MEMORIES
    ):
        if heads > 2 or blocks == 1:
            heads = max(_SHRINK * heads, 1)
        else:
            blocks = int(_SHRINK * blocks)
    if nodes(heads, blocks) < layers / _OVERRUN:
        return None
    most = min(nodes(heads, blocks), _MOST_NODES.at(seconds))
    return ControllerSizes(max(round(most), layers + 2), round(heads), blocks, rounds)


def layer_seconds(layers: int, rounds: int, costs: Costs = COSTS) -> float:
    """The part of a whole search that does not depend on the sizes of its tables."""
    return (_SWEEPS_PER_ROUND * rounds + _OTHER_SWEEPS) * layers * costs.controller_layer


def memory_seconds(shape: Shape, heads: float, rounds: int, costs: Costs = COSTS) -> float:
    """What each pair of a node and a memory adds to a whole search."""
    states, inputs, outputs, _ = shape
    per_entry = costs.controller_entry + costs.controller_entry_head * heads * outputs
    per_entry += costs.controller_entry_state * states
    per_sweep = costs.controller_memory + states * (inputs + outputs) * per_entry
    return _MEAN_SIZE * (_SWEEPS_PER_ROUND * rounds + _OTHER_SWEEPS) * per_sweep
