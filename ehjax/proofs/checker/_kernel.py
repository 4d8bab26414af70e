"""A channel that is given by its kernel or its matrix."""

import copy
from typing import Any

import numpy as np
from flint import arb, fmpq

from ehjax.proofs.checker._balls import Ball, ball, contract, enclose
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._laws import MAX_NUMBERS, Chances, Split, laws, rationals, reachable
from ehjax.proofs.checker._reading import afford, flag, require, whole, with_keys


class Bare:
    """With a budget, `overspent[x]` is each cost less the budget.

    `sees_state` means the whole state. With partial CSI it is false, and `observed[s]` is the first
    state that the transmitter cannot tell from s.
    """

    observed: np.ndarray | None = None

    def __init__(self, fields: dict[str, Any], noise: Chances | None = None) -> None:
        """`noise` follows the outputs, or stands in for Gaussian noise in place of a matrix."""
        self.overspent, self.sees_state = None, fields["kind"] == "CausalStateChannel"
        if fields["kind"] == "MemorylessChannel":
            with_keys(fields, "the channel", ["kind", "matrix", "costs", "budget"])
            rows = noise or Chances.of(laws(fields["matrix"], "matrix", 2))
            self.states, (self.inputs, self.outputs) = 1, rows.possible.shape
            self.feasible, self.first = np.ones((1, self.inputs), bool), np.ones(1, bool)
            self.overspent, self._kernel = _overspent(fields, self.inputs), rows.at(None, ..., None)
            return
        keys = ["kind", "kernel"] + ["feasible"] * self.sees_state
        with_keys(fields, "the channel", keys, optional=["start"] + ["observed"] * self.sees_state)
        kernel = laws(fields["kernel"], "kernel", 4, law_axes=2)
        self.states, self.inputs, self.outputs, next_states = kernel.shape
        if next_states != self.states:
            raise ValueError(
                f"kernel must be (states, inputs, outputs, states), not {kernel.shape}"
            )
        shape = self.states, self.inputs
        self.feasible = (
            _feasible(fields["feasible"], shape) if self.sees_state else np.ones(shape, bool)
        )
        self.first = _first(fields, self.states)
        if "observed" in fields:
            self.sees_state, self.observed = False, _observed(fields["observed"], self.states)

        # An infeasible symbol acts as a feasible one, and a state out of reach as a first one.
        sent = np.where(self.feasible, np.arange(self.inputs), self.feasible.argmax(1)[:, None])
        kernel = kernel[np.arange(self.states)[:, None], sent]
        reached = reachable((kernel != 0).any((1, 2)))[self.first].any(0)
        self._exact = kernel[np.where(reached, np.arange(self.states), self.first.argmax())]
        if noise is not None and len(noise.possible) != self.outputs:
            raise ValueError(f"the noise needs a point for each of the {self.outputs} outputs")
        self._noise = noise
        self._kernel = self._through_noise("sxzt,zy->sxyt", self._exact)
        self.outputs = self._kernel.possible.shape[2]

    def informed(self) -> "Bare":
        """With full CSI in place of partial CSI, which can only raise the capacity."""
        channel = copy.copy(self)
        channel.sees_state, channel.observed = self.sees_state or self.observed is not None, None
        return channel

    def symbol_kernel(self) -> Chances:
        require(self.overspent is None, "it ignores the budget")
        return self._kernel

    def rows(self) -> Ball:
        require(self.states == 1, "a kernel of several states has memory")
        return self._kernel.ball[0, :, :, 0]

    def confusions(self) -> np.ndarray:
        """Each row marks outputs that a transmitter without feedback cannot tell apart."""
        by_states = self._kernel.possible.transpose(0, 3, 1, 2)
        if self.sees_state:
            return by_states.reshape(-1, self.outputs)
        if self.observed is None:
            return np.ones((1, self.outputs), bool)
        by_observed = np.zeros_like(by_states)
        np.logical_or.at(by_observed, np.ix_(self.observed, self.observed), by_states)
        return by_observed.reshape(-1, self.outputs)

    def split(self, evidence: Evidence) -> Split:
        """The evidence names a clean output for each move, and its first move gives its noise.

        The outputs can be coupled to differ with a chance δ, the largest total variation between
        two moves of one name. By Fano's inequality that is worth at most h(δ) + δ log |Y|.
        """
        require(self.sees_state, "it is about a transmitter that sees the whole state")
        require("clean" in evidence.fields, "it names no clean outputs")
        evidence.sizes.update(s=self.states, i=self.inputs)
        moves = self._exact.sum(2)
        labels, possible = evidence.indices("clean", "sis", MAX_NUMBERS), moves != 0
        names, first = np.unique(labels[possible], return_index=True)
        require(names[-1] == len(names) - 1, "some clean output never occurs")
        afford("the clean kernel", 32 * moves.size * len(names))
        rows = self._exact.swapaxes(2, 3)[possible] / moves[possible][:, None]
        noise = rows[first]
        differences = rows - noise[labels[possible]]
        if self._noise is None:
            misfit = abs(differences).sum(1).max() / 2
        else:
            after = self._through_noise("mz,zy->my", differences).ball
            total = ball(np.maximum(after.upper(), -after.lower())).sum(1).upper().max()
            misfit = fmpq(*total.as_integer_ratio()) / 2
        require(misfit <= fmpq(1, 2), "its clean outputs do not fix the noise")
        cost = arb(0)
        if misfit > 0:
            rest = arb(1 - misfit)
            cost = arb(misfit) * (arb(self.outputs) / arb(misfit)).log() - rest * rest.log()
        clean = moves[:, :, None] * (labels[:, :, None] == names[:, None]).astype(int)
        return Split(Chances.of(clean), self._through_noise("mz,zy->my", noise), cost)

    def _through_noise(self, subscripts: str, exact: np.ndarray) -> Chances:
        if self._noise is None:
            return Chances.of(exact)
        clean, outputs = self._noise.possible.shape
        afford("the kernel", exact.size // clean * outputs, exact.size * outputs)
        possible = np.einsum(subscripts, 1.0 * (exact != 0), self._noise.possible, optimize=True)
        return Chances(contract(subscripts, enclose(exact), self._noise.ball), possible > 0)


def _overspent(fields: dict[str, Any], inputs: int) -> np.ndarray | None:
    if (fields["costs"], fields["budget"]) == (None, None):
        return None
    overspent = rationals(fields["costs"], "costs", 1) - rationals([fields["budget"]], "budget", 1)
    if len(overspent) != inputs or overspent.min() > 0:
        raise ValueError("costs needs an entry for each input, one within the budget")
    return overspent


def _feasible(value: Any, shape: tuple[int, int]) -> np.ndarray:
    rows: Any = value if isinstance(value, list) and len(value) == shape[0] else [None]
    if not all(isinstance(row, list) and len(row) == shape[1] and any(row) for row in rows):
        raise ValueError("feasible needs a flag for each state and symbol, one true in each state")
    return np.array([[flag(entry, "each entry of feasible") for entry in row] for row in rows])


def _observed(value: Any, states: int) -> np.ndarray:
    if not isinstance(value, list) or len(value) != states:
        raise ValueError("observed needs a label for each state")
    labels = [whole(label, "each label in observed", 0, states - 1) for label in value]
    return np.array([labels.index(label) for label in labels])


def _first(fields: dict[str, Any], states: int) -> np.ndarray:
    if "start" not in fields:
        return np.ones(states, bool)
    start = fields["start"]
    listed = start if isinstance(start, list) and start else [start]
    return np.isin(np.arange(states), [whole(one, "start", 0, states - 1) for one in listed])
