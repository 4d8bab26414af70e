"""The probability of given outputs, by the forward recursion."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._batching import Channel, each_q, grid_shape, kernel_shape
from ehjax.channels._source import MarkovSource, probs_per_q
from ehjax.core._checks import float_array, has_known_nan, known_value, within_limit
from ehjax.core._entropy import LN2, safe_log
from ehjax.core._precision import prefer_float64
from ehjax.simulation._hidden_chain import (
    DENSE_STATES,
    Model,
    build_model,
    measure_mixing,
    push_by_output,
    stationary,
)
from ehjax.simulation._models import check_model, refuse_if_start_matters
from ehjax.simulation._sampling import pick

MAX_BATCH_ENTRIES = 2**28

# The table of block products should stay in the processor's cache.
_TABLE_ENTRIES = 2**18
_LONGEST_BLOCK = 16


@prefer_float64
def log_likelihood(
    channel: Channel, source: MarkovSource, outputs: Int[ArrayLike, "*batch n"] | list
) -> Float[Array, "..."]:
    """log₂ p(y₁ … yₙ), in bits, when the source and the channel start from their stationary law.

    Differentiable in the source and in the channel.

    Args:
        channel: Any channel. With an array q, the shape of q comes first in the result.
        source: The law of the channel's inputs.
        outputs: Output symbols along the last axis. Leading axes hold separate sequences.

    Returns:
        One number for each sequence, which is −∞ if the sequence is impossible.

    Raises:
        ValueError: If a symbol is not one of the channel's outputs, or the source or the channel is
            reducible. Under `jit` or `vmap` the result is then NaN.
    """
    entries = check_model(channel, source)
    symbols = _as_symbols(outputs)
    within_limit((*symbols.shape[:-1], entries), MAX_BATCH_ENTRIES, "one step of this batch")
    bits = _over_grid(channel, source, symbols)
    # Only a NaN makes it worth reading the outputs a second time.
    if has_known_nan(bits):
        _refuse_strangers(known_value(symbols), kernel_shape(channel)[2])
        refuse_if_start_matters(bits, source.probs)
    return bits


def _as_symbols(outputs: Any) -> Array:
    is_array = isinstance(outputs, jax.Array | np.ndarray) and outputs.dtype.kind in "biuf"
    symbols = outputs if is_array else float_array(outputs, "outputs")
    if symbols.ndim == 0 or symbols.size == 0:
        raise ValueError(f"outputs must be a sequence of symbols, got shape {symbols.shape}")
    return symbols  # pyright: ignore[reportReturnType]


def _is_stranger(symbols: Any, count: int) -> Any:
    return ~((symbols >= 0) & (symbols < count) & (symbols == symbols.round()))


def _refuse_strangers(symbols: np.ndarray | None, count: int) -> None:
    if symbols is not None and (strangers := _is_stranger(symbols * 1, count)).any():
        raise ValueError(
            f"outputs must be whole numbers from 0 to {count - 1}, got {symbols[strangers][0]:g}"
        )


@jax.jit
@jax.default_matmul_precision("highest")
def _over_grid(channel: Channel, source: MarkovSource, outputs: Array) -> Float[Array, "..."]:
    sequences = outputs.reshape(-1, outputs.shape[-1])
    if sequences.dtype.itemsize < 4:
        sequences = sequences.astype(jnp.int32)

    def at(single: Channel, probs: Array) -> Array:
        kernel = single.kernel
        nats = _log_probability(build_model(probs, kernel), sequences.astype(jnp.int32))
        invalid = _is_stranger(sequences, kernel.shape[2]).any(1)
        return jnp.where(invalid, jnp.nan, nats / LN2).reshape(outputs.shape[:-1])

    return each_q(at, channel, probs_per_q(source, grid_shape(channel)))


def _log_probability(model: Model, sequences: Int[Array, "b n"]) -> Float[Array, " b"]:
    law = stationary(model, measure_mixing(model))
    start = jnp.broadcast_to(law.ravel(), (len(sequences), law.size))

    def by_symbols() -> Array:
        return _step_by_symbols(model, start, sequences)

    block = _block_length(model, *sequences.shape)
    if model.dense is None or block == 1:
        return by_symbols()
    table, in_range = _block_products(model.dense.swapaxes(0, 1), block)
    whole = sequences.shape[1] // block * block

    def by_blocks() -> Array:
        beliefs, nats = _step_by_blocks(table, start, _codes(sequences[:, :whole], model, block))
        if whole == sequences.shape[1]:
            return nats
        return nats + _step_by_symbols(model, beliefs, sequences[:, whole:])

    return jax.lax.cond(in_range, by_blocks, by_symbols)


def _block_length(model: Model, batch: int, length: int) -> int:
    """The longest block whose table is small, and cheaper to build than it is to use."""
    size, outputs = math.prod(model.shape), model.kernel.shape[2]
    if size > DENSE_STATES:
        return 1
    worthwhile = (
        block
        for block in range(1, min(length, _LONGEST_BLOCK) + 1)
        if outputs**block <= min(_TABLE_ENTRIES / size**2, batch * length / (4 * block * size))
    )
    return max(worthwhile, default=1)


def _block_products(
    matrices: Float[Array, "y x x"], block: int
) -> tuple[Float[Array, "code x x"], Bool[Array, ""]]:
    """The product for every string of `block` outputs, and whether none can have underflowed."""
    table, in_range = matrices, jnp.asarray(True)
    if block > 1:
        half, in_range = _block_products(matrices, block // 2)
        table = _concatenations(half, half)
        if block % 2:
            in_range &= _far_from_underflow(table)
            table = _concatenations(table, matrices)
    return table, in_range & _far_from_underflow(table)


def _concatenations(first: Array, second: Array) -> Array:
    return jnp.einsum("aij,bjk->abik", first, second).reshape(-1, *first.shape[1:])


def _far_from_underflow(table: Array) -> Bool[Array, ""]:
    return jnp.where(table == 0, 1, table).min() >= math.sqrt(jnp.finfo(table.dtype).tiny)


def _codes(sequences: Int[Array, "b n"], model: Model, block: int) -> Int[Array, "b blocks"]:
    digits = sequences.reshape(len(sequences), -1, block)
    codes = digits[..., 0]
    for place in range(1, block):
        codes = codes * model.kernel.shape[2] + digits[..., place]
    return codes


def _step_by_blocks(
    table: Float[Array, "code x x"], beliefs: Float[Array, "b x"], codes: Int[Array, "b blocks"]
) -> tuple[Float[Array, "b x"], Float[Array, " b"]]:
    size = beliefs.shape[1]
    rows = table.reshape(-1, size)

    def multiply(beliefs: Array, code: Array) -> Array:
        # Row by row, XLA reads the table in place; an einsum would first copy every matrix out.
        terms = (
            beliefs[:, x, None] * jnp.take(rows, code * size + x, 0, mode="clip")
            for x in range(size)
        )
        return sum(terms, jnp.zeros_like(beliefs))

    return _recursion(multiply, beliefs, codes)


def _step_by_symbols(
    model: Model, beliefs: Float[Array, "b x"], sequences: Int[Array, "b n"]
) -> Float[Array, " b"]:
    def multiply(beliefs: Array, symbol: Array) -> Array:
        branches = push_by_output(model, beliefs.T.reshape(*model.shape, -1))
        return pick(branches, symbol).reshape(-1, len(beliefs)).T

    return _recursion(multiply, beliefs, sequences)[1]


def _recursion(
    multiply: Callable[[Array, Array], Array],
    beliefs: Float[Array, "b x"],
    symbols: Int[Array, "b n"],
) -> tuple[Float[Array, "b x"], Float[Array, " b"]]:
    def step(beliefs: Array, symbol: Array) -> tuple[Array, Array]:
        joint = multiply(beliefs, symbol)
        chance = joint.sum(1)
        return joint / jnp.where(chance == 0, 1, chance)[:, None], chance

    beliefs, chances = jax.lax.scan(step, beliefs, symbols.T)
    return beliefs, jnp.where(chances == 0, -jnp.inf, safe_log(chances)).sum(0)
