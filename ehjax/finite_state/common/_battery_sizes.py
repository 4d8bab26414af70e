"""What the sizes of the searches on a battery's parts share. They read shapes, and no values."""

import math
from typing import NamedTuple

from ehjax.channels._battery import Battery

# Shorter searches use the arrays of one this long, and so the program that is already compiled.
USUAL_SECONDS = 3.5
# A battery forgets its level in about levels² / 2 slots. A step of a search needs only a part.
_SLOTS_PER_SQUARE, _FEWEST_SLOTS = 0.05, 4


class Counts(NamedTuple):
    period: int
    modes: int  # in all phases
    levels: int
    symbols: int
    outputs: int
    sizes: int

    @staticmethod
    def of(battery: Battery, period: int) -> "Counts":
        modes, _, sizes = battery.harvests.shape
        symbols, outputs = battery.noise.shape
        return Counts(period, modes, len(battery.feasible), symbols, outputs, sizes)

    @property
    def cycles(self) -> int:
        """For how many cycles the chain should catch up before each step."""
        return math.ceil(
            max(round(_SLOTS_PER_SQUARE * self.levels**2), _FEWEST_SLOTS) / self.period
        )

    @property
    def ways(self) -> int:
        """The terms of a mean over the next mode and harvest."""
        return self.sizes * self.modes // self.period
