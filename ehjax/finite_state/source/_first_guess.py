"""Where the search for a Markov source starts, and how long a history it may have."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, kernel_shape
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._source import LONGEST_HISTORY, MAX_SOURCE_ENTRIES
from ehjax.channels._strategies import eager_law
from ehjax.channels._views import listed_strategies


def first_logits(channel: Channel, strategies: Any) -> Float[Array, "1 u"]:
    """Spend energy about as fast as it comes. On a kernel, tilt away from a symmetric saddle."""
    if not isinstance(channel, EnergyHarvestingChannel):
        return 0.05 * jnp.sin(jnp.arange(1.0, kernel_shape(channel)[1] + 1) ** 2)[None]
    sending = jnp.clip(channel.mean_harvest, 1e-4, 1 - 1 / channel.alphabet)
    return jnp.log(eager_law(np.array(strategies), channel.alphabet, sending))[None]


def highest_order(channel: Channel) -> int:
    """Of a source that can still be written down over the listed strategies."""
    harvesting = isinstance(channel, EnergyHarvestingChannel)
    inputs = len(listed_strategies(channel)) if harvesting else kernel_shape(channel)[1]
    return min(int(math.log(MAX_SOURCE_ENTRIES) / math.log(max(inputs, 2))) - 1, LONGEST_HISTORY)
