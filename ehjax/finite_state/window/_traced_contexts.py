"""What a test law remembers of the outputs, for a traced channel. Any choice gives true bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.finite_state.common._layered_graph import NOT_ZERO

_K_MEANS_ROUNDS = 20  # they need not have converged


def last_outputs(classes: int, nodes: int) -> Int[np.ndarray, "n class"]:
    """The graph of at most so many nodes that remembers the classes of the last few outputs."""
    count = 1
    while count < count * classes <= nodes:
        count *= classes
    return np.arange(count * classes).reshape(count, classes) % count


def output_classes(kernel: Float[Array, "s u y s"], count: int) -> Int[Array, " y"]:
    """As in `common._output_classes`: k-means on what outputs say of the state and the input."""
    likelihoods = kernel.transpose(2, 0, 1, 3).reshape(kernel.shape[2], -1)
    if count == len(likelihoods):
        return jnp.arange(count)
    weights = likelihoods.sum(1)
    roots = jnp.sqrt(likelihoods / jnp.maximum(weights, NOT_ZERO)[:, None])

    def with_farthest(place: Array, centres: Array) -> Array:
        return centres.at[place].set(roots[(weights * (1 - (roots @ centres.T).max(1))).argmax()])

    def recentred(_: Array, centres: Array) -> Array:
        sums = (jax.nn.one_hot((roots @ centres.T).argmax(1), count).T * weights) @ roots
        return sums / jnp.maximum(jnp.linalg.norm(sums, axis=1, keepdims=True), NOT_ZERO)

    centres = jax.lax.fori_loop(0, count, with_farthest, jnp.zeros((count, roots.shape[1])))
    return (roots @ jax.lax.fori_loop(0, _K_MEANS_ROUNDS, recentred, centres).T).argmax(1)
