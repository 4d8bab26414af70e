"""The search for a good plan bound. It runs on the host, and need not be right.

`_judge` defines the decision process, and `common._soft_game` descends its gain. The beliefs are
those that the dual search finds for the noiseless channel. The plans grow a slot at a time, each
length starting from the test law of the one before.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ehjax.finite_state.common._layered_graph import Kernel, Report
from ehjax.finite_state.common._output_classes import output_classes
from ehjax.finite_state.common._soft_game import (
    FIRST_TEMPERATURES,
    GROWING_TEMPERATURES,
    LAST_TEMPERATURES,
    Logits,
    SoftGame,
)
from ehjax.finite_state.dual._judge import DualProof
from ehjax.finite_state.plans._judge import PlanProof, plan_entropies, symbol_laws
from ehjax.finite_state.plans._plans import Plans, every_plan
from ehjax.finite_state.window._contexts import (
    Successors,
    first_contexts,
    lengthened,
    small_dual,
)
from ehjax.finite_state.window._judge import Window

_NOISELESS_NODES = 64  # of the dual search that picks the beliefs; its graph is not kept

Noise = Float[np.ndarray, "x y"]
PerState = Float[np.ndarray, "shorter b n"]
PerAction = Float[np.ndarray, "plan b n"]


class PlanSizes(NamedTuple):
    window: Window
    beliefs: int
    nodes: int
    evaluations: int  # at each temperature


def search_plans(
    kernel: Kernel, noise: Noise, sizes: PlanSizes, report: Report
) -> tuple[float, PlanProof]:
    """`kernel` is the noiseless one over every action."""
    noisy = np.einsum("suxt,xy->suyt", kernel, noise)
    classes = output_classes(noisy, sizes.window.classes)
    by_class = noise @ np.eye(sizes.window.classes)[classes]
    coarse = np.einsum("suxt,xc->suct", kernel, by_class)
    successors, logits = first_contexts(coarse, len(classes), sizes.nodes, sizes.beliefs)
    splits = small_dual(kernel, _NOISELESS_NODES, sizes.beliefs)
    plans = every_plan(kernel.sum((0, 3)) > 0, sizes.window.past + 1)

    temperatures = FIRST_TEMPERATURES
    for slots in range(1, len(plans)):
        game = _PlanGame(kernel, noise, by_class, successors, splits, plans[:slots], sizes.window)
        logits = game.cool(logits, temperatures, 2 * sizes.evaluations, lambda _: None).logits
        logits, temperatures = lengthened(logits, successors, 1), GROWING_TEMPERATURES
    game = _PlanGame(kernel, noise, by_class, successors, splits, plans, sizes.window)
    best = game.cool(logits, LAST_TEMPERATURES[::2], sizes.evaluations, report)
    tables = (
        classes,
        successors,
        np.exp(best.logits),
        splits.beliefs,
        splits.corners,
        splits.weights,
    )
    return best.bound, PlanProof._make((*tables, best.values))


class _PlanGame(SoftGame):
    """Plans are sorted by prefix here, so that the actions of one state lie together."""

    def __init__(
        self,
        kernel: Kernel,
        noise: Noise,
        by_class: Float[np.ndarray, "x class"],
        successors: Successors,
        splits: DualProof,
        plans: list[Plans],
        window: Window,
    ) -> None:
        order = np.argsort(plans[-1].prefix, kind="stable")
        action, onward, self.prefix = (column[order] for column in plans[-1])
        shorter, symbols, beliefs = self.prefix[-1] + 1, len(noise), np.asarray(splits.beliefs)
        super().__init__((shorter, len(beliefs), len(successors)), len(plans) - 1)
        self.noise, self.by_class, self.beliefs = noise, by_class, beliefs
        self.starts = np.searchsorted(self.prefix, np.arange(shorter))
        self.laws = np.asarray(symbol_laws(kernel, plans))[order].reshape(
            len(order) * len(kernel), -1
        )
        entropy = plan_entropies(kernel, noise, beliefs, plans, min(window.noise, len(plans)))
        self.entropy = np.asarray(entropy)[order, :, None]

        # A slot moves the node by the symbol, the belief by the action too, and the plan by both.
        self.node_moves = np.einsum("xc,ncm->xnm", by_class, np.eye(len(successors))[successors])
        weights = np.einsum("bs,suxt->bux", beliefs, kernel)[..., None] * splits.weights
        self.belief_moves = np.einsum(
            "buxk,buxkc->uxbc", weights, np.eye(len(beliefs))[splits.corners]
        )
        rows, sent = np.nonzero(kernel.sum((0, 3))[action])
        columns = (action[rows] * symbols + sent) * shorter + onward[rows, sent]
        shape = len(order), kernel.shape[1] * symbols * shorter
        self.plan_moves = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    def rewards(self, surprise: Logits) -> PerAction:
        surprise = self.noise @ surprise
        for slot in range(1, self.past + 1):
            surprise = surprise.reshape(len(self.noise) ** slot, self.by_class.shape[1], -1)
            surprise = self.by_class @ surprise
        by_state = self.laws @ surprise.reshape(self.laws.shape[1], -1)
        return (
            self.beliefs @ by_state.reshape(len(self.prefix), -1, by_state.shape[1]) - self.entropy
        )

    def onward(self, values: PerState) -> PerAction:
        ahead = self.belief_moves[:, :, None] @ (values @ self.node_moves.swapaxes(1, 2)[:, None])
        return (self.plan_moves @ ahead.reshape(-1, values[0].size)).reshape(-1, *values.shape[1:])

    def arrivals(self, flow: PerAction) -> PerState:
        moved = self.plan_moves.T @ flow.reshape(len(flow), -1)
        moved = moved.reshape(*self.belief_moves.shape[:2], *self.mass.shape)
        moved = (self.belief_moves.swapaxes(2, 3)[:, :, None] @ moved).sum(0)
        return (moved @ self.node_moves[:, None]).sum(0)

    def caused(self, flow: PerAction) -> Logits:
        law = self.laws.T @ (self.beliefs.T @ flow).reshape(len(self.laws), -1)
        for slot in range(self.past, 0, -1):
            law = self.by_class.T @ law.reshape(len(self.noise) ** slot, len(self.noise), -1)
        return self.noise.T @ law.reshape(len(self.noise), -1)

    def over_actions(self, combine: np.ufunc, table: PerAction) -> PerState:
        return np.stack([combine.reduce(some) for some in np.split(table, self.starts[1:])])

    def for_actions(self, table: PerState) -> PerAction:
        return table[self.prefix]
