"""A finite-state encoder in front of a channel, as one channel from the encoder's letters.

In each slot the encoder takes a letter u. From its memory m and the state s it draws the symbol x
and then its next memory m′. The pair (m, s) is the state of the new channel, whose kernel is

    p(y, m′, s′ | u, m, s) = Σ over x of  send(x | u, m, s) update(m′ | u, m, s, x) p(y, s′ | x, s).

The transmitter can run the encoder, so each rate of the new channel is achievable on the old.
"""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._batching import check_channel
from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel
from ehjax.channels._finite_state import FiniteStateChannel, Labels, unchecked_channel
from ehjax.channels._noisy import NoisyChannel, before_the_noise, common_batch, product
from ehjax.core._checks import (
    float_array,
    is_traced,
    known_value,
    probability_rows,
    size_of,
    within_limit,
)

_ROUNDING = 1e-6  # tables this close count as equal, even in float32


def with_encoder(
    channel: Channel,
    send: Float[ArrayLike, "*batch u m s x"] | list,
    update: Float[ArrayLike, "*batch u m s x m"] | list,
) -> FiniteStateChannel | NoisyChannel:
    """The channel that letters u see through an encoder, which has a memory and reads the state.

    Its state is memory × (states of `channel`) + state, and the memory starts at 0. Every rate of
    it is achievable on `channel`, but its upper bounds hold only for this encoder. The tables may
    have batch axes in front, and results are differentiable in them and in the channel.

    Args:
        channel: Any channel without a budget. The tables must be the same for states that its
            transmitter cannot tell apart. A `GaussianNoise` stays on its outputs.
        send: `send[u, m, s, x]`, the probability of symbol x for letter u, memory m and state s.
            It must be 0 where x is not feasible: use `softmax(logits, where=channel.feasible)`.
        update: `update[u, m, s, x, m_next]`, the probability of the next memory. Entries for
            symbols that are not feasible are not read.

    Raises:
        ValueError: If the transmitter cannot run these tables. Under `jit` or `vmap` the kernel is
            then NaN.
    """
    checked = check_channel(channel)
    if (noise := checked._gaussian) is not None:
        clean: Any = with_encoder(before_the_noise(checked), send, update)
        return NoisyChannel(clean, noise, checked._seen_count)
    moves = _moves(checked, send, update)
    kernel = product("...umsxn,...sxyt->...msuynt", moves, checked.input_kernel)
    *grid, memories, states, letters, outputs, _, _ = kernel.shape
    labels = Labels(
        tuple(itertools.product(range(memories), getattr(checked, "states", range(states)))),
        tuple(range(letters)),
        tuple(getattr(checked, "outputs", range(outputs))),
    )
    first = checked._first_states or (list(range(states)) if memories > 1 else None)
    kernel = kernel.reshape(*grid, memories * states, letters, outputs, -1)
    return unchecked_channel(kernel, first, labels)


def _moves(channel: Channel, send: Any, update: Any) -> Float[Array, "*batch u m s x m"]:
    """p(x, m′ | u, m, s), checked to be within the transmitter's power."""
    for name, table in ("send", send), ("update", update):
        within_limit(size_of(table), MAX_KERNEL_ENTRIES, name)
    send, update = float_array(send, "send"), float_array(update, "update")
    feasible, outputs = channel.feasible, channel._symbol_shape[2]
    fits = send.ndim >= 4 and send.shape[-2:] == feasible.shape
    if not fits or update.shape[-5:] != (*send.shape[-4:], send.shape[-3]):
        raise ValueError(
            f"send must have the shape (letters, memories) + {feasible.shape} on this channel, and "
            f"update one more axis for the next memory; got {send.shape} and {update.shape}"
        )
    grid = common_batch(channel=channel._grid, send=send.shape[:-4], update=update.shape[:-5])
    letters, memories = send.shape[-4:-2]
    size = *grid, (memories * len(feasible)) ** 2, letters, outputs
    within_limit(size, MAX_KERNEL_ENTRIES, "the kernel with the encoder")
    xp: Any = jnp if is_traced(update) else np
    update = xp.where(feasible[..., None], update, 1 / update.shape[-1])
    moves = probability_rows(send, "send")[..., None] * probability_rows(update, "update")
    as_observed = moves[..., channel._observed, :, :]
    faults = {
        "send gives probability to a symbol that is not feasible": (send > 0) & ~feasible,
        "the tables read a hidden part of the state": abs(moves - as_observed).sum(-1) > _ROUNDING,
    }
    for fault, where in faults.items():
        if (known := known_value(where)) is None:
            as_observed *= jnp.where(where.any(), jnp.nan, 1.0)
        elif known.any():
            *_, u, m, s, x = np.argwhere(known)[0]
            raise ValueError(f"at letter {u}, memory {m}, state {s} and symbol {x}, {fault}")
    return as_observed
