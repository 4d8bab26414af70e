"""Grouping many outputs into a few classes. Any classes give true bounds."""

import numpy as np
import scipy
from jaxtyping import Int

from ehjax.finite_state.common._layered_graph import NOT_ZERO, Kernel

_K_MEANS_ROUNDS = 20  # they need not have converged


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


def lost_by_grouping(kernel: Kernel, classes: Int[np.ndarray, " y"]) -> float:
    """The nats that an output tells of its slot and its class does not, under random moves."""
    joint = kernel.transpose(2, 0, 1, 3).reshape(kernel.shape[2], -1) / kernel.sum()

    def equivocation(joint: np.ndarray) -> float:
        return scipy.special.entr(joint).sum() - scipy.special.entr(joint.sum(1)).sum()

    return equivocation(np.eye(classes.max() + 1)[classes].T @ joint) - equivocation(joint)
