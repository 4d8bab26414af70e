"""Random choices for many independent chains at once, the chain on the last axis."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

# Slots whose random numbers are drawn together, and whose terms are summed together.
BLOCK = 16

_UNROLLED = 8


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (shape == (2,) and dtype == jnp.uint32)):
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0), got {key!r:.60}")


def block_of_uniforms(
    key: PRNGKeyArray, block: Int[Array, ""], per_slot: int, chains: int
) -> Float[Array, "slot per_slot c"]:
    return jax.random.uniform(jax.random.fold_in(key, block), (BLOCK, per_slot, chains))


def draw(weights: Float[Array, "k c"], uniform: Float[Array, " c"]) -> Int[Array, " c"]:
    """An index in proportion to `weights`, and never one of weight 0."""
    if len(weights) <= _UNROLLED:
        *partial, total = itertools.accumulate(weights)
        return sum((end <= uniform * total for end in partial), jnp.zeros(uniform.shape, int))
    # A cumulative sum is taken as a tree, so rounding can make it rise across a weight of 0.
    ends = jnp.where(weights > 0, jnp.cumsum(weights, 0), 0)
    indices = jnp.arange(len(weights))[:, None]
    return jnp.where(ends > uniform * ends.max(0), indices, len(weights) - 1).min(0)


def pick(options: Float[Array, "k *rest c"], index: Int[Array, " c"]) -> Float[Array, "*rest c"]:
    """`options[index]`, with each chain's own index."""
    if len(options) <= 2:
        return jnp.where(index == 0, options[0], options[-1])
    index = index.reshape((1,) * (options.ndim - 1) + (-1,))
    return jnp.take_along_axis(options, index, 0, mode="clip")[0]


def one_hot(index: Int[Array, " c"], size: int) -> Float[Array, "size c"]:
    return jax.nn.one_hot(index, size, axis=0)
