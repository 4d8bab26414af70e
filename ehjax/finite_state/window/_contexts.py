"""What a test law remembers: classes of the outputs in a window, and a graph of older ones."""

import numpy as np
from jaxtyping import Float, Int

from ehjax.finite_state.common._layered_graph import NOT_ZERO, Kernel, outline
from ehjax.finite_state.dual._judge import DualProof
from ehjax.finite_state.dual._search import DualSizes, search_dual

_K_MEANS_ROUNDS = 20  # any classes give a true bound, so they need not have converged
# A small dual search leaves several nodes to each layer, hardly settles, since its test law is not
# used, and starts with a cautious step, since no earlier search has found a stable one.
_NODES_PER_LAYER, _ROUNDS, _SETTLING, _STEP = 5, 12, 3, 0.5

Successors = Int[np.ndarray, "n class"]


def output_classes(kernel: Kernel, count: int) -> Int[np.ndarray, " y"]:
    """Group the outputs that say alike things about the state and the input, by k-means."""
    likelihoods = kernel.transpose(2, 0, 1, 3).reshape(kernel.shape[2], -1)
    if count == len(likelihoods):
        return np.arange(count)
    weights = likelihoods.sum(1)
    roots = np.sqrt(likelihoods / np.maximum(weights, NOT_ZERO)[:, None])
    centres = roots[[weights.argmax()]]
    while len(centres) < count:
        farthest = (weights * (1 - (roots @ centres.T).max(1))).argmax()
        centres = np.vstack([centres, roots[farthest]])
    for _ in range(_K_MEANS_ROUNDS):
        sums = (np.eye(count)[(roots @ centres.T).argmax(1)].T * weights) @ roots
        centres = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), NOT_ZERO)
    return (roots @ centres.T).argmax(1)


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
