"""Sample paths of any channel under a Markov source."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped, UInt32

from ehjax.channels._batching import Channel, check_channel, each_q, grid_shape
from ehjax.channels._source import Source, input_count, probs_per_q
from ehjax.channels._transmitter import MAX_SLOTS
from ehjax.core._checks import known_value, whole_number, within_limit
from ehjax.core._precision import prefer_float64
from ehjax.simulation._models import (
    MAX_BATCH_ENTRIES,
    check_real_model,
    model_and_start,
    refuse_if_start_matters,
)
from ehjax.simulation._real_outputs import through_noise, with_finite_outputs
from ehjax.simulation._sampling import Stream, draw, seeds, uniforms


class Sample(NamedTuple):
    """What happened in each slot."""

    inputs: Int[Array, "*batch slot"]
    outputs: Shaped[Array, "*batch slot"]
    states: Int[Array, "*batch slot"]  # in which the slot began


@prefer_float64
def simulate_channel(
    channel: Channel,
    source: Source,
    slots: int,
    *,
    key: PRNGKeyArray,
    sequences: int | None = None,
) -> Sample:
    """Draw inputs from a source and send them through a channel.

    They start from their stationary distribution, unless the channel has one `start` of its own.
    The outputs have exactly the distribution that `log_likelihood` evaluates.

    Args:
        channel: Any channel. A batch of channels is simulated from the same key, and its shape
            comes first in the result.
        source: The distribution of the channel's inputs, which are its `strategies` if it has any.
        slots: The number of channel uses.
        key: A JAX random key, which fixes the result.
        sequences: How many independent sequences to draw, along an axis before the slots.

    Returns:
        A named tuple of integer arrays with the slot on the last axis: `inputs`, `outputs`, and
        the `states` in which the slots began. With a `GaussianNoise` the outputs are real.

    Raises:
        ValueError: If the source or the channel is reducible. Under `jit` or `vmap` the error
            comes from `equinox.error_if`.
    """
    channel = check_channel(channel)
    source, entries = check_real_model(channel, source)
    slots = whole_number(slots, "slots", 1, MAX_SLOTS)
    count = 1 if sequences is None else whole_number(sequences, "sequences", 1, MAX_SLOTS)
    within_limit((*grid_shape(channel), count, slots), MAX_SLOTS, "the sample")
    within_limit((count, entries), MAX_BATCH_ENTRIES, "one step of this batch")
    fixed = jax.lax.stop_gradient((channel, source))
    sample, total = _sample(*fixed, seeds(key, 1)[0], slots, count)
    if known_value(total) is None:
        message = "the source or the channel is reducible, or has a setting out of range"
        sample = eqx.error_if(sample, jnp.isnan(total).any(), message)
    refuse_if_start_matters(total, source)
    return jax.tree.map(lambda path: path[..., 0, :], sample) if sequences is None else sample


@functools.partial(jax.jit, static_argnums=(3, 4))
@jax.default_matmul_precision("highest")
def _sample(
    channel: Channel, source: Source, seed: UInt32[Array, "2"], slots: int, count: int
) -> tuple[Sample, Float[Array, "*q"]]:
    """The paths, and the total of their starting distribution, which is NaN if there is none."""

    def at(single: Channel, probs: Array) -> tuple[Sample, Array]:
        model, distribution = model_and_start(with_finite_outputs(single), probs)
        states, letters = model.kernel.shape[:2]
        outcomes = jnp.asarray(model.kernel).reshape(states, letters, -1)

        def step(carry: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], Sample]:
            history, state = carry
            noise = uniforms(seed, Stream.VALUE, slot, (2, count))
            sent = draw(probs[history].T, noise[0])
            received, moved = jnp.divmod(draw(outcomes[state, sent].T, noise[1]), states)
            if single._gaussian is not None:
                received = through_noise(single._gaussian, received, seed, slot)
            sample = Sample(sent // (letters // input_count(source)), received, state)
            return ((history * letters + sent) % len(probs), moved), sample

        start = draw(distribution.reshape(-1, 1), uniforms(seed, Stream.START, 0, (count,)))
        sample = jax.lax.scan(step, jnp.divmod(start, states), jnp.arange(slots))[1]
        return jax.tree.map(jnp.transpose, sample), distribution.sum()

    return each_q(at, channel, probs_per_q(source, grid_shape(channel)))
