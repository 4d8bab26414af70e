"""The search for a good window bound. It runs on the host, and need not be right.

`_window_judge` defines a decision process whose gain is convex in the logits of the test law r.
The maximum over inputs has corners, so it is replaced by a soft one,

    (Tv)(x) = temperature × log Σ_u reference(u | x) exp((R(x, u) + E v(x′)) / temperature),

and L-BFGS descends its gain. The slope in the logits is r's own prediction less the output law that
the soft policy really causes. After each descent the temperature falls and the policy becomes the
next reference, as in the exponential method of multipliers (Tseng and Bertsekas, 1993,
Mathematical Programming 60). The window grows in steps, each starting from the one before.
"""

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int
from scipy.special import log_softmax

from ehjax.finite_state._layered_graph import Kernel, Report
from ehjax.finite_state._window_judge import Window, WindowProof, noise_entropies

_FIRST_TEMPERATURES = (0.1, 0.03, 0.01)
_GROWING_TEMPERATURES = (0.01, 0.003, 0.001)
LAST_TEMPERATURES = (0.003, 0.0015, 0.001, 0.0005, 0.0003, 0.0002)
# A lower reference would hide an input from the descent until the judge finds it.
_LEAST_LOG_REFERENCE = -2.5
_SETTLED = 1e-4
_MOST_SWEEPS = 200

Logits = Float[np.ndarray, "y past"]
Rewards = Float[np.ndarray, "s u inputs"]


def search_window(
    kernel: Kernel,
    window: Window,
    evaluations: int,
    start: tuple[WindowProof, Window] | None,
    report: Report,
) -> tuple[float, WindowProof]:
    """Descend from `start`, with this many evaluations at each temperature."""
    classes = output_classes(kernel, window.classes)
    noise = np.asarray(noise_entropies(kernel, window.noise))
    if start is None or start[1].classes != window.classes or start[1].past > window.past:
        logits, past, temperatures = np.zeros((len(classes), 1)), 0, _FIRST_TEMPERATURES
    else:
        logits, past, temperatures = np.log(start[0].test_law), start[1].past, _GROWING_TEMPERATURES
    while True:
        longer = min(past + 2 - (window.past - past) % 2, window.past)
        logits, past = np.repeat(logits, window.classes ** (longer - past), axis=1), longer
        if past == window.past:
            temperatures = (*temperatures[:-2], *LAST_TEMPERATURES)
        game = _Game(kernel, np.eye(window.classes)[classes], past, noise)
        found = []
        for done, temperature in enumerate(temperatures):
            report((past == window.past) * done / len(temperatures))
            logits = game.descend(
                logits, temperature, evaluations // (1 if past == window.past else 2)
            )
            found = sorted([*found, (*game.best_reply(logits), logits)], key=lambda one: one[0])[:1]
        if past == window.past:
            bound, values, logits = found[0]
            return bound, WindowProof._make((classes, np.exp(logits), values))
        temperatures = _GROWING_TEMPERATURES


def output_classes(kernel: Kernel, count: int) -> Int[np.ndarray, " y"]:
    """Group the outputs that say alike things about the state and the input, by k-means."""
    likelihoods = kernel.transpose(2, 0, 1, 3).reshape(kernel.shape[2], -1)
    if count == len(likelihoods):
        return np.arange(count)
    weights = likelihoods.sum(1)
    roots = np.sqrt(likelihoods / np.maximum(weights, 1e-300)[:, None])
    centres = roots[[weights.argmax()]]
    while len(centres) < count:
        farthest = (weights * (1 - (roots @ centres.T).max(1))).argmax()
        centres = np.vstack([centres, roots[farthest]])
    for _ in range(20):
        sums = (np.eye(count)[(roots @ centres.T).argmax(1)].T * weights) @ roots
        centres = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
    return (roots @ centres.T).argmax(1)


class _Game:
    """The decision process for one window, with the values and mass of the last evaluation."""

    def __init__(
        self,
        kernel: Kernel,
        members: Float[np.ndarray, "y class"],
        past: int,
        noise: Float[np.ndarray, "s inputs"],
    ) -> None:
        self.states, self.inputs, _, _ = kernel.shape
        self.past, self.outputs, self.moves = (
            past,
            kernel.sum(3).swapaxes(1, 2),
            kernel.sum(2).swapaxes(1, 2),
        )
        self.by_class = np.einsum("suyt,yc->stcu", kernel, members).reshape(
            self.states, -1, self.inputs
        )
        windows = self.inputs ** (past + 1)
        # While the window is shorter than that of the noise, the newest inputs are averaged out.
        noise = noise.reshape(self.states, -1, min(noise.shape[1], windows)).mean(1)
        self.noise = np.tile(noise, windows // noise.shape[1]).reshape(self.states, self.inputs, -1)
        self.log_reference = np.zeros(self.noise.shape)
        self.values = np.zeros(self.noise[:, 0].shape)
        self.mass = np.full(self.values.shape, 1 / self.values.size)

    def descend(self, logits: Logits, temperature: float, evaluations: int) -> Logits:
        # In these units the gain curves alike in all directions, and the first step is short.
        caused = self._soft_gain(logits, max(temperature, 0.01))[1]
        scale = 0.1 * temperature / np.sqrt(caused + 1e-3 * caused.sum(0) + 0.03 / caused.size)
        unit = 0.01 * temperature

        def gain_and_slope(move: np.ndarray) -> tuple[float, np.ndarray]:
            log_law = log_softmax(logits + scale * move.reshape(scale.shape), axis=0)
            gain, caused, _ = self._soft_gain(log_law, temperature)
            return gain / unit, ((np.exp(log_law) * caused.sum(0) - caused) * scale / unit).ravel()

        options = {"maxfun": evaluations, "ftol": 0, "gtol": 1e-7, "maxls": 6}
        found = scipy.optimize.minimize(
            gain_and_slope, np.zeros(logits.size), jac=True, method="L-BFGS-B", options=options
        )
        logits = np.maximum(log_softmax(logits + scale * found.x.reshape(scale.shape), axis=0), -60)
        policy = self._soft_gain(logits, temperature)[2]
        self.log_reference = np.log(np.maximum(policy, np.exp(_LEAST_LOG_REFERENCE)))
        return logits

    def best_reply(self, logits: Logits) -> tuple[float, Float[np.ndarray, "s inputs"]]:
        """max(Tv − v) with the true maximum, and v."""
        rewards, values = self._rewards(logits), self.values
        surplus = (rewards + self._onward(values)).max(1) - values
        for _ in range(2 * _MOST_SWEEPS):
            if np.ptp(surplus) < 1e-8:
                break
            values = values + 0.7 * (surplus - surplus.max())
            surplus = (rewards + self._onward(values)).max(1) - values
        return float(surplus.max()), values

    def _soft_gain(self, logits: Logits, temperature: float) -> tuple[float, Logits, Rewards]:
        """The gain, the joint law of the outputs in the window, and the policy."""
        rewards = self._rewards(logits) / temperature + self.log_reference
        values = self.values / temperature
        sweep = 0
        while True:
            policy = rewards + self._onward(values)
            top = policy.max(1)
            policy -= top[:, None]
            total = np.exp(policy, out=policy).sum(1)
            surplus = top + np.log(total) - values
            residual = surplus - np.vdot(self.mass, surplus)
            values += 0.9 * residual
            settled = sweep > self.past and np.vdot(self.mass, np.abs(residual)) < _SETTLED
            if settled or (sweep := sweep + 1) == _MOST_SWEEPS:
                break
        policy /= total[:, None]
        self.values = values * temperature
        for sweep in range(_MOST_SWEEPS):
            change = self._oldest_input_applied(self.moves, self.mass[:, None] * policy) - self.mass
            self.mass += 0.9 * change
            if sweep > self.past and np.abs(change).sum() < 0.03 * _SETTLED:
                break
        caused = self.mass[:, None] * policy
        for _ in range(self.past):
            caused = self._oldest_input_applied(self.by_class, caused)
        caused = self._oldest_input_applied(self.outputs, caused)
        return temperature * float(np.vdot(self.mass, surplus)), caused, policy

    def _rewards(self, logits: Logits) -> Rewards:
        rewards = -log_softmax(logits, axis=0).T @ self.outputs
        for _ in range(self.past):
            rewards = rewards.reshape(self.by_class.shape[1], -1).T @ self.by_class
        return rewards.reshape(self.noise.shape) - self.noise

    def _onward(self, values: Float[np.ndarray, "s inputs"]) -> Rewards:
        return (values.T @ self.moves).reshape(self.noise.shape)

    def _oldest_input_applied(
        self, law: Float[np.ndarray, "s z u"], flow: np.ndarray
    ) -> np.ndarray:
        """Replace the state and the oldest input of a flow by the outcome z that they cause."""
        return (law @ flow.reshape(self.states, -1, self.inputs).swapaxes(1, 2)).sum(0)
