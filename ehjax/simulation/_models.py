"""From a user's channel and source to one model for each q, with the checks on the way."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import Channel, check_channel, grid_shape, kernel_shape
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._source import MarkovSource, check_source
from ehjax.core._checks import has_known_nan, known_value, within_limit
from ehjax.simulation._hidden_chain import MAX_MIXING_STEPS, build_model, measure_mixing

MAX_STEP_ENTRIES = 2**19
MAX_BATCH_ENTRIES = 2**28

_INSIDE = 1e-6


def step_entries(histories: int, kernel_shape: tuple[int, ...]) -> int:
    """The largest array that one step of one chain needs, refused if past the limit."""
    states, inputs, outputs, _ = kernel_shape
    shape = (max(histories, inputs), states, outputs)
    advice = "; lower the order or use fewer strategies"
    within_limit(shape, MAX_STEP_ENTRIES, "one step (histories × states × outputs)", advice)
    return shape[0] * states * outputs


def check_model(channel: Channel, source: Any) -> tuple[Channel, MarkovSource, int]:
    """Checked copies of a channel and a source that fits it, and the entries that a step needs."""
    channel = check_channel(channel)
    shape = kernel_shape(channel)
    source = check_source(source, shape[1], grid_shape(channel))
    return channel, source, step_entries(source.probs.shape[-2], shape)


def kernel_for_slopes(channel: Channel) -> Float[Array, "s u y s"]:
    """The kernel a hair inside its boundary, where the gradient is taken.

    Where impossible events become possible, both entropies have infinite slopes. These can cancel
    and leave a finite part that depends on the direction, so the step inside must follow it. This
    one follows the two directions that are known here: a change of q, and noise on the outputs.
    """
    if isinstance(channel, EnergyHarvestingChannel):
        q = jnp.where(channel.q == 0, _INSIDE, jnp.where(channel.q == 1, 1 - _INSIDE, channel.q))
        channel = eqx.tree_at(lambda c: c.q, channel, q)
    kernel = channel.kernel
    return kernel + jnp.finfo(kernel.dtype).eps ** 2 * kernel.sum(2, keepdims=True)


def refuse_if_start_matters(values: Float[Array, "..."], probs: Float[Array, "*q h u"]) -> None:
    """Turn a concrete NaN, the mark of a chain that never forgets its start, into its cause."""
    if not has_known_nan(values) or (known_probs := known_value(probs)) is None:
        return
    sources = known_probs.reshape(-1, *probs.shape[-2:])
    culprit = "the channel's state under this source" if _forget(sources).all() else "the source"
    raise ValueError(
        f"{culprit} is reducible: it has several closed classes, so the answer depends on where it "
        f"starts (or it takes over {MAX_MIXING_STEPS:,} slots to forget that)"
    )


@jax.jit
@jax.default_matmul_precision("highest")
def _forget(sources: Float[Array, "n h u"]) -> Bool[Array, " n"]:
    stateless = jnp.ones((1, sources.shape[-1], 1, 1))
    return jax.lax.map(lambda probs: measure_mixing(build_model(probs, stateless)).forgets, sources)
