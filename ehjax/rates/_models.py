"""From a user's channel and source to one model for each q, with the checks on the way."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import Channel, check_channel
from ehjax.channels._finite_state import FiniteStateChannel
from ehjax.channels._source import MarkovSource
from ehjax.core._checks import known_value, within_limit
from ehjax.rates._hidden_chain import MAX_MIXING_STEPS, build_model, measure_mixing

MAX_STEP_ENTRIES = 2**19

_INSIDE = 1e-6

Out = TypeVar("Out")


def grid_shape(channel: Channel) -> tuple[int, ...]:
    return () if isinstance(channel, FiniteStateChannel) else channel.q.shape


def kernel_shape(channel: Channel) -> tuple[int, ...]:
    """(states, inputs, outputs, states), without building the kernel."""
    check_channel(channel)
    return jax.eval_shape(lambda channel: channel.kernel, channel).shape[-4:]


def step_entries(histories: int, kernel_shape: tuple[int, ...]) -> int:
    """The largest array that one step of one chain needs, refused if past the limit."""
    states, inputs, outputs, _ = kernel_shape
    shape = (max(histories, inputs), states, outputs)
    advice = "; lower the order or use fewer strategies"
    within_limit(shape, MAX_STEP_ENTRIES, "one step (histories × states × outputs)", advice)
    return shape[0] * states * outputs


def check_model(channel: Channel, source: Any) -> int:
    """Refuse a source that does not fit the channel; give the entries that one step needs."""
    shape = kernel_shape(channel)
    if not isinstance(source, MarkovSource):
        raise ValueError(
            f"expected a MarkovSource, got {type(source).__name__}; write MarkovSource(probs)"
        )
    *grid, histories, inputs = source.probs.shape
    if inputs != shape[1]:
        raise ValueError(f"the source has {inputs} inputs, but the channel takes {shape[1]}")
    if grid and tuple(grid) != grid_shape(channel):
        raise ValueError(f"sources for a grid of shape {tuple(grid)} need a q of the same shape")
    return step_entries(histories, shape)


def each_q(function: Callable[..., Out], channel: Channel, *per_q: Array) -> Out:
    """Call `function(channel at one q, *per_q)` at each q; every leaf gains the shape of q.

    The values of q take turns. The chains already fill the processor, and side by side every q
    would wait for the one that mixes most slowly.
    """
    grid = grid_shape(channel)
    if isinstance(channel, FiniteStateChannel) or not grid:
        return function(channel, *per_q)

    def at(row: list[Array]) -> Out:
        return function(eqx.tree_at(lambda c: c.q, channel, row[0]), *row[1:])

    rows = [array.reshape(-1, *array.shape[len(grid) :]) for array in (channel.q, *per_q)]
    return jax.tree.map(lambda leaf: leaf.reshape(grid + leaf.shape[1:]), jax.lax.map(at, rows))


def kernel_for_slopes(channel: Channel) -> Float[Array, "s u y s"]:
    """The kernel a hair inside its boundary, where the gradient is taken.

    Where impossible events become possible, both entropies have infinite slopes. These can cancel
    and leave a finite part that depends on the direction, so the step inside must follow it. This
    one follows the two directions that are known here: a change of q, and noise on the outputs.
    """
    if not isinstance(channel, FiniteStateChannel):
        q = jnp.where(channel.q == 0, _INSIDE, jnp.where(channel.q == 1, 1 - _INSIDE, channel.q))
        channel = eqx.tree_at(lambda c: c.q, channel, q)
    kernel = channel.kernel
    return kernel + jnp.finfo(kernel.dtype).eps ** 2 * kernel.sum(2, keepdims=True)


def probs_per_q(channel: Channel, source: MarkovSource) -> Float[Array, "*q h u"]:
    return jnp.broadcast_to(source.probs, grid_shape(channel) + source.probs.shape[-2:])


def refuse_if_start_matters(values: Float[Array, "..."], probs: Float[Array, "*q h u"]) -> None:
    """Turn a concrete NaN, the mark of a chain that never forgets its start, into its cause."""
    known, known_probs = known_value(values), known_value(probs)
    if known is None or known_probs is None or not np.isnan(known).any():
        return
    sources = known_probs.reshape(-1, *probs.shape[-2:])
    culprit = "the channel's state under this source" if _forget(sources).all() else "the source"
    raise ValueError(
        f"{culprit} is reducible: it has several closed classes, so the answer depends on where it "
        f"starts (or it takes over {MAX_MIXING_STEPS:,} slots to forget that)"
    )


@jax.jit
def _forget(sources: Float[Array, "n h u"]) -> Bool[Array, " n"]:
    stateless = jnp.ones((1, sources.shape[-1], 1, 1))
    return jax.lax.map(lambda probs: measure_mixing(build_model(probs, stateless)).forgets, sources)
