"""How long the window of the bound is, for a budget in seconds."""

from ehjax.finite_state._effort import COSTS, MOST_TABLE_ENTRIES, Costs, PowerLaw, Shape
from ehjax.finite_state.source._sizes import LONGEST, longest_window
from ehjax.finite_state.window._judge import Window
from ehjax.finite_state.window._search import WindowSizes

_FEW_CLASSES = 4  # many outputs are grouped, since the contexts grow as a power of their number
_NODES = 4  # of the graph of the outputs before the window; every table grows with them
_EVALUATIONS, _MOST_EVALUATIONS = PowerLaw(50, 0.3), 100
# What the schedule of `_search` amounts to: whole descents, and an evaluation's sweeps besides one
# for each slot of the past.
_DESCENTS, _MORE_SWEEPS = 4, 4
_OVERRUN = 4  # budgets; if the shortest window takes more, the search is left out


def window_sizes(shape: Shape, unifilar: bool, seconds: float) -> WindowSizes | None:
    """None if no window fits."""
    states, inputs, outputs, _ = shape
    evaluations = round(min(_EVALUATIONS.at(seconds), _MOST_EVALUATIONS))
    if window_seconds(shape, 1, evaluations) > _OVERRUN * seconds:
        return None
    fitting = [n for n in range(1, LONGEST) if window_seconds(shape, n, evaluations) <= seconds]
    past = max(fitting, default=1)
    entries = min(seconds / COSTS.window_noise, MOST_TABLE_ENTRIES / 2)
    noise = 1 if unifilar else min(longest_window(states, inputs * outputs, entries), past + 1)
    return WindowSizes(Window(past, noise, class_count(outputs)), _NODES, evaluations)


def window_seconds(shape: Shape, past: int, evaluations: int, costs: Costs = COSTS) -> float:
    """A whole search, but for the table of the noise."""
    states, inputs, outputs, _ = shape
    choices, contexts = states * inputs ** (past + 1), outputs * class_count(outputs) ** past
    products = (past + 1) * states**2 * max(choices / states, contexts)
    per_choice = (past + _MORE_SWEEPS) * (costs.window_choice + costs.window_move * states * _NODES)
    per_node = choices * per_choice + contexts * costs.window_context
    return _DESCENTS * evaluations * _NODES * (per_node + products * costs.window_product)


def class_count(outputs: int) -> int:
    return _FEW_CLASSES if outputs > 2 * _FEW_CLASSES else outputs
