"""Common noise matrices, as `noise[x, y]` = p(y | x). An array of levels gives a batch."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._channel import MAX_KERNEL_ENTRIES
from ehjax.channels._gaussian import GaussianNoise
from ehjax.core._checks import (
    at_hand,
    probability,
    probability_rows,
    size_of,
    whole_number,
    within_limit,
)
from ehjax.core._precision import prefer_float64
from ehjax.core._slopes import opened

MAX_ALPHABET = 1024


def alphabet_size(alphabet: int) -> int:
    return whole_number(alphabet, "alphabet", 2, MAX_ALPHABET)


def checked_noise(
    noise: Any, alphabet: int, symbols: str = "input symbols"
) -> Float[Array, "*batch x y"] | GaussianNoise:
    if isinstance(noise, GaussianNoise):
        noise = noise._checked()
        if noise._symbols != alphabet:
            each = "point" if noise.before is None else "row of before"
            raise ValueError(
                f"noise must have one {each} for each of the {alphabet} {symbols}, "
                f"got {noise._symbols}"
            )
        return noise
    matrix = probability_rows(noise, "noise")
    if matrix.ndim < 2 or matrix.shape[-2] != alphabet:
        raise ValueError(
            f"noise must have one row for each of the {alphabet} {symbols}, "
            f"got shape {matrix.shape}"
        )
    return matrix


@prefer_float64
def symmetric_noise(
    crossover: Float[ArrayLike, "*batch"], alphabet: int = 2
) -> Float[Array, "*batch x x"]:
    """With probability `crossover` a symbol becomes one of the others, chosen uniformly."""
    right, wrong, size = _level(crossover, "crossover", alphabet)
    kept = np.eye(size, dtype=right.dtype)
    return jnp.asarray(right * kept + wrong * (1 - kept) / (size - 1))


@prefer_float64
def erasure_noise(
    erasure: Float[ArrayLike, "*batch"], alphabet: int = 2
) -> Float[Array, "*batch x x+1"]:
    """With probability `erasure` a symbol becomes an extra, last output."""
    kept, lost, size = _level(erasure, "erasure", alphabet)
    ends = np.eye(size + 1, dtype=kept.dtype)
    return jnp.asarray(kept * ends[:-1] + lost * ends[-1])


@prefer_float64
def z_noise(miss: Float[ArrayLike, "*batch"], alphabet: int = 2) -> Float[Array, "*batch x x"]:
    """With probability `miss` a non-zero symbol is received as 0; a 0 is never changed."""
    kept, lost, size = _level(miss, "miss", alphabet)
    ends = np.eye(size, dtype=kept.dtype)
    return jnp.where(ends[:, :1] == 1, ends[0], kept * ends + lost * ends[0])


def _level(level: Any, name: str, alphabet: int) -> tuple[Array, Array, int]:
    """1 − level and level, each with two more axes, and the size of the alphabet."""
    size = alphabet_size(alphabet)
    within_limit((*size_of(level), size, size), MAX_KERNEL_ENTRIES, "the noise matrix")
    chance = at_hand(probability(level, name))[..., None, None]
    return at_hand(opened(1 - chance)), at_hand(opened(chance)), size
