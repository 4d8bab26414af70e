"""The stages of effort, and how large they make the dual and controller searches.

A stage is a budget in seconds of one core. The sizes follow from it by a rough model of the cost,
never by a clock, so a result does not depend on how busy the machine is. The coefficients are
the seconds that one entry of a table, or one layer of a graph, takes in one sweep.
"""

import math

from ehjax.finite_state._controller_search import ControllerSizes
from ehjax.finite_state._dual_search import MOST_ACTIVE, DualSizes

# The stages that each effort adds to those of the efforts below it.
EFFORTS = ((0.5,), (1.8, 7.0), (48.0,), (480.0,))

MOST_TABLE_ENTRIES = 2**25
_MOST_MEMORIES = 768
_DEEP = 60  # layers; a deeper graph is given more time in proportion

Shape = tuple[int, ...]


def most_layers(seconds: float) -> int:
    return 48 if seconds < 0.5 else 256


def dual_sizes(shape: Shape, layers: int, seconds: float) -> DualSizes | None:
    """None if not even the states and a few beliefs fit."""
    states, inputs, outputs, _ = shape
    if inputs > MOST_TABLE_ENTRIES // (states**2 * outputs):
        return None
    rounds, settling = round(8 + 14 * seconds**0.15), round(66 * seconds**0.45)
    seconds *= max(layers / _DEEP, 1)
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


def controller_sizes(
    shape: Shape, layers: int, blocks: int, seconds: float
) -> ControllerSizes | None:
    """None if not even one memory fits."""
    states, inputs, outputs, _ = shape
    rounds = round(100 * seconds**0.3)
    heads = min(2 * min(states, 8) * seconds**0.15 * (1 if blocks > 1 else 2.5), 48)
    seconds *= max(layers / _DEEP, 1)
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
