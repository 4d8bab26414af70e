"""The search for a good window bound. It runs on the host, and need not be right.

`_judge` defines the decision process, and `common._soft_game` descends its gain. The window grows
in steps, each starting from the test law of the one before.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ehjax.finite_state.common._layered_graph import NOT_ZERO, Kernel, Report
from ehjax.finite_state.common._output_classes import output_classes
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
)
from ehjax.finite_state.window._judge import Window, WindowProof, noise_entropies

_FEW_OUTPUTS = 8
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
    laws = mixed_laws(kernel)
    new_game = _WindowGame if laws is None else functools.partial(_MixtureGame, laws)
    if start is None or not _continues(start[1], window) or laws is not None:
        coarse = np.einsum("suyt,yc->suct", kernel, members)
        beliefs = _BELIEFS_PER_STATE * len(kernel)
        successors, logits = first_contexts(
            coarse, len(classes if laws is None else laws), nodes, beliefs
        )
        past, temperatures = 0, FIRST_TEMPERATURES
    else:
        successors, logits = np.asarray(start[0].successors), np.log(start[0].test_law)
        past, temperatures = start[1].past, GROWING_TEMPERATURES
    while True:
        longer = min(past + 2 - (window.past - past) % 2, window.past)
        logits, past = lengthened(logits, successors, longer - past), longer
        game = new_game(kernel, members, successors, past, noise)
        if past == window.past:
            break
        logits = game.cool(logits, temperatures, evaluations // 2, lambda _: None).logits
        temperatures = GROWING_TEMPERATURES
    best = game.cool(logits, (temperatures[0], *LAST_TEMPERATURES), evaluations, report)
    values = best.values.reshape(len(kernel), len(successors), -1)
    test_law = np.exp(best.logits) if laws is None else laws.T @ np.exp(best.logits)
    return best.bound, WindowProof._make((classes, successors, test_law, values))


def mixed_laws(kernel: Kernel) -> Float[np.ndarray, "law y"] | None:
    """The distinct laws of the output, if they are few. The best test law is a mixture of them."""
    outputs = kernel.shape[2]
    laws = np.unique(kernel.sum(3).reshape(-1, outputs), axis=0)
    return laws + NOT_ZERO if outputs > max(_FEW_OUTPUTS, 2 * len(laws)) else None


def _continues(earlier: Window, window: Window) -> bool:
    return earlier.past <= window.past and earlier.classes == window.classes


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


class _MixtureGame(_WindowGame):
    """The logits weigh a few laws of the output, in place of each of many outputs."""

    def __init__(self, laws: Float[np.ndarray, "law y"], *game: Any) -> None:
        super().__init__(*game)
        self.laws = laws

    def rewards(self, surprise: Logits) -> PerAction:
        self.weights = np.exp(-surprise)
        self.test_law = self.laws.T @ self.weights
        return super().rewards(-np.log(self.test_law))

    def caused(self, flow: PerAction) -> Logits:
        """Each law's share of the outputs, under the test law of the last `rewards`."""
        return self.weights * (self.laws @ (super().caused(flow) / self.test_law))
