"""`_search` in arrays of fixed size, for a traced channel. It need not be right.

The plans have their full length from the start, the graph only remembers the outputs before them,
and the beliefs grow from the states alone, whatever the policy.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ehjax.finite_state.common._traced_game import Process, descend
from ehjax.finite_state.dual._traced_beliefs import (
    BeliefChannel,
    add_beliefs,
    belief_channel,
    states_only,
)
from ehjax.finite_state.plans._judge import Kernel, Noise, PlanProof, plan_entropies, symbol_laws
from ehjax.finite_state.plans._plans import Plans
from ehjax.finite_state.plans._search import PlanSizes
from ehjax.finite_state.window._judge import WindowProof, clean_surprises, members
from ehjax.finite_state.window._traced_contexts import last_outputs, output_classes


def search_plans(
    kernel: Kernel,
    noise: Noise,
    plans: list[Plans],
    sizes: PlanSizes,
    steps: int,
) -> PlanProof:
    """`kernel` is the noiseless one over every action."""
    window, beliefs, nodes, _ = sizes
    classes = output_classes(jnp.einsum("suxt,xy->suyt", kernel, noise), window.classes)
    successors = jnp.asarray(last_outputs(window.classes, nodes))
    splits = _grown_beliefs(kernel, beliefs)
    action, later, prefix = plans[-1]
    shorter, laws = len(plans[-2].action), symbol_laws(kernel, plans)
    entropies = plan_entropies(kernel, noise, splits.beliefs, plans, window.noise)
    node_moves = jnp.einsum(
        "xc,ncm->xnm", noise @ members(classes, window), jax.nn.one_hot(successors, len(successors))
    )

    def rewards(test_law: Array) -> Array:
        contexts = WindowProof(classes, successors, test_law, jnp.zeros(()))
        surprise = clean_surprises(noise, contexts, window)[1]
        return splits.beliefs @ (laws @ surprise) - entropies[..., None]

    def onward(values: Array) -> Array:
        """A slot moves the node by the symbol, the belief by the action too, the plan by both."""
        ahead = jnp.einsum("xnm,pcm->xpcn", node_moves, values)
        ahead = jnp.einsum("ubxc,xpcn->xupbn", splits.moves, ahead)
        return jnp.asarray(sum(after[action, later[:, x]] for x, after in enumerate(ahead)))

    process = Process(
        states=(shorter, beliefs, len(successors)),
        rewards=rewards,
        onward=onward,
        largest=lambda gains: jax.ops.segment_max(gains, prefix, shorter),
        total=lambda gains: jax.ops.segment_sum(gains, prefix, shorter),
        for_actions=lambda values: values[prefix],
    )
    contexts = window.classes**window.past * len(successors)
    test_law, values = descend(process, noise.shape[1], contexts, steps)
    corners, weights = splits.corners.swapaxes(0, 1), splits.weights.swapaxes(0, 1)
    return PlanProof(classes, successors, test_law, splits.beliefs, corners, weights, values)


def _grown_beliefs(kernel: Kernel, size: int) -> BeliefChannel:
    """Add, one at a time, the posterior whose split reveals most."""

    def add(place: Array, splits: BeliefChannel) -> BeliefChannel:
        use = jnp.ones((kernel.shape[1], 1)) * (jnp.arange(size) < place)
        return belief_channel(kernel, add_beliefs(splits, use, place, place + 1)[0])

    return jax.lax.fori_loop(len(kernel), size, add, states_only(kernel, size))
