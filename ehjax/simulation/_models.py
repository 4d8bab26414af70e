"""From a user's channel and source to one model for each q, with the checks on the way."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import Channel, check_channel, grid_shape, kernel_shape
from ehjax.channels._channel import refuse_real_output
from ehjax.channels._source import Source, check_source, letter_probs
from ehjax.core._checks import has_known_nan, known_value, within_limit
from ehjax.simulation._hidden_chain import (
    MAX_MIXING_STEPS,
    Model,
    build_model,
    measure_mixing,
    stationary,
)
from ehjax.simulation._real_outputs import with_finite_outputs

MAX_STEP_ENTRIES = 2**19
MAX_BATCH_ENTRIES = 2**28

_INSIDE = 1e-6


def step_entries(source_shape: tuple[int, ...], kernel_shape: tuple[int, ...]) -> int:
    """The largest array that one step of one chain needs, refused if past the limit."""
    states, _, outputs, _ = kernel_shape
    shape = (max(source_shape[-2:]), states, outputs)
    advice = "; lower the order, or use fewer memories or strategies"
    within_limit(shape, MAX_STEP_ENTRIES, "one step (histories × states × outputs)", advice)
    return shape[0] * states * outputs


def check_model(channel: Channel, source: Any) -> tuple[Channel, Source, int]:
    """Checked copies of a channel and a source that fits it, and the entries that a step needs."""
    channel = check_channel(channel)
    if channel._gaussian is not None:
        refuse_real_output()
    return channel, *check_real_model(channel, source)


def check_real_model(channel: Channel, source: Any) -> tuple[Source, int]:
    """The same for a checked channel whose output may be a real number."""
    shape = kernel_shape(with_finite_outputs(channel))
    source = check_source(source, shape[1], grid_shape(channel))
    return source, step_entries(letter_probs(source).shape, shape)


def model_and_start(
    channel: Channel, probs: Float[Array, "h u"]
) -> tuple[Model, Float[Array, "h s"]]:
    """For a single channel. A known first state is used, and whatever is unknown is stationary."""
    first = channel._first_states
    if first is None or len(first) != 1:
        model = build_model(probs, channel._driven_kernel)
        return model, stationary(model, measure_mixing(model))
    # The states out of reach stay as they are, for the gradient of a parameter that opens them.
    model, source = build_model(probs, channel._with(start=None)._driven_kernel), _alone(probs)
    return model, stationary(source, measure_mixing(source)) * jax.nn.one_hot(
        first[0], model.shape[1]
    )


def _alone(probs: Float[Array, "h u"]) -> Model:
    return build_model(probs, jnp.ones((1, probs.shape[-1], 1, 1)))


def kernel_for_gradients(channel: Channel) -> Float[Array, "s u y s"]:
    """The kernel a hair inside its boundary, where the gradient is taken.

    Where impossible events become possible, both entropies have infinite gradients. These can
    cancel and leave a finite part that depends on the direction, so the step inside must follow it.
    This one follows the two directions that are known here: a change of q, and noise on the
    outputs.
    """
    kernel = channel._inside_edges(_INSIDE)._driven_kernel
    return kernel + jnp.finfo(kernel.dtype).eps ** 2 * kernel.sum(2, keepdims=True)


def refuse_if_start_matters(values: Float[Array, "..."], source: Source) -> None:
    """Turn a concrete NaN, the mark of a chain that never forgets its start, into its cause."""
    if not has_known_nan(values) or (probs := known_value(letter_probs(source))) is None:
        return
    sources = probs.reshape(-1, *probs.shape[-2:])
    culprit = "the channel's state under this source" if _forget(sources).all() else "the source"
    raise ValueError(
        f"{culprit} is reducible: it has several closed classes, so the answer depends on where it "
        f"starts (or it takes over {MAX_MIXING_STEPS:,} slots to forget that). A kernel or a "
        "constraint can be given its first state as start="
    )


@jax.jit
@jax.default_matmul_precision("highest")
def _forget(sources: Float[Array, "n h u"]) -> Bool[Array, " n"]:
    return jax.lax.map(lambda probs: measure_mixing(_alone(probs)).forgets, sources)
