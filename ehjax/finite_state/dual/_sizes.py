"""How large the search for a dual bound is, for a budget in seconds."""

import math

from ehjax.finite_state._effort import DEEP, MOST_TABLE_ENTRIES, Shape
from ehjax.finite_state.dual._search import DualSizes
from ehjax.finite_state.dual._search_growth import MOST_ACTIVE


def dual_sizes(shape: Shape, layers: int, seconds: float) -> DualSizes | None:
    """None if not even the states and a few beliefs fit."""
    states, inputs, outputs, _ = shape
    if inputs > MOST_TABLE_ENTRIES // (states**2 * outputs):
        return None
    rounds, settling = round(8 + 14 * seconds**0.15), round(66 * seconds**0.45)
    seconds *= max(layers / DEEP, 1)
    per_move = 4e-9 + 3e-10 * outputs * states
    sweeps = 14 + rounds + settling
    per_pair = sweeps * (4e-9 * outputs + min(inputs, MOST_ACTIVE) * per_move)
    per_pair += (6 + settling / 4) * inputs * per_move
    overhead = (6.5 * rounds + 1.3 * settling) * layers * 8e-5
    pairs = min(
        max(seconds - overhead, seconds / 3) / per_pair, 4 * MOST_TABLE_ENTRIES / (outputs + 8)
    )

    def splitting(beliefs: float) -> float:
        per_pivot = beliefs * 5e-10 * (1 + states / 16) + 3e-9 * states**2 + 3e-7
        return 3 * beliefs * inputs * outputs * 1.5 * states * per_pivot

    beliefs = min(math.sqrt(pairs * states / 3), pairs / (1.5 * layers))
    while beliefs > states and splitting(beliefs) > 0.4 * seconds:
        beliefs *= 0.9
    beliefs = max(round(beliefs), states)
    # With few beliefs, a transmitter with many inputs gains more from splits than from the genie.
    starved = beliefs < 3 * states and inputs > 4 * states
    if starved or splitting(beliefs) > 4 * seconds or beliefs * layers > 8 * pairs:
        return None
    nodes = min((1 - min(splitting(beliefs) / seconds, 0.5)) * pairs / beliefs, 2500 * seconds**0.4)
    return DualSizes(max(round(nodes), layers + 2), beliefs, rounds, settling)
