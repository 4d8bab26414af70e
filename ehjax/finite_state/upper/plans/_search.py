"""The search for a good plan bound. It need not be right.

`_judge` defines the decision process, and `common._soft_game` descends its gain.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.core._checks import at_hand
from ehjax.finite_state.common._output_classes import output_classes
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.upper._soft_game import Logits, SoftGame, descend
from ehjax.finite_state.upper.plans._beliefs import plan_splits
from ehjax.finite_state.upper.plans._judge import (
    Kernel,
    Noise,
    PlanProof,
    plan_entropies,
    symbol_laws,
)
from ehjax.finite_state.upper.plans._plans import Sends, every_plan
from ehjax.finite_state.upper.window._contexts import context_graph
from ehjax.finite_state.upper.window._judge import Window, before_noise

PerState = Float[Array, "shorter b n"]
PerAction = Float[Array, "plan b n"]


class PlanSizes(NamedTuple):
    window: Window
    beliefs: int
    nodes: int
    evaluations: int  # at each temperature


def search_plans(
    kernel: Kernel, noise: Noise, sends: Sends, sizes: PlanSizes, report: Report | None
) -> tuple[Float[Array, ""], PlanProof]:
    """`kernel` is the noiseless one over every action. Gives the bound and its proof."""
    (window, beliefs, nodes, evaluations), noise = sizes, at_hand(noise)
    noisy = (at_hand(kernel).swapaxes(2, 3) @ noise).swapaxes(2, 3)
    classes = output_classes(noisy, window.classes)
    successors = context_graph(noisy, classes, window.classes, nodes)
    splits, plans = plan_splits(kernel, beliefs), every_plan(sends, window.past + 1)
    chances = (splits.beliefs[..., None, None] * at_hand(kernel).sum(3)).sum(1)
    spread = splits.weights[..., None] * (splits.corners[..., None] == np.arange(beliefs))
    game = _PlanGame(
        window.past,
        noise,
        noise @ (1.0 * (classes[:, None] == np.arange(window.classes))),
        np.eye(len(successors))[successors],
        splits.beliefs,
        chances[..., None] * spread.sum(3),
        symbol_laws(kernel, plans),
        plan_entropies(kernel, noise, splits.beliefs, plans, window.noise),
        plans[-1].prefix,
        *_extensions(plans[-1].prefix),
        tuple(tuple(np.flatnonzero(sent).tolist()) for sent in sends),
    )
    states = len(plans[-2].action), beliefs, len(successors)
    logits = noise.shape[1], window.classes**window.past * len(successors)
    bound, values, test_law = descend(game, states, logits, evaluations, report)
    return bound, PlanProof._make((classes, successors, test_law, *splits, values))


def _extensions(prefix: Int[np.ndarray, " p"]) -> tuple[list[np.ndarray], np.ndarray]:
    """The plans of each prefix as a row, in one table for each length; and each prefix's row."""
    counts = np.bincount(prefix)
    by_count = np.lexsort((prefix, counts[prefix]))
    tables = [by_count[counts[prefix[by_count]] == n].reshape(-1, n) for n in np.unique(counts)]
    return tables, np.argsort(np.argsort(counts, kind="stable"))


class _PlanGame(SoftGame):
    noise: Noise
    by_class: Float[Array, "x class"]
    node_moves: Float[np.ndarray, "n class n"]
    beliefs: Float[Array, "b s"]
    belief_moves: Float[Array, "b u x b"]
    laws: Float[Array, "plan s symbols"]
    entropies: Float[Array, "plan b"]
    prefix: Int[np.ndarray, " plan"]
    extensions: list[Int[np.ndarray, "_ _"]]
    rows: Int[np.ndarray, " shorter"]
    sent: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # the symbols of each action

    def rewards(self, surprise: Logits) -> PerAction:
        surprise = before_noise(self.noise, self.by_class, surprise, self.past)
        by_state = self.laws @ surprise.reshape(-1, len(self.node_moves))
        return self.beliefs @ by_state - self.entropies[..., None]

    def onward(self, values: PerState) -> PerAction:
        """A slot moves the node by the symbol, the belief by the action too, the plan by both."""
        ahead = jnp.einsum("xk,nkm,pcm->xpcn", self.by_class, self.node_moves, values)
        ahead = jnp.einsum("buxc,xpcn->uxpbn", self.belief_moves, ahead)

        def every_pair(first: Array, second: Array) -> Array:
            return (first[:, None] + second).reshape(-1, *second.shape[1:])

        by_action = [[ahead[u, x] for x in sent] for u, sent in enumerate(self.sent)]
        return jnp.concatenate([functools.reduce(every_pair, one) for one in by_action])

    def over_actions(self, combine: Callable[..., Array], table: PerAction) -> PerState:
        return jnp.concatenate([combine(table[one], axis=1) for one in self.extensions])[self.rows]

    def for_actions(self, table: PerState) -> PerAction:
        return table[self.prefix]
