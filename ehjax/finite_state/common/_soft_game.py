"""Descending the gain of a decision process in the test law that sets its rewards.

The gain is convex in the logits of the test law r, but the maximum over actions gives it corners.
So that maximum is replaced by a soft one,

    (Tv)(x) = temperature × log Σ_a reference(a | x) exp((R(x, a) + E v(x′)) / temperature),

and L-BFGS descends its gain. The slope in the logits is r's own prediction less the output law that
the soft policy really causes. After each descent the temperature falls and the policy becomes the
next reference, as in the exponential method of multipliers (Tseng and Bertsekas, 1993,
Mathematical Programming 60).
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ehjax.finite_state.common._layered_graph import Report

# For a test law that starts uniform, for one from a shorter window, and for the last window.
FIRST_TEMPERATURES = (0.1, 0.03, 0.01)
GROWING_TEMPERATURES = (0.01, 0.003, 0.001)
LAST_TEMPERATURES = (0.003, 0.0015, 0.001, 0.0005, 0.0003, 0.0002)
# A lower reference would hide an action from the descent until the judge finds it.
_LEAST_LOG_REFERENCE = -2.5
_LEAST_LOGIT = -60  # so that every surprise stays finite
_LEAST_EXPONENT = -200  # exponentials that underflow are slow

# The units of a descent, for a temperature of 1. In them the gain curves alike in all directions,
# and the first step is short.
_LOGIT_UNIT, _GAIN_UNIT = 0.1, 0.01
# The curvature comes from the law caused at this temperature or more. Shares of the context's
# chance and of the mean chance are added to it, or a rare output would take huge steps.
_WARM, _OF_CONTEXT, _OF_MEAN = 0.01, 1e-3, 0.03
_LEAST_SLOPE, _MOST_TRIALS = 1e-7, 6  # where L-BFGS ends, and where one of its line searches does

# A sweep takes only this share of its change, which removes any period.
_SOFT_MOVE, _HARD_MOVE = 0.9, 0.7
# Sweeps end at these residuals: of the soft values, of the mass, and of the values for the judge.
_SETTLED, _MASS_SETTLED, _PROOF_SETTLED = 1e-4, 3e-6, 1e-8
_MOST_SWEEPS = 200  # or after these, where the process mixes slowly

Logits = Float[np.ndarray, "y context"]
PerState = Float[np.ndarray, "*x"]
PerAction = Float[np.ndarray, "*xa"]


class Descent(NamedTuple):
    bound: float
    values: PerState
    logits: Logits


class SoftGame(abc.ABC):
    """A process that remembers `past` slots, with the values and mass of its last evaluation."""

    def __init__(self, states: tuple[int, ...], past: int) -> None:
        self.past, self.values = past, np.zeros(states)
        self.mass = np.full(states, 1 / self.values.size)
        self.log_reference: PerAction | float = 0.0

    @abc.abstractmethod
    def rewards(self, surprise: Logits) -> PerAction:
        """R, from −log r."""

    @abc.abstractmethod
    def onward(self, values: PerState) -> PerAction:
        """E v(x′)."""

    @abc.abstractmethod
    def arrivals(self, flow: PerAction) -> PerState:
        """The law of the next state, from that of the state and the action."""

    @abc.abstractmethod
    def caused(self, flow: PerAction) -> Logits:
        """The law of the output and its context, likewise."""

    @abc.abstractmethod
    def over_actions(self, combine: np.ufunc, table: PerAction) -> PerState: ...

    @abc.abstractmethod
    def for_actions(self, table: PerState) -> PerAction: ...

    def cool(
        self, logits: Logits, temperatures: Sequence[float], evaluations: int, report: Report
    ) -> Descent:
        """The best of the descents at these temperatures."""
        found = []
        for done, temperature in enumerate(temperatures):
            report(done / len(temperatures))
            logits = self._descend(logits, temperature, evaluations)
            found = [min([*found, self._best_reply(logits)], key=lambda one: one.bound)]
        return found[0]

    def _descend(self, logits: Logits, temperature: float, evaluations: int) -> Logits:
        caused = self._soft_gain(logits, max(temperature, _WARM))[1]
        curvature = caused + _OF_CONTEXT * caused.sum(0) + _OF_MEAN / caused.size
        scale, unit = _LOGIT_UNIT * temperature / np.sqrt(curvature), _GAIN_UNIT * temperature

        def moved(move: np.ndarray) -> Logits:
            return scipy.special.log_softmax(logits + scale * move.reshape(scale.shape), axis=0)

        def gain_and_slope(move: np.ndarray) -> tuple[float, np.ndarray]:
            log_law = moved(move)
            gain, caused, _ = self._soft_gain(log_law, temperature)
            return gain / unit, ((np.exp(log_law) * caused.sum(0) - caused) * scale / unit).ravel()

        options = {"maxfun": evaluations, "ftol": 0, "gtol": _LEAST_SLOPE, "maxls": _MOST_TRIALS}
        found = scipy.optimize.minimize(
            gain_and_slope, np.zeros(logits.size), jac=True, method="L-BFGS-B", options=options
        )
        logits = np.maximum(moved(found.x), _LEAST_LOGIT)
        policy = self._soft_gain(logits, temperature)[2]
        self.log_reference = np.log(np.maximum(policy, np.exp(_LEAST_LOG_REFERENCE)))
        return logits

    def _best_reply(self, logits: Logits) -> Descent:
        """max(Tv − v) with the true maximum."""
        rewards, values = self.rewards(-scipy.special.log_softmax(logits, axis=0)), self.values
        surplus = self.over_actions(np.maximum, rewards + self.onward(values)) - values
        for _ in range(2 * _MOST_SWEEPS):
            if np.ptp(surplus) < _PROOF_SETTLED:
                break
            values = values + _HARD_MOVE * (surplus - surplus.max())
            surplus = self.over_actions(np.maximum, rewards + self.onward(values)) - values
        return Descent(float(surplus.max()), values, logits)

    def _soft_gain(self, logits: Logits, temperature: float) -> tuple[float, Logits, PerAction]:
        """The gain, the law that the policy causes, and the policy."""
        rewards = self.rewards(-logits) / temperature + self.log_reference
        values, sweep = self.values / temperature, 0
        while True:
            policy = rewards + self.onward(values)
            top = self.over_actions(np.maximum, policy)
            policy -= self.for_actions(top)
            np.exp(np.maximum(policy, _LEAST_EXPONENT, out=policy), out=policy)
            total = self.over_actions(np.add, policy)
            surplus = top + np.log(total) - values
            residual = surplus - np.vdot(self.mass, surplus)
            values += _SOFT_MOVE * residual
            settled = sweep > self.past and np.vdot(self.mass, np.abs(residual)) < _SETTLED
            if settled or (sweep := sweep + 1) == _MOST_SWEEPS:
                break
        policy /= self.for_actions(total)
        self.values = values * temperature
        for sweep in range(_MOST_SWEEPS):
            change = self.arrivals(self.for_actions(self.mass) * policy) - self.mass
            self.mass += _SOFT_MOVE * change
            if sweep > self.past and np.abs(change).sum() < _MASS_SETTLED:
                break
        caused = self.caused(self.for_actions(self.mass) * policy)
        return temperature * float(np.vdot(self.mass, surplus)), caused, policy
