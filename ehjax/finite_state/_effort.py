"""The stages of effort, and the model of the cost.

A stage is a budget in seconds of one core. Each method's `_sizes` turns it into sizes by a rough
model of the cost, never by a clock, so a result does not depend on how busy the machine is.
"""

import contextlib
import threading
from typing import Any, NamedTuple

# The stage that each effort adds to those of the efforts below it.
EFFORTS = 0.5, 7.0, 48.0, 480.0

MOST_TABLE_ENTRIES = 2**25  # bounds the memory of a search, whatever its time
DEEP = 60  # layers; a deeper graph is given more time in proportion
# Each layer costs time in every sweep, so only a search of these seconds gets this many.
_MOST_LAYERS = {0.0: 48, 0.5: 100, 10.0: 256}
# With fewer seconds for each layer, a search is mostly small steps in Python.
_THIN_LAYER = 0.1
_MOST_SQUEEZE = 3  # overhead cuts the tables' time by at most this factor; then the search overruns

Shape = tuple[int, ...]

_turn = threading.Lock()


class Costs(NamedTuple):
    """Seconds for each unit of work. `python -m experiments.cost_model` measures them again.

    They set the sizes of the searches, so a change here changes the brackets that users get.
    """

    # A sweep of the dual game. A pair is a node and a belief.
    dual_layer: float = 8e-5
    dual_arrival: float = 4e-9  # a pair and an output
    dual_input: float = 4e-9  # a pair and an input
    dual_move: float = 3e-10  # a pair, an input, an output and a state
    # A pivot of the simplex method that splits one posterior.
    pivot: float = 3e-7
    pivot_belief: float = 5e-10
    pivot_belief_state: float = 5e-10 / 16
    pivot_inverse: float = 3e-9  # two states
    # A sweep of a controller. An entry is a node, a memory, a state, and an input or an output.
    controller_layer: float = 1.3e-4
    controller_memory: float = 8e-8  # a node and a memory
    controller_entry: float = 2e-9
    controller_entry_head: float = 2e-9 / 60  # an entry, a head and an output
    controller_entry_state: float = 2e-9 / 30
    # An evaluation of the window bound, for each node.
    window_choice: float = 1.8e-8  # a state and a window of inputs, in one sweep
    window_move: float = 1e-9  # such a choice, and a next state and node
    window_context: float = 1.2e-7  # an output and a window of classes
    window_product: float = 1e-9  # a term of the sums that lead from contexts to choices
    # A sweep over a battery's parts, in JAX.
    battery_phase: float = 1.5e-5
    battery_entry: float = 6e-9  # of a table that is written
    battery_product: float = 2e-10  # a term of a matrix product or a factorisation
    # Whole searches, or tables that a search builds once, for each entry of the largest table.
    window_noise: float = 5e-7
    plan_entry: float = 4e-5
    plan_block: float = 1e-8
    source_entry: float = 1 / 4.4e5
    source_entry_state: float = 1 / 4.4e5 / 16
    filter_entry: float = 2e-7  # a node, an output, a state and a history
    filter_edge_node: float = 6e-9  # a node, an output and another node


COSTS = Costs()


class PowerLaw(NamedTuple):
    """A size that grows with the budget. A power below 1 leaves the other sizes room to grow."""

    at_one_second: float
    power: float

    def at(self, seconds: float) -> float:
        return self.at_one_second * seconds**self.power


def most_layers(seconds: float) -> int:
    return max(layers for least, layers in _MOST_LAYERS.items() if seconds >= least)


def in_turn(seconds: float, layers: int) -> contextlib.AbstractContextManager[Any]:
    """Two threads that both take small steps spend more on passing the GIL than they gain."""
    return _turn if seconds < _THIN_LAYER * layers else contextlib.nullcontext()


def left_for_tables(seconds: float, overhead: float) -> float:
    """What the overhead of the layers leaves of a budget."""
    return max(seconds - overhead, seconds / _MOST_SQUEEZE)
