"""The search for a good delay bound. It runs on the host, and need not be right.

`_judge` defines the decision process, and the soft game descends its gain. The window grows a slot
at a time, each length starting from the test law of the one before.
"""

import numpy as np
import scipy
from jaxtyping import Float, Int

from ehjax.finite_state.common._layered_graph import Kernel, Report
from ehjax.finite_state.common._soft_game import (
    FIRST_TEMPERATURES,
    GROWING_TEMPERATURES,
    LAST_TEMPERATURES,
    Logits,
    SoftGame,
)
from ehjax.finite_state.window._contexts import Successors, lengthened
from ehjax.finite_state.window._judge import WindowProof
from ehjax.finite_state.window._search import WindowSizes

Noise = Float[np.ndarray, "z y"]
PerState = Float[np.ndarray, "window n s"]
PerAction = Float[np.ndarray, "x window n s"]


def search_delay(
    kernel: Kernel,
    noise: Noise,
    classes: Int[np.ndarray, " y"],
    successors: Successors,
    sizes: WindowSizes,
    report: Report,
) -> tuple[float, WindowProof]:
    """`kernel` is that of the clean outputs, over the symbols."""
    by_class = noise @ np.eye(sizes.window.classes)[classes]
    logits = np.full((len(classes), len(successors)), -np.log(len(classes)))
    temperatures = FIRST_TEMPERATURES
    for past in range(sizes.window.past):
        game = _DelayGame(kernel, noise, by_class, successors, past)
        logits = game.cool(logits, temperatures, sizes.evaluations, lambda _: None).logits
        logits, temperatures = lengthened(logits, successors, 1), GROWING_TEMPERATURES
    game = _DelayGame(kernel, noise, by_class, successors, sizes.window.past)
    best = game.cool(logits, (temperatures[0], *LAST_TEMPERATURES[::2]), sizes.evaluations, report)
    return best.bound, WindowProof._make((classes, successors, np.exp(best.logits), best.values))


class _DelayGame(SoftGame):
    def __init__(
        self,
        kernel: Kernel,
        noise: Noise,
        by_class: Float[np.ndarray, "z class"],
        successors: Successors,
        past: int,
    ) -> None:
        super().__init__((len(noise) ** past, len(successors), len(kernel)), past)
        self.noise, self.by_class = noise, by_class
        self.moves = np.ascontiguousarray(kernel.transpose(1, 2, 3, 0))  # x, z, next state, state
        self.clean = self.moves.sum(2)
        self.entropy = scipy.special.entr(kernel.sum(3) @ noise).sum(2).T[:, None, None]
        self.node_moves = np.einsum("oc,ncm->onm", by_class, np.eye(len(successors))[successors])

    def rewards(self, surprise: Logits) -> PerAction:
        surprise = self.noise @ surprise
        for slot in range(1, self.past + 1):
            surprise = surprise.reshape(len(self.noise) ** slot, self.by_class.shape[1], -1)
            surprise = self.by_class @ surprise
        rewards = surprise.reshape(len(self.noise), -1).T @ self.clean
        return rewards.reshape(-1, *self.values.shape) - self.entropy

    def onward(self, values: PerState) -> PerAction:
        ahead = self.node_moves.reshape(-1, values.shape[1]) @ values
        ahead = ahead.reshape(len(self.noise), -1, values.shape[2])
        return (ahead @ self.moves).sum(1).reshape(-1, *values.shape)

    def arrivals(self, flow: PerAction) -> PerState:
        windows, nodes, states = self.mass.shape
        moved = (flow.reshape(len(flow), 1, -1, states) @ self.moves.swapaxes(2, 3)).sum(0)
        return self.node_moves.reshape(-1, nodes).T @ moved.reshape(windows, -1, states)

    def caused(self, flow: PerAction) -> Logits:
        law = (self.clean @ flow.reshape(len(flow), -1, flow.shape[3]).swapaxes(1, 2)).sum(0)
        for slot in range(self.past, 0, -1):
            law = self.by_class.T @ law.reshape(len(self.noise) ** slot, len(self.noise), -1)
        return self.noise.T @ law.reshape(len(self.noise), -1)

    def over_actions(self, combine: np.ufunc, table: PerAction) -> PerState:
        return combine.reduce(table, axis=0)

    def for_actions(self, table: PerState) -> PerAction:
        return table[None]
