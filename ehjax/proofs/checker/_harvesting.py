"""The energy-harvesting channel, built from its settings alone.

In a slot the transmitter pays for a symbol, what does not fit in the battery is lost, each stored
unit may leak, and then the mode moves and a harvest arrives. A state is level × modes + mode.
If the receiver sees that harvest or the new level, it is the lower digit of the output.
"""

import functools
import math
from typing import Any

import numpy as np
from flint import arb, fmpq

from ehjax.proofs.checker._balls import Ball, ball, enclose
from ehjax.proofs.checker._laws import MAX_NUMBERS, Chances, Split, laws, rationals
from ehjax.proofs.checker._reading import (
    afford,
    flag,
    one_of,
    probability,
    require,
    whole,
    with_keys,
)

_KEYS = (
    "kind q battery alphabet noise harvest_size burstiness discharge harvest_first costs harvest"
)
_MAX_UNITS, _MAX_ALPHABET, _MAX_STATES = 256, 1024, 2**16
_MAX_MOVES = 2**22


class Harvesting:
    """`arrivals[mode, next mode, units]` and `noise[x, y]` are its two distributions."""

    sees_state, observed, overspent = True, None, None

    def __init__(self, fields: dict[str, Any], noise: Chances | None = None) -> None:
        """`noise` stands in for Gaussian noise in the fields."""
        with_keys(fields, "the channel", _KEYS.split(), optional=["receiver_sees"])
        self.battery = whole(fields["battery"], "battery", 0, _MAX_UNITS)
        self.inputs = whole(fields["alphabet"], "alphabet", 2, _MAX_ALPHABET)
        self.costs = _costs(fields["costs"], self.inputs)
        self.noise = noise or _noise(fields["noise"], self.inputs)
        if len(self.noise.possible) != self.inputs:
            raise ValueError(f"noise must have one row for each of the {self.inputs} symbols")
        leak = fields["discharge"]
        self.discharge = probability(0 if leak is None else leak, "discharge")
        self.arrivals = _arrivals(fields)
        self.modes, _, sizes = self.arrivals.shape
        self.levels = (
            self.battery + flag(fields["harvest_first"], "harvest_first") * (sizes - 1) + 1
        )
        self.states = self.levels * self.modes
        if self.states > _MAX_STATES:
            raise ValueError(f"the channel has more than the limit of {_MAX_STATES:,} states")
        self.feasible = np.arange(self.states)[:, None] // self.modes >= self.costs
        self.first = np.ones(self.states, bool)
        self.shown = None
        if "receiver_sees" in fields:
            self.shown = one_of(fields, "receiver_sees", "the channel", ("harvest", "battery"))
        harvests = 2 if fields["harvest"] is None else sizes
        self._counts_units = fields["harvest"] is not None
        self._seen = {None: 1, "harvest": harvests, "battery": self.levels}[self.shown]
        self.outputs = self.noise.possible.shape[1] * self._seen

    def symbol_kernel(self) -> Chances:
        """The inputs are the symbols. One that is not `feasible` acts as symbol 0."""
        return self._kernel(self.noise)

    def split(self, evidence: Any) -> Split:
        """The clean output is the symbol sent, with what the receiver sees beside it."""
        confusions = self.confusions()
        seen, (mid, rad) = np.eye(self._seen), (self.noise.ball.mid, self.noise.ball.rad)
        noise = Chances(Ball(np.kron(mid, seen), np.kron(rad, seen)), confusions)
        return Split(self._kernel(_noise(None, self.inputs)), noise, arb(0))

    def rows(self) -> Ball:
        """Without storage the level is drawn afresh, so Shannon's strategies have no memory."""
        require(self.battery == 0, "a channel with a battery has memory")
        require(self.shown is None, "it hides what the receiver sees")
        law = self._independent_harvests()
        paid_for = np.minimum(np.arange(len(law)), self.levels - 1)[:, None] >= self.costs
        rows = ball(np.zeros((1, self.outputs)))
        for symbols in np.unique(paid_for, axis=0):
            afford("the matrix of strategies", rows.mid.size * int(symbols.sum()))
            chance = enclose(law[(paid_for == symbols).all(1)].sum())
            rows = (rows[:, None] + self.noise.ball[symbols] * chance).reshape(-1, self.outputs)
        return rows

    def unit_battery_q(self) -> fmpq:
        """The harvest probability of a noiseless unit battery that the transmitter can imitate."""
        heard = self.noise.possible
        require((heard.sum(0) <= 1).all(), "the unit battery has no noise")
        require(self.battery >= 1 and self.discharge == 0, "the unit battery keeps its unit")
        require((self.costs[1:] == 1).all(), "on the unit battery each pulse costs one unit")
        return 1 - self._independent_harvests()[0]

    def states_by_phase(self, period: int) -> np.ndarray:
        """If the modes keep a clock, numbered as phase × modes of a phase + mode."""
        require(self.modes % period == 0, "its phases do not hold the channel's modes")
        phase = np.arange(self.modes) // (self.modes // period)
        in_step = (phase[:, None] + 1) % period == phase
        require(in_step[(self.arrivals != 0).any(2)].all(), "the modes do not keep its clock")
        return np.tile(phase, self.levels).argsort(kind="stable").reshape(period, -1)

    def confusions(self) -> np.ndarray:
        """Each row marks outputs that a transmitter without feedback cannot tell apart."""
        afford("the noise", self.inputs * self._seen * self.outputs)
        return np.kron(self.noise.possible, np.eye(self._seen)) > 0

    def gains_nothing_from_feedback(self) -> bool:
        """Whether the symbol fixes the output, or the output fixes the symbol."""
        return any((self.noise.possible.sum(axis) <= 1).all() for axis in (0, 1))

    def _kernel(self, noise: Chances) -> Chances:
        shape = self.states, self.inputs, noise.possible.shape[1] * self._seen, self.states
        afford("the kernel", math.prod(shape))
        symbols = self.feasible * np.arange(self.inputs)
        level, mode = np.divmod(np.arange(self.states)[:, None], self.modes)
        stored = np.minimum(level - self.costs[symbols], self.battery)
        moves, heard = self._moves.at(stored, mode, None), noise.at(symbols, ..., None, None)
        possible = heard.possible & moves.possible
        return Chances((heard.ball * moves.ball).reshape(*shape), possible.reshape(shape))

    def _independent_harvests(self) -> np.ndarray:
        by_mode = self.arrivals.sum(1)
        require((by_mode == by_mode[0]).all(), "the harvests are not independent")
        return by_mode[0]

    @functools.cached_property
    def _moves(self) -> Chances:
        """p(next state), as [units stored, mode, what the receiver sees, s′]."""
        harvests = [(*at, arb(chance)) for at, chance in np.ndenumerate(self.arrivals) if chance]
        leaks = [
            (stored, stored - lost, self.retention(stored, stored - lost))
            for stored in range(self.battery + 1)
            for lost in range(stored + 1 if self.discharge else 1)
        ]
        if len(harvests) * len(leaks) > _MAX_MOVES:
            raise ValueError(f"the battery has more than the limit of {_MAX_MOVES:,} ways to move")
        shape = self.battery + 1, self.modes, self._seen, self.states
        afford("the battery", 8 * math.prod(shape))
        moves = np.full(shape, arb(0), object)
        for stored, kept, retention in leaks:
            for mode, next_mode, units, chance in harvests:
                level = min(kept + units, self.levels - 1)
                harvest = units if self._counts_units else min(units, 1)
                seen = {None: 0, "harvest": harvest, "battery": level}[self.shown]
                moves[stored, mode, seen, level * self.modes + next_mode] += retention * chance
        return Chances.of(moves)

    def retention(self, stored: int, kept: int) -> arb:
        """The chance that so many of the stored units do not leak."""
        lost, staying = arb(self.discharge) ** (stored - kept), arb(1 - self.discharge) ** kept
        return math.comb(stored, kept) * lost * staying


def _costs(value: Any, alphabet: int) -> np.ndarray:
    if value is None:
        return np.minimum(np.arange(alphabet), 1)
    costs = [whole(cost, "a cost", 0, 2 * _MAX_UNITS) for cost in rationals(value, "costs", 1)]
    if len(costs) != alphabet or costs[0]:
        raise ValueError(f"costs needs an entry for each of {alphabet} symbols, the first being 0")
    return np.array(costs)


def _noise(value: Any, alphabet: int) -> Chances:
    if value is None:
        return Chances(ball(np.eye(alphabet)), np.eye(alphabet, dtype=bool))
    return Chances.of(laws(value, "noise", 2))


def _arrivals(fields: dict[str, Any]) -> np.ndarray:
    q, burstiness = probability(fields["q"], "q"), fields["burstiness"]
    size = whole(fields["harvest_size"], "harvest_size", 1, _MAX_UNITS)
    if fields["harvest"] is not None:
        if size != 1 or burstiness is not None:
            raise ValueError("a channel with a harvest process has no harvest_size or burstiness")
        transitions, units = _process(fields["harvest"])
        captured = units * q
        captured[:, 0] += 1 - q
        return transitions[..., None] * captured
    toss, units = np.array([1 - q, q], object), np.eye(size + 1, dtype=object)[[0, size]]
    if burstiness is None:
        return (toss @ units)[None, None]
    repeat = probability(burstiness, "burstiness")
    return (toss * (1 - repeat) + np.eye(2, dtype=object) * repeat)[..., None] * units


def _process(value: Any) -> tuple[np.ndarray, np.ndarray]:
    fields = with_keys(value, "harvest", ["units", "transitions"])
    single = fields["transitions"] is None
    transitions = laws([[1]] if single else fields["transitions"], "transitions", 2)
    units = laws([fields["units"]] if single else fields["units"], "units", 2)
    if transitions.shape != (len(units), len(units)):
        raise ValueError("transitions must have a row and a column for each law in units")
    if units.shape[1] > _MAX_UNITS + 1 or len(units) * units.size > MAX_NUMBERS:
        raise ValueError(
            f"harvest is past the limit of {_MAX_UNITS} units, or of {MAX_NUMBERS:,} for "
            "modes × modes × sizes"
        )
    return transitions, units
