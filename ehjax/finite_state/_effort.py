"""The stages of effort, and what the searches share when they turn a budget into sizes.

A budget is in seconds of one core. Sizes follow from it and from shapes, never from a clock, so a
result does not depend on how busy the machine is.
"""

import contextlib
import threading
from typing import Any, NamedTuple

Shape = tuple[int, ...]


class Effort(NamedTuple):
    """A stage for the searches in JAX: its number, and the budget that it stands for."""

    level: int
    seconds: float


# The stage that each effort adds to those below it: on the host for both ends, and in JAX for each.
EFFORTS = 0.5, 7.0, 48.0, 480.0
TRACED_EFFORTS = Effort(0, 0.25), Effort(1, 3.0), Effort(2, 24.0), Effort(3, 200.0)

MOST_TABLE_ENTRIES = 2**25  # bounds the memory of a search, whatever its time
DEEP = 60  # layers of a Q-graph that counts silent slots; a deeper one gets more time in proportion

_turn = threading.Lock()


class PowerLaw(NamedTuple):
    """A size that grows with the budget. A power below 1 leaves the other sizes room to grow."""

    at_one_second: float
    power: float

    def at(self, seconds: float) -> float:
        return self.at_one_second * seconds**self.power


def most_layers(seconds: float) -> int:
    """How many silent slots a Q-graph may count. Each costs time in every sweep."""
    return 256 if seconds >= 10 else 100 if seconds >= 0.5 else 48


def in_turn(seconds: float, layers: int) -> contextlib.AbstractContextManager[Any]:
    """Two threads that both take small steps in Python lose more to the GIL than they gain."""
    return _turn if seconds < 0.1 * layers else contextlib.nullcontext()


def left_for_tables(seconds: float, overhead: float) -> float:
    """What the layers' overhead leaves of a budget: at least a third, even if that overruns."""
    return max(seconds - overhead, seconds / 3)
