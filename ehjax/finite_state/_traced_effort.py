"""How large the searches on a traced channel are, at each effort."""

import math
from typing import NamedTuple

from ehjax.finite_state._effort import MOST_TABLE_ENTRIES

_SPLIT_WORK = 1600  # inputs × outputs × states², past which the beliefs shrink
_FEWEST_NODES = 16  # the nodes shrink first, down to these, and then the beliefs or the memories
_FEWEST_MEMORIES, _FEWEST_BELIEFS_PER_STATE = 4, 4  # with fewer, the search is left out
_USUAL_MOVES, _USUAL_KERNEL = 8, 72  # inputs × outputs, and all entries, for battery 2


class Effort(NamedTuple):
    """Sizes for the binary channel with battery 2. A larger channel gets smaller ones."""

    level: int
    beliefs: int
    test_nodes: int
    memories: int
    controller_nodes: int
    sweeps: int
    source_seconds: float
    window_seconds: float  # for the window, plan and delay bounds; each slot adds to the compiling


TRACED_EFFORTS = (
    Effort(0, 48, 48, 12, 32, 16, 0.25, 0.02),
    Effort(1, 160, 512, 32, 256, 24, 3.0, 3.0),
    Effort(2, 256, 1024, 40, 512, 40, 24.0, 24.0),
    Effort(3, 384, 3072, 48, 1024, 56, 200.0, 200.0),
)


def dual_sizes(effort: Effort, shape: tuple[int, ...]) -> tuple[int, int] | None:
    """The beliefs and the nodes for a kernel of this shape; None if it is too large."""
    states, inputs, outputs, _ = shape
    # Splitting every posterior costs inputs × outputs × (states × beliefs)², whatever the nodes.
    share = min(math.sqrt(_SPLIT_WORK / (inputs * outputs)) / states, 1)
    usual = (round(share * effort.beliefs), effort.test_nodes)
    least = _FEWEST_BELIEFS_PER_STATE * states
    return _fit(*usual, entries=inputs * outputs, usual_entries=_USUAL_MOVES, least=least)


def controller_sizes(effort: Effort, shape: tuple[int, ...]) -> tuple[int, int] | None:
    """The memories and the nodes for a kernel of this shape; None if it is too large."""
    usual = (effort.memories, effort.controller_nodes)
    return _fit(
        *usual, entries=math.prod(shape), usual_entries=_USUAL_KERNEL, least=_FEWEST_MEMORIES
    )


def _fit(
    size: int, nodes: int, *, entries: int, usual_entries: int, least: int
) -> tuple[int, int] | None:
    """Keep a sweep, which costs entries × size² × nodes, to twice what the usual channel takes."""
    if entries * least**2 > MOST_TABLE_ENTRIES:
        return None
    excess = max(entries / (2 * usual_entries), 1)
    fewer = max(int(nodes / excess), _FEWEST_NODES)
    affordable = size * math.sqrt(nodes / (excess * fewer))
    smaller = round(min(size, affordable, math.sqrt(MOST_TABLE_ENTRIES / entries)))
    return (smaller, fewer) if smaller >= least else None
