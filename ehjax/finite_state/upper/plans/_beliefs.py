"""The beliefs of the plan bound, and the splits between them. Any give a true bound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.core._checks import known_value
from ehjax.finite_state.upper.dual._belief_search import splits_of
from ehjax.finite_state.upper.dual._traced_beliefs import (
    BeliefChannel,
    add_beliefs,
    belief_channel,
    states_only,
)
from ehjax.finite_state.upper.plans._judge import Kernel
from ehjax.finite_state.upper.window._contexts import filled_up, small_dual

_NODES = 64  # of the dual search that picks the beliefs; its graph is not kept


class Splits(NamedTuple):
    beliefs: Float[Array, "b s"]
    corners: Int[Array, "b u x k"]
    weights: Float[Array, "b u x k"]


def plan_splits(kernel: Kernel, size: int) -> Splits:
    """The beliefs that a quick dual search finds, if the kernel's values are seen."""
    if (known := known_value(kernel)) is None:
        return _grown(kernel, size)
    beliefs = filled_up(np.asarray(small_dual(known, _NODES, size).beliefs), size)
    splits = splits_of(known, beliefs)
    return Splits._make((beliefs, splits.corners, splits.weights))


def _grown(kernel: Kernel, size: int) -> Splits:
    """Add, one at a time, the posterior whose split reveals most, whatever the policy."""

    def add(place: Array, splits: BeliefChannel) -> BeliefChannel:
        use = jnp.ones((kernel.shape[1], 1)) * (jnp.arange(size) < place)
        return belief_channel(kernel, add_beliefs(splits, use, place, place + 1)[0])

    found = jax.lax.fori_loop(len(kernel), size, add, states_only(kernel, size))
    return Splits(found.beliefs, found.corners.swapaxes(0, 1), found.weights.swapaxes(0, 1))
