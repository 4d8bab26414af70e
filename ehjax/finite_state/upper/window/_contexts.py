"""What a test law remembers of the outputs before its window: the node of a graph."""

from typing import Any

import numpy as np
from jaxtyping import Int

from ehjax.core._checks import known_value
from ehjax.finite_state.common._q_graph import Kernel, outline
from ehjax.finite_state.upper.dual._judge import DualProof
from ehjax.finite_state.upper.dual._search import DualSizes, search_dual
from ehjax.finite_state.upper.dual._sizes import splitting_seconds

# A small dual search leaves several nodes to each layer, hardly settles, since its test law is not
# used, and starts with a cautious step, since no earlier search has found a stable one.
_NODES_PER_LAYER, _ROUNDS, _SETTLING, _STEP = 5, 12, 3, 0.5
_BELIEFS_PER_STATE = 4
_QUICK = 0.25  # seconds; the splitting of beliefs grows as the fourth power of the states

Successors = Int[np.ndarray, "n class"]


def context_graph(kernel: Any, classes: Any, count: int, nodes: int) -> Successors:
    """The graph that a quick dual search learns on the classes, if the kernel's values are seen."""
    known, (states, inputs, *_) = known_value(kernel), kernel.shape
    beliefs = _BELIEFS_PER_STATE * states
    if known is None or splitting_seconds((states, inputs, count, states), beliefs) > _QUICK:
        return last_outputs(count, nodes)
    coarse = np.einsum("suyt,yc->suct", known, np.eye(count)[classes])
    proof = small_dual(coarse, nodes, beliefs)
    return filled_up(np.asarray(proof.successors), nodes)


def small_dual(kernel: Kernel, nodes: int, beliefs: int) -> DualProof:
    """A quick dual bound, for the graph and the beliefs that its search learns."""
    shape = outline(kernel, nodes // _NODES_PER_LAYER)
    shape = shape._replace(state_phase=np.zeros(len(kernel), int))
    sizes = DualSizes(nodes, max(beliefs, len(kernel)), _ROUNDS, _SETTLING)
    return search_dual(kernel, shape, sizes, _STEP, lambda _: None)[1]


def filled_up(table: np.ndarray, rows: int) -> np.ndarray:
    """With copies of the last row, so that kernels of one shape share their programs."""
    return np.pad(table, ((0, max(rows - len(table), 0)), (0, 0)), "edge")


def last_outputs(classes: int, nodes: int) -> Successors:
    """The graph of at most so many nodes that remembers the classes of the last few outputs."""
    count = 1
    while count < count * classes <= nodes:
        count *= classes
    return np.arange(count * classes).reshape(count, classes) % count
