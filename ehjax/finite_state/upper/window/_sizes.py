"""How long the window of the bound is, for a budget in seconds."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ehjax.finite_state._effort import COSTS, MOST_TABLE_ENTRIES, Costs, PowerLaw, Shape
from ehjax.finite_state.lower.source._sizes import LONGEST, longest_window
from ehjax.finite_state.upper.window._judge import Window
from ehjax.finite_state.upper.window._search import WindowSizes

_FEW_CLASSES, _CLASSES = 4, (4, 6, 8, 12, 16, 24)
_NODES = 4  # of the graph of the outputs before the window; every table grows with them
_NODES_PER_STATE, _MOST_NODES = 2, 32
_MIXED_OUTPUT = 0.15  # what an output costs in a mixture, against one with a logit of its own
# A rough model of what the bound loses, in nats, from the dicode and EPR4 channels: a share of what
# the classes lose, and a part that fades with each slot of the past, more slowly for many states.
_OF_LOSS, _WITHOUT_PAST, _FADING, _SLOTS_FOR_TWICE_THE_NODES = 0.15, 0.04, 0.3, 0.7
_EVALUATIONS, _MOST_EVALUATIONS = PowerLaw(50, 0.3), 100
# What the schedule of `_search` amounts to: whole descents, and an evaluation's sweeps besides one
# for each slot of the past.
_DESCENTS, _MORE_SWEEPS = 4, 4
_OVERRUN = 4  # budgets; if the shortest window takes more, the search is left out


class Layout(NamedTuple):
    """Of a test law: the classes of each past output, the nodes, and the work for each context."""

    classes: int
    nodes: int
    entries: float


def window_sizes(
    shape: Shape,
    unifilar: bool,
    seconds: float,
    losses: Mapping[int, float] | None = None,
    laws: int | None = None,
) -> WindowSizes | None:
    """None if no window fits.

    `losses` holds the nats that each number of classes would lose of an output, and `laws` how
    many the test law mixes, if it does.
    """
    states, inputs, outputs, _ = shape
    evaluations = round(min(_EVALUATIONS.at(seconds), _MOST_EVALUATIONS))
    losses = losses or {class_count(outputs): 0.0}
    entries = outputs if laws is None else laws + _MIXED_OUTPUT * outputs
    # What many-valued outputs say of many states needs more nodes to be remembered.
    more_nodes = (
        _NODES if laws is None else min(max(_NODES_PER_STATE * states, _NODES), _MOST_NODES)
    )

    def cost(past: int, layout: Layout) -> float:
        return window_seconds(shape, past, evaluations, layout=layout)

    least = Layout(min(losses), _NODES, entries)
    if cost(1, least) > _OVERRUN * seconds:
        return None
    layouts = [Layout(count, nodes, entries) for count in losses for nodes in {_NODES, more_nodes}]
    fitting = [(n, one) for one in layouts for n in range(1, LONGEST) if cost(n, one) <= seconds]

    def looseness(choice: tuple[int, Layout]) -> float:
        past, layout = choice
        slots = past + _SLOTS_FOR_TWICE_THE_NODES * math.log2(layout.nodes / _NODES)
        fading = _FADING ** (slots / math.sqrt(max(math.log2(states), 1)))
        return _OF_LOSS * losses[layout.classes] + _WITHOUT_PAST * fading

    past, layout = min(fitting, key=looseness, default=(1, least))
    entries = min(seconds / COSTS.window_noise, MOST_TABLE_ENTRIES / 2)
    noise = 1 if unifilar else min(longest_window(states, inputs * outputs, entries), past + 1)
    return WindowSizes(Window(past, noise, layout.classes), layout.nodes, evaluations)


def window_seconds(
    shape: Shape, past: int, evaluations: int, costs: Costs = COSTS, layout: Layout | None = None
) -> float:
    """A whole search, but for the table of the noise."""
    states, inputs, outputs, _ = shape
    classes, nodes, entries = layout or Layout(class_count(outputs), _NODES, outputs)
    choices, contexts = states * inputs ** (past + 1), entries * classes**past
    products = (past + 1) * states**2 * max(choices / states, contexts)
    per_choice = (past + _MORE_SWEEPS) * (costs.window_choice + costs.window_move * states * nodes)
    per_node = choices * per_choice + contexts * costs.window_context
    return _DESCENTS * evaluations * nodes * (per_node + products * costs.window_product)


def class_count(outputs: int) -> int:
    """Many outputs are grouped, since the contexts grow as a power of their number."""
    if outputs <= 2 * _FEW_CLASSES:
        return outputs
    return _FEW_CLASSES if outputs <= 4 * _FEW_CLASSES else 2 * _FEW_CLASSES


def class_counts(outputs: int) -> list[int]:
    """Those among which the window bound chooses."""
    return [outputs] if outputs <= 2 * _FEW_CLASSES else [n for n in _CLASSES if n <= outputs]
