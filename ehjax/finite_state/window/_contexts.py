"""What a test law remembers of the outputs before its window: the node of a graph."""

import numpy as np
from jaxtyping import Float, Int

from ehjax.finite_state.common._layered_graph import Kernel, outline
from ehjax.finite_state.dual._judge import DualProof
from ehjax.finite_state.dual._search import DualSizes, search_dual

# A small dual search leaves several nodes to each layer, hardly settles, since its test law is not
# used, and starts with a cautious step, since no earlier search has found a stable one.
_NODES_PER_LAYER, _ROUNDS, _SETTLING, _STEP = 5, 12, 3, 0.5

Successors = Int[np.ndarray, "n class"]


def small_dual(kernel: Kernel, nodes: int, beliefs: int) -> DualProof:
    """A quick dual bound, for the graph and the beliefs that its search learns."""
    shape = outline(kernel, nodes // _NODES_PER_LAYER)._replace(
        state_phase=np.zeros(len(kernel), int)
    )
    sizes = DualSizes(nodes, max(beliefs, len(kernel)), _ROUNDS, _SETTLING)
    return search_dual(kernel, shape, sizes, _STEP, lambda _: None)[1]


def first_contexts(
    coarse: Kernel, outputs: int, nodes: int, beliefs: int
) -> tuple[Successors, Float[np.ndarray, "y n"]]:
    """A graph for this kernel over classes, and the logits of a uniform test law on it."""
    successors = np.asarray(small_dual(coarse, nodes, beliefs).successors)
    return successors, np.full((outputs, len(successors)), -np.log(outputs))


def lengthened(
    logits: Float[np.ndarray, "y context"], successors: Successors, slots: int
) -> Float[np.ndarray, "y longer"]:
    """The same test law, for a window that begins this many slots earlier."""
    for _ in range(slots):
        by_node = logits.reshape(len(logits), -1, len(successors))
        logits = by_node[..., successors.T].reshape(len(logits), -1)
    return logits
