"""How large each search for the general bracket is.

A stage is a budget in seconds of one core. The sizes follow from it by a rough model of the cost,
never by a clock, so a result does not depend on how busy the machine is.
"""

import math
from typing import NamedTuple

from ehjax.finite_state._controller_search import ControllerSizes
from ehjax.finite_state._dual_search import MOST_ACTIVE, DualSizes
from ehjax.finite_state._source_judge import Windows
from ehjax.finite_state._window_judge import Window
from ehjax.finite_state._window_search import LAST_TEMPERATURES

# The stages that each effort adds to those of the efforts below it.
EFFORTS = ((0.5,), (1.8, 7.0), (48.0,), (480.0,))

MOST_TABLE_ENTRIES = 2**25
_MOST_CLASSES = 4
_MOST_MEMORIES = 768
_BELIEFS_PER_DELAYED_STATE = 10
_DEEP = 40  # layers; a deeper graph is given more time in proportion

Shape = tuple[int, ...]


def most_layers(seconds: float) -> int:
    return 48 if seconds < 0.5 else 256


def dual_sizes(shape: Shape, layers: int, seconds: float) -> DualSizes | None:
    """None if not even the states and a few beliefs fit."""
    states, inputs, outputs, _ = shape
    if inputs > MOST_TABLE_ENTRIES // (states**2 * outputs):
        return None
    rounds, settling = round(6 + 16 * seconds**0.2), round(60 * seconds**0.4)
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
    if splitting(beliefs) > 4 * seconds or beliefs * layers > 8 * pairs:
        return None
    nodes = min((1 - min(splitting(beliefs) / seconds, 0.5)) * pairs / beliefs, 2500 * seconds**0.4)
    return DualSizes(max(round(nodes), layers + 2), beliefs, rounds, settling)


def affords_delay(shape: Shape, seconds: float) -> bool:
    """Whether the kernel behind a delay line leaves enough beliefs to beat a shorter line."""
    sizes = dual_sizes(shape, 1, seconds)
    return sizes is not None and sizes.beliefs >= _BELIEFS_PER_DELAYED_STATE * shape[0]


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
        heads, blocks = (
            (max(0.85 * heads, 1), blocks)
            if heads > 2 or blocks == 1
            else (heads, int(0.85 * blocks))
        )
    if nodes(heads, blocks) < layers / 8:
        return None
    most = min(nodes(heads, blocks), 1500 * seconds**0.4)
    return ControllerSizes(max(round(most), layers + 2), round(heads), blocks, rounds)


def window_sizes(shape: Shape, unifilar: bool, seconds: float) -> tuple[Window, int] | None:
    """The window, and the evaluations at each temperature; None if no window fits."""
    states, inputs, outputs, _ = shape
    classes = min(outputs, _MOST_CLASSES if outputs > 2 * _MOST_CLASSES else outputs)
    evaluations = round(min(50 * seconds**0.3, 100))

    def cost(past: int) -> float:
        choices, contexts = states * inputs ** (past + 1), outputs * classes**past
        contraction = (past + 1) * states**2 * max(choices / states, contexts) * 1e-9
        deciding = choices * (past + 4) * (1.8e-8 + 1e-9 * states)
        return (
            1.3
            * len(LAST_TEMPERATURES)
            * evaluations
            * (deciding + 1.2e-7 * contexts + contraction)
        )

    if cost(1) > 4 * seconds:
        return None
    past = max(past for past in range(1, 20) if past == 1 or cost(past) <= seconds)
    noise = (
        1
        if unifilar
        else _longest(states, inputs * outputs, min(2e6 * seconds, MOST_TABLE_ENTRIES / 2))
    )
    return Window(past, min(noise, past + 1), classes), evaluations


class SourceSizes(NamedTuple):
    order: int
    climbing: Windows
    judging: Windows
    steps: int


def source_sizes(
    shape: Shape, unifilar: bool, seconds: float, *, order: int | None = None, most: int = 0
) -> SourceSizes:
    """Windows for a source of this order, or of the highest order that leaves them long enough."""
    states, inputs, outputs, _ = shape
    entries = min(4.4e5 * seconds / (1 + states / 16), MOST_TABLE_ENTRIES / 2)

    def windows(order: int, entries: float) -> Windows:
        entries, histories = min(entries, MOST_TABLE_ENTRIES), inputs**order
        noise = min(
            _longest(states, inputs * outputs, entries / 4),
            _longest(histories, inputs, entries / 2),
        )
        return Windows(_longest(histories * states, outputs, entries), 1 if unifilar else noise)

    if order is None:
        margin = 2 if outputs < 4 else 1
        fitting = [m for m in range(1, most + 1) if windows(m, entries).outputs >= m + margin]
        order = max(fitting, default=0) if inputs > 1 else 0
    steps = round(30 + 3e7 * seconds**0.5 / (entries + 2e5) / 4)
    return SourceSizes(order, windows(order, entries), windows(order, 16 * entries), steps)


def _longest(rows: float, growth: int, entries: float) -> int:
    """The most slots, at least 1, for a table that grows by this factor with each."""
    return min(max(int(math.log(max(entries / rows, 1)) / math.log(max(growth, 2))), 1), 18)
