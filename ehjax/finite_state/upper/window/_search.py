"""The search for a good window bound. It need not be right.

`_judge` defines the decision process, and `common._soft_game` descends its gain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.core._checks import at_hand, known_value
from ehjax.finite_state.common._output_classes import output_classes
from ehjax.finite_state.common._q_graph import NOT_ZERO, Report
from ehjax.finite_state.lower.source._judge import Kernel
from ehjax.finite_state.upper._soft_game import Logits, SoftGame, descend
from ehjax.finite_state.upper.window._contexts import context_graph
from ehjax.finite_state.upper.window._judge import Window, WindowProof, noise_entropies

_FEW_OUTPUTS = 8

PerState = Float[Array, "s n inputs"]
PerAction = Float[Array, "s n u inputs"]


class WindowSizes(NamedTuple):
    window: Window
    nodes: int
    evaluations: int  # at each temperature


def search_window(
    kernel: Kernel, sizes: WindowSizes, report: Report | None
) -> tuple[Float[Array, ""], WindowProof]:
    """Gives the bound and its proof."""
    (window, nodes, evaluations), kernel = sizes, at_hand(kernel)
    states, inputs, outputs, _ = kernel.shape
    classes, laws = output_classes(kernel, window.classes), mixed_laws(kernel)
    successors = context_graph(kernel, classes, window.classes, nodes)
    game = _WindowGame(
        window.past,
        kernel.sum(3),
        kernel.swapaxes(2, 3) @ (1.0 * (classes[:, None] == np.arange(window.classes))),
        np.eye(len(successors))[successors],
        noise_entropies(kernel, window.noise),
        laws,
    )
    logits = outputs if laws is None else len(laws), window.classes**window.past * len(successors)
    shape = states, len(successors), inputs**window.past
    bound, values, weights = descend(game, shape, logits, evaluations, report)
    test_law = weights if laws is None else laws.T @ weights
    return bound, WindowProof._make((classes, successors, test_law, values))


def mixed_laws(kernel: Kernel) -> Float[Any, "law y"] | None:
    """The distinct laws of the output, if they are few. The best test law is a mixture of them."""
    laws = at_hand(kernel).sum(3).reshape(-1, kernel.shape[2])
    if (known := known_value(laws)) is not None:
        laws = np.unique(known, axis=0)
    return laws + NOT_ZERO if kernel.shape[2] > max(_FEW_OUTPUTS, 2 * len(laws)) else None


class _WindowGame(SoftGame):
    outputs: Float[Array, "s u y"]
    by_class: Float[Array, "s u s class"]
    node_moves: Float[np.ndarray, "n class n"]
    noise: Float[Array, "s inputs"]
    laws: Float[Array, "law y"] | None  # if given, the logits weigh these in place of the outputs

    def rewards(self, surprise: Logits) -> PerAction:
        states, inputs, _, classes = self.by_class.shape
        if self.laws is not None:
            surprise = -jnp.log(self.laws.T @ jnp.exp(-surprise))
        rewards = jnp.einsum("suy,yr->sru", self.outputs, surprise)
        for _ in range(self.past):
            later = rewards.reshape(states, classes, -1)
            rewards = jnp.einsum("sutc,tcr->sru", self.by_class, later)
        rewards = rewards.reshape(states, -1, self.noise.shape[1]) - self.noise[:, None]
        return rewards.reshape(states, len(self.node_moves), inputs, -1)

    def onward(self, values: PerState) -> PerAction:
        moves = jnp.einsum("sutc,ncm->snutm", self.by_class, self.node_moves)
        ahead = jnp.einsum("snutm,tmr->snru", moves, values)
        return ahead.reshape(*moves.shape[:3], -1)

    def over_actions(self, combine: Callable[..., Array], table: PerAction) -> PerState:
        return combine(table, axis=2)

    def for_actions(self, table: PerState) -> PerAction:
        return table[:, :, None]
