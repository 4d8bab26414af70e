"""The bound that needs no computing."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel
from ehjax.channels._end_points import is_starved
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel


def trivial_bits(channel: Channel, symbols: int) -> Float[Array, ""]:
    """log₂ of a number of symbols, but 0 for a single channel that can only ever be silent."""
    if not isinstance(channel, EnergyHarvestingChannel) or 0 in channel.costs[1:]:
        return jnp.asarray(math.log2(symbols))
    return jnp.where(is_starved(jax.lax.stop_gradient(channel.q)), 0, math.log2(symbols))
