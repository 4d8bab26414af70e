"""A harvesting channel by its parts, for the inequalities that never build its kernel."""

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import Ball, contract, enclose, entropy, surprise
from ehjax.proofs.checker._channel import Channel
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._reading import Unproved, afford, require


class Parts:
    """The letters l, x and y of the evidence stand for the levels, the symbols and the outputs.

    Attributes:
        units: The harvests that can come.
        harvests: Their distribution, as [mode, next mode, harvest].
        stored: What is left after sending, as [level, symbol].
        filled: The next level, as [units kept, harvest].
    """

    def __init__(self, channel: Channel, evidence: Evidence) -> None:
        if not isinstance(channel, Harvesting):
            raise Unproved("only a harvesting channel has a battery")
        require(channel.shown != "battery", "the battery tells the receiver more than the outputs")
        self.modes, self.costs, self.noise = channel.modes, channel.costs, channel.noise.ball
        self.states_by_phase = channel.states_by_phase
        self.units = np.flatnonzero((channel.arrivals != 0).any((0, 1)))
        self.harvests = enclose(channel.arrivals[..., self.units])
        levels, kept = np.arange(channel.levels)[:, None], np.arange(channel.battery + 1)
        self.feasible = levels >= self.costs
        self.stored = np.minimum(levels - self.costs * self.feasible, channel.battery)
        self.filled = np.minimum(kept[:, None] + self.units, channel.levels - 1)
        self._retention = None if channel.discharge == 0 else _retention(channel)
        evidence.sizes.update(l=channel.levels, x=channel.inputs, y=self.noise.shape[1])

    def rows(self, evidence: Evidence) -> np.ndarray:
        """The entry on the evidence's axis h that serves each harvest."""
        return evidence.indices("harvest_rows", "l", "h")[self.filled[0]]

    def divergences(self, test_law: np.ndarray) -> Ball:
        """D(W_x ‖ r) for each row r of weights, as [row, x]."""
        afford("the divergences", len(test_law) * len(self.costs), test_law.size * len(self.costs))
        return contract("xy,ry->rx", self.noise, surprise(test_law, 1)) - entropy(self.noise, 1)

    def before_harvest(self, arriving: Ball, leaks: bool = True) -> Ball:
        """From [next mode, units kept, harvest, w] to its mean, as [mode, units stored, w]."""
        size = arriving.mid.size
        afford("the harvests", size, size * (self.modes + leaks * len(self.filled)) // 8)
        mean = contract("mah,akhw->mkw", self.harvests, arriving)
        if self._retention is None or not leaks:
            return mean
        return contract("jk,mkw->mjw", self._retention, mean)


def _retention(channel: Harvesting) -> Ball:
    law = np.full((channel.battery + 1,) * 2, arb(0), object)
    for stored, kept in zip(*np.tril_indices(len(law)), strict=True):
        law[stored, kept] = channel.retention(int(stored), int(kept))
    return enclose(law)
