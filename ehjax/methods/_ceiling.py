"""The upper bound that needs no computing: a slot carries at most log₂ of its alphabet."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._channel import Channel


def trivial_bits(channel: Channel, symbols: int | None = None) -> Float[Array, ""]:
    """log₂ of a number of symbols, but 0 for a single channel that can only ever be silent.

    By default they are the channel's symbols or its outputs, whichever are fewer.
    """
    if channel._gaussian is not None:
        symbols = symbols or len(channel.feasible[0])
    return jnp.where(channel._is_mute, 0.0, math.log2(symbols or min(channel._symbol_shape[1:3])))
