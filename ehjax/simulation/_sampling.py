"""Random choices for many independent chains at once, the chain on the last axis."""

import enum
import itertools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from ehjax.core._checks import check_key

# Slots whose random numbers are drawn together, and whose terms are summed together.
BLOCK = 16

_UNROLLED = 8


class Stream(enum.IntEnum):
    """Independent random numbers from one seed."""

    START = 0
    BURN_IN = 1
    VALUE = 2
    GRADIENT_START = 3
    GRADIENT = 4
    NOISE = 5


def seeds(key: PRNGKeyArray, count: int) -> UInt32[Array, "count 2"]:
    check_key(key)
    return jax.random.bits(key, (count, 2), jnp.uint32)


def uniforms(
    seed: UInt32[Array, "2"], stream: Stream, block: Int[ArrayLike, ""], shape: tuple[int, ...]
) -> Float[Array, "..."]:
    """Numbers in [0, 1) that depend only on the arguments."""
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + (stream << 28)
    high, low = threefry(seed, jnp.asarray(block).astype(jnp.uint32), index)
    # No more bits than the significand holds, so that nothing rounds up to 1.
    coarse = (high >> 8).astype(jnp.int32).astype(float) / 2**24
    if coarse.dtype == jnp.float32:
        return coarse
    return coarse + (low >> 3).astype(jnp.int32).astype(float) / 2**53


def threefry(
    seed: UInt32[Array, "2"], left: UInt32[Array, "..."], right: UInt32[Array, "..."]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Threefry-2x32, JAX's own generator. On a CPU JAX runs it as a loop, which does not fuse."""
    words = seed[0], seed[1], seed[0] ^ seed[1] ^ 0x1BD11BDA
    left, right = left + words[0], right + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = left ^ ((right << turn) | (right >> (32 - turn)))
        left, right = left + words[group % 3], right + words[(group + 1) % 3] + group
    return left, right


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
