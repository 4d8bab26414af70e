"""The search for a good window bound. It runs on the host, and need not be right.

`_judge` defines the decision process, and `common._soft_game` descends its gain. The window grows
in steps, each starting from the test law of the one before.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehjax.finite_state.common._layered_graph import Kernel, Report
from ehjax.finite_state.common._soft_game import (
    FIRST_TEMPERATURES,
    GROWING_TEMPERATURES,
    LAST_TEMPERATURES,
    Logits,
    SoftGame,
)
from ehjax.finite_state.window._contexts import (
    Successors,
    first_contexts,
    lengthened,
    output_classes,
)
from ehjax.finite_state.window._judge import Window, WindowProof, noise_entropies

_BELIEFS_PER_STATE = 4  # few, since only the graph of the small dual search is kept

PerState = Float[np.ndarray, "sn inputs"]
PerAction = Float[np.ndarray, "sn u inputs"]


class WindowSizes(NamedTuple):
    window: Window
    nodes: int
    evaluations: int  # at each temperature


def search_window(
    kernel: Kernel,
    sizes: WindowSizes,
    start: tuple[WindowProof, Window] | None,
    report: Report,
) -> tuple[float, WindowProof]:
    """Descend from `start`. Gives the bound and its proof."""
    window, nodes, evaluations = sizes
    classes = output_classes(kernel, window.classes)
    members = np.eye(window.classes)[classes]
    noise = np.asarray(noise_entropies(kernel, window.noise))
    if start is None or start[1].past > window.past:
        coarse = np.einsum("suyt,yc->suct", kernel, members)
        beliefs = _BELIEFS_PER_STATE * len(kernel)
        successors, logits = first_contexts(coarse, len(classes), nodes, beliefs)
        past, temperatures = 0, FIRST_TEMPERATURES
    else:
        successors, logits = np.asarray(start[0].successors), np.log(start[0].test_law)
        past, temperatures = start[1].past, GROWING_TEMPERATURES
    while True:
        longer = min(past + 2 - (window.past - past) % 2, window.past)
        logits, past = lengthened(logits, successors, longer - past), longer
        game = _WindowGame(kernel, members, successors, past, noise)
        if past == window.past:
            break
        logits = game.cool(logits, temperatures, evaluations // 2, lambda _: None).logits
        temperatures = GROWING_TEMPERATURES
    best = game.cool(logits, (temperatures[0], *LAST_TEMPERATURES), evaluations, report)
    values = best.values.reshape(len(kernel), len(successors), -1)
    return best.bound, WindowProof._make((classes, successors, np.exp(best.logits), values))


class _WindowGame(SoftGame):
    def __init__(
        self,
        kernel: Kernel,
        members: Float[np.ndarray, "y class"],
        successors: Successors,
        past: int,
        noise: Float[np.ndarray, "s inputs"],
    ) -> None:
        states, self.inputs, _, _ = kernel.shape
        pairs, windows = states * len(successors), self.inputs ** (past + 1)
        super().__init__((pairs, windows // self.inputs), past)
        # Each of these is the law of an outcome given a state and an input, with the input last.
        self.outputs = kernel.sum(3).swapaxes(1, 2)
        by_class = np.einsum("suyt,yc->stcu", kernel, members)
        self.by_class = by_class.reshape(states, -1, self.inputs)
        moves = np.einsum("stcu,ncm->sntmu", by_class, np.eye(len(successors))[successors])
        self.moves = moves.reshape(pairs, pairs, self.inputs)
        # While the window is shorter than that of the noise, the newest inputs are averaged out.
        noise = noise.reshape(states, -1, min(noise.shape[1], windows)).mean(1)
        noise = np.tile(noise, len(successors) * windows // noise.shape[1])
        self.noise = noise.reshape(pairs, self.inputs, -1)

    def rewards(self, surprise: Logits) -> PerAction:
        rewards = surprise.T @ self.outputs
        for _ in range(self.past):
            rewards = rewards.reshape(self.by_class.shape[1], -1).T @ self.by_class
        return rewards.reshape(self.noise.shape) - self.noise

    def onward(self, values: PerState) -> PerAction:
        return (values.T @ self.moves).reshape(self.noise.shape)

    def arrivals(self, flow: PerAction) -> PerState:
        return self._oldest_input_applied(self.moves, flow)

    def caused(self, flow: PerAction) -> Logits:
        for _ in range(self.past):
            flow = self._oldest_input_applied(self.by_class, flow)
        return self._oldest_input_applied(self.outputs, flow)

    def over_actions(self, combine: np.ufunc, table: PerAction) -> PerState:
        return combine.reduce(table, axis=1)

    def for_actions(self, table: PerState) -> PerAction:
        return table[:, None]

    def _oldest_input_applied(
        self, law: Float[np.ndarray, "s z u"], flow: np.ndarray
    ) -> np.ndarray:
        """Replace the state and the oldest input of a flow by the outcome z that they cause."""
        return (law @ flow.reshape(len(law), -1, self.inputs).swapaxes(1, 2)).sum(0)
