"""The probability of given outputs, by the forward recursion."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from ehjax.channels._batching import Channel, check_channel, each_q, grid_shape, kernel_shape
from ehjax.channels._source import Source, probs_per_q
from ehjax.core._checks import has_known_nan, within_limit
from ehjax.core._entropy import LN2, safe_log
from ehjax.core._precision import prefer_float64
from ehjax.simulation._hidden_chain import (
    DENSE_STATES,
    Model,
    push_by_output,
)
from ehjax.simulation._models import (
    MAX_BATCH_ENTRIES,
    check_real_model,
    model_and_start,
    refuse_if_start_matters,
)
from ehjax.simulation._outputs import as_lengths, as_symbols, is_stranger, refuse_strangers
from ehjax.simulation._real_outputs import log_density, with_finite_outputs
from ehjax.simulation._sampling import pick

# The table of block products should stay in the processor's cache.
_TABLE_ENTRIES = 2**18
_LONGEST_BLOCK = 16
# Up to so many joint states a row is too short for the vector lanes, so the sequences fill them.
_FEW_STATES = 3
# A step then costs little more than its look-up, so the table should stay in a nearer cache.
_FEW_STATES_TABLE_ENTRIES = 2**14


@prefer_float64
def log_likelihood(
    channel: Channel,
    source: Source,
    outputs: Shaped[ArrayLike, "*batch n"] | list,
    lengths: Int[ArrayLike, "*batch"] | list | None = None,
) -> Float[Array, "..."]:
    """log₂ p(y₁ … yₙ), in bits. It is differentiable in the source and in the channel.

    They start from their stationary distribution, unless the channel has one `start` of its own.
    With a `GaussianNoise` the outputs are real or complex numbers, and p is their density.

    Args:
        channel: Any channel. The shape of a batch of channels comes first in the result.
        source: The process of the channel's inputs.
        outputs: Output symbols along the last axis. Leading axes hold separate sequences, so a
            column of shape (n, 1) is n sequences of one output each, and draws a warning.
        lengths: For sequences of unequal length, how many outputs of each row count. The rest
            of the row is padding, and may hold anything.

    Returns:
        One number for each sequence, which is −∞ if the sequence is impossible.

    Raises:
        ValueError: If a symbol is not one of the channel's outputs, or the source or the channel is
            reducible. Under `jit` or `vmap` the result is then NaN.
    """
    channel = check_channel(channel)
    source, entries = check_real_model(channel, source)
    is_complex = channel._gaussian is not None and channel._gaussian._is_complex
    symbols = as_symbols(outputs, warn_of_column=lengths is None, or_complex=is_complex)
    within_limit((*symbols.shape[:-1], entries), MAX_BATCH_ENTRIES, "one step of this batch")
    counted = None if lengths is None else as_lengths(lengths, symbols.shape)
    bits = _over_grid(channel, source, symbols, counted)
    # Only a NaN makes it worth reading the outputs a second time.
    if has_known_nan(bits):
        refuse_strangers(symbols, counted, _output_count(channel))
        refuse_if_start_matters(bits, source)
    return bits


@jax.jit
@jax.default_matmul_precision("highest")
def _over_grid(
    channel: Channel, source: Source, outputs: Array, lengths: Array | None
) -> Float[Array, "..."]:
    longest = outputs.shape[-1]
    sequences = outputs.reshape(-1, longest)
    if sequences.dtype.itemsize < 4 and channel._gaussian is None:
        sequences = sequences.astype(jnp.int32)
    invalid = False
    if lengths is not None:
        invalid = is_stranger(lengths.ravel(), longest + 1)
        lengths = lengths.ravel().astype(jnp.int32)
        sequences = jnp.where(jnp.arange(longest) < lengths[:, None], sequences, 0)
    invalid |= is_stranger(sequences, _output_count(channel)).any(1)

    def at(single: Channel, probs: Array) -> Array:
        model, first = model_and_start(with_finite_outputs(single), probs)
        if single._gaussian is None:
            nats = _log_probability(model, first, sequences.astype(jnp.int32), lengths)
        else:
            nats = log_density(model, first, single._gaussian, sequences, lengths)
        return jnp.where(invalid, jnp.nan, nats / LN2).reshape(outputs.shape[:-1])

    return each_q(at, channel, probs_per_q(source, grid_shape(channel)))


def _output_count(channel: Channel) -> int | None:
    return kernel_shape(channel)[2] if channel._gaussian is None else None


def _log_probability(
    model: Model,
    first: Float[Array, "h s"],
    sequences: Int[Array, "b n"],
    lengths: Int[Array, " b"] | None,
) -> Float[Array, " b"]:
    start = jnp.broadcast_to(first.ravel(), (len(sequences), first.size))

    def by_symbols() -> Array:
        return _step_by_symbols(model, start, sequences, lengths)

    block = _block_length(model, *sequences.shape)
    if model.dense is None or block == 1:
        return by_symbols()
    table, in_range = _block_products(model.dense.swapaxes(0, 1), block)
    whole = sequences.shape[1] // block * block

    def by_blocks() -> Array:
        codes = _codes(sequences[:, :whole], model, block)
        if lengths is not None:
            blocks, left_over = jnp.divmod(lengths, block)
            beliefs, nats = _step_by_blocks(table, start, codes, blocks)
            places = blocks[:, None] * block + jnp.arange(block - 1)
            tails = jnp.take_along_axis(sequences, places, 1, mode="clip")
            return nats + _step_by_symbols(model, beliefs, tails, left_over)
        beliefs, nats = _step_by_blocks(table, start, codes, None)
        if whole == sequences.shape[1]:
            return nats
        return nats + _step_by_symbols(model, beliefs, sequences[:, whole:], None)

    return jax.lax.cond(in_range, by_blocks, by_symbols)


def _block_length(model: Model, batch: int, length: int) -> int:
    """The longest block whose table is small, and cheaper to build than it is to use."""
    size, outputs = math.prod(model.shape), model.kernel.shape[2]
    if size > DENSE_STATES:
        return 1
    entries = _FEW_STATES_TABLE_ENTRIES if size <= _FEW_STATES else _TABLE_ENTRIES
    worthwhile = (
        block
        for block in range(1, min(length, _LONGEST_BLOCK) + 1)
        if outputs**block <= min(entries / size**2, batch * length / (4 * block * size))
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
    return ((table == 0) | (table >= math.sqrt(jnp.finfo(table.dtype).tiny))).all()


def _codes(sequences: Int[Array, "b n"], model: Model, block: int) -> Int[Array, "b blocks"]:
    digits = sequences.reshape(len(sequences), -1, block)
    codes = digits[..., 0]
    for place in range(1, block):
        codes = codes * model.kernel.shape[2] + digits[..., place]
    return codes


def _step_by_blocks(
    table: Float[Array, "code x x"],
    beliefs: Float[Array, "b x"],
    codes: Int[Array, "b blocks"],
    lengths: Int[Array, " b"] | None,
) -> tuple[Float[Array, "b x"], Float[Array, " b"]]:
    size = beliefs.shape[1]
    if size <= _FEW_STATES:

        def multiply_across(beliefs: Array, code: Array) -> Array:
            matrices = jnp.take(table, code, 0, mode="clip")
            terms = (beliefs[x] * matrices[:, x].T for x in range(size))
            return sum(terms, jnp.zeros_like(beliefs))

        last, nats = _recursion(multiply_across, beliefs.T, codes, lengths, axis=0)
        return last.T, nats

    rows = table.reshape(-1, size)

    def multiply(beliefs: Array, code: Array) -> Array:
        # Row by row, XLA reads the table in place; an einsum would first copy every matrix out.
        terms = (
            beliefs[:, x, None] * jnp.take(rows, code * size + x, 0, mode="clip")
            for x in range(size)
        )
        return sum(terms, jnp.zeros_like(beliefs))

    return _recursion(multiply, beliefs, codes, lengths)


def _step_by_symbols(
    model: Model,
    beliefs: Float[Array, "b x"],
    sequences: Int[Array, "b n"],
    lengths: Int[Array, " b"] | None,
) -> Float[Array, " b"]:
    def multiply(beliefs: Array, symbol: Array) -> Array:
        branches = push_by_output(model, beliefs.T.reshape(*model.shape, -1))
        return pick(branches, symbol).reshape(-1, len(beliefs)).T

    return _recursion(multiply, beliefs, sequences, lengths)[1]


def _recursion(
    multiply: Callable[[Array, Array], Array],
    beliefs: Float[Array, "_ _"],
    symbols: Int[Array, "b n"],
    lengths: Int[Array, " b"] | None,
    axis: int = 1,
) -> tuple[Float[Array, "_ _"], Float[Array, " b"]]:
    """The last beliefs and the log-probability, each sequence stopping at its length.

    The beliefs have their states along `axis`, and their sequences along the other.
    """
    counts = None if lengths is None else jnp.arange(symbols.shape[1])[:, None] < lengths

    def step(beliefs: Array, slot: tuple[Array, Array | None]) -> tuple[Array, Array]:
        symbol, counted = slot
        joint = multiply(beliefs, symbol)
        if counted is not None:
            joint = jnp.where(jnp.expand_dims(counted, axis), joint, beliefs)
        chance = sum(joint[1:], joint[0]) if axis == 0 else joint.sum(1)
        return joint / jnp.expand_dims(jnp.where(chance == 0, 1, chance), axis), chance

    beliefs, chances = jax.lax.scan(step, beliefs, (symbols.T, counts))
    if counts is not None:
        # Exactly 1, where a sum of beliefs is 1 only to rounding; a NaN stays.
        chances = jnp.where(counts | jnp.isnan(chances), chances, 1)
    return beliefs, jnp.where(chances == 0, -jnp.inf, safe_log(chances)).sum(0)
