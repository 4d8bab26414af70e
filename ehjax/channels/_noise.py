"""Common noise matrices, as `noise[x, y]` = p(y | x)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._checks import probability, whole_number
from ehjax.core._precision import prefer_float64

MAX_ALPHABET = 1024


def alphabet_size(alphabet: int) -> int:
    return whole_number(alphabet, "alphabet", 2, MAX_ALPHABET)


@prefer_float64
def symmetric_noise(crossover: Float[ArrayLike, ""], alphabet: int = 2) -> Float[Array, "x x"]:
    """With probability `crossover` a symbol becomes one of the others, chosen uniformly."""
    error = probability(crossover, "crossover", scalar=True)
    kept = jnp.eye(alphabet_size(alphabet))
    return (1 - error) * kept + error * (1 - kept) / (len(kept) - 1)


@prefer_float64
def erasure_noise(erasure: Float[ArrayLike, ""], alphabet: int = 2) -> Float[Array, "x x+1"]:
    """With probability `erasure` a symbol becomes an extra, last output."""
    lost = probability(erasure, "erasure", scalar=True)
    size = alphabet_size(alphabet)
    return ((1 - lost) * jnp.eye(size, size + 1)).at[:, -1].set(lost)


@prefer_float64
def z_noise(miss: Float[ArrayLike, ""], alphabet: int = 2) -> Float[Array, "x x"]:
    """With probability `miss` a non-zero symbol is received as 0; a 0 is never changed."""
    lost = probability(miss, "miss", scalar=True)
    return ((1 - lost) * jnp.eye(alphabet_size(alphabet))).at[:, 0].add(lost)
