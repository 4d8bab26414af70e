"""How large the search for a controller is, for a budget in seconds."""

from ehjax.finite_state._effort import DEEP, MOST_TABLE_ENTRIES, Shape
from ehjax.finite_state.controller._search import ControllerSizes

_MOST_MEMORIES = 768


def controller_sizes(
    shape: Shape, layers: int, blocks: int, seconds: float
) -> ControllerSizes | None:
    """None if not even one memory fits."""
    states, inputs, outputs, _ = shape
    rounds = round(100 * seconds**0.3)
    heads = min(2 * min(states, 8) * seconds**0.15 * (1 if blocks > 1 else 2.5), 48)
    seconds *= max(layers / DEEP, 1)
    rounds = max(min(rounds, round(seconds / (8e-4 * layers))), 24)
    sweeps = 3.3 * rounds + 20
    spare = max(seconds - sweeps * layers * 1.3e-4, seconds / 3)

    def nodes(heads: float, blocks: int) -> float:
        per_memory = 8e-8 + 2e-9 * states * (inputs + outputs) * (
            1 + heads * outputs / 60 + states / 30
        )
        most = MOST_TABLE_ENTRIES / (states * (inputs + outputs) * 2)
        return min(spare / (0.6 * sweeps * per_memory), most) / (heads * blocks)

    while heads * blocks > 1 and (
        nodes(heads, blocks) < 3 * layers + 24 or heads * blocks > _MOST_MEMORIES
    ):
        if heads > 2 or blocks == 1:
            heads = max(0.85 * heads, 1)
        else:
            blocks = int(0.85 * blocks)
    if nodes(heads, blocks) < layers / 8:
        return None
    most = min(nodes(heads, blocks), 1500 * seconds**0.4)
    return ControllerSizes(max(round(most), layers + 2), round(heads), blocks, rounds)
