"""How long the window of the bound is, for a budget in seconds."""

from ehjax.finite_state._effort import MOST_TABLE_ENTRIES, Shape
from ehjax.finite_state.source._sizes import LONGEST, longest_window
from ehjax.finite_state.window._judge import Window
from ehjax.finite_state.window._search import WindowSizes

_FEW_CLASSES = 4
_WINDOW_NODES = 4


def window_sizes(shape: Shape, unifilar: bool, seconds: float) -> WindowSizes | None:
    """None if no window fits."""
    states, inputs, outputs, _ = shape
    classes, evaluations = class_count(outputs), round(min(50 * seconds**0.3, 100))

    def cost(past: int) -> float:
        choices, contexts = states * inputs ** (past + 1), outputs * classes**past
        contraction = (past + 1) * states**2 * max(choices / states, contexts) * 1e-9
        deciding = choices * (past + 4) * (1.8e-8 + 1e-9 * states * _WINDOW_NODES)
        return 4 * evaluations * _WINDOW_NODES * (deciding + 1.2e-7 * contexts + contraction)

    if cost(1) > 4 * seconds:
        return None
    past = max(past for past in range(1, LONGEST) if past == 1 or cost(past) <= seconds)
    entries = min(2e6 * seconds, MOST_TABLE_ENTRIES / 2)
    noise = 1 if unifilar else min(longest_window(states, inputs * outputs, entries), past + 1)
    return WindowSizes(Window(past, noise, classes), _WINDOW_NODES, evaluations)


def class_count(outputs: int) -> int:
    return _FEW_CLASSES if outputs > 2 * _FEW_CLASSES else outputs
