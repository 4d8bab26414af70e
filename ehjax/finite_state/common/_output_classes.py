"""Grouping many outputs into a few classes. Any classes give true bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, Int

from ehjax.core._checks import is_traced
from ehjax.finite_state.common._q_graph import NOT_ZERO, Kernel

_K_MEANS_ROUNDS = 20  # they need not have converged


def output_classes(kernel: Any, count: int) -> Int[Any, " y"]:
    """Group the outputs that say alike things about the state and the input, by k-means."""
    likelihoods = kernel.transpose(2, 0, 1, 3).reshape(kernel.shape[2], -1)
    if count == len(likelihoods):
        return np.arange(count)
    xp, weights, places = jnp if is_traced(kernel) else np, likelihoods.sum(1), np.arange(count)
    roots = xp.sqrt(likelihoods / xp.maximum(weights, NOT_ZERO)[:, None])

    def with_farthest(place: Any, centres: Any) -> Any:
        farthest = roots[(weights * (1 - (roots @ centres.T).max(1))).argmax()]
        return xp.where((places == place)[:, None], farthest, centres)

    def recentred(_: Any, centres: Any) -> Any:
        sums = (((roots @ centres.T).argmax(1) == places[:, None]) * weights) @ roots
        return sums / xp.maximum(xp.linalg.norm(sums, axis=1, keepdims=True), NOT_ZERO)

    centres = np.zeros((count, roots.shape[1]))
    with jax.disable_jit(not is_traced(kernel)):  # known values then stay on the host
        centres = jax.lax.fori_loop(0, count, with_farthest, centres)
        return (roots @ jax.lax.fori_loop(0, _K_MEANS_ROUNDS, recentred, centres).T).argmax(1)


def class_members(classes: Int[Any, " y"], count: int) -> Float[Any, "y class"]:
    """Each output is in exactly one class, whatever the table holds."""
    return 1.0 * (classes[:, None] % count == np.arange(count))


def lost_by_grouping(kernel: Kernel, classes: Int[np.ndarray, " y"]) -> float:
    """The nats that an output tells of its slot and its class does not, under random moves."""
    joint = kernel.transpose(2, 0, 1, 3).reshape(kernel.shape[2], -1) / kernel.sum()

    def equivocation(joint: np.ndarray) -> float:
        return scipy.special.entr(joint).sum() - scipy.special.entr(joint.sum(1)).sum()

    return equivocation(np.eye(classes.max() + 1)[classes].T @ joint) - equivocation(joint)
