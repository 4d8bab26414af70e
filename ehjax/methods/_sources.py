"""Where the search for a Markov source starts, and how long a history it may have."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, kernel_shape
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._source import LONGEST_HISTORY, MAX_SOURCE_ENTRIES
from ehjax.channels._views import listed_strategies

# The weight of all other strategies at the start, against the eager ones.
_EXPLORING = 0.1


def first_logits(channel: Channel, strategies: Any) -> Float[Array, "1 u"]:
    """Mostly silence and "send if you can", spending energy about as fast as it comes.

    A uniform law on the strategies of a large battery lies on a plateau far below the maximum. On
    a symmetric kernel it can be a saddle, hence the tilt.
    """
    if not isinstance(channel, EnergyHarvestingChannel):
        return 0.05 * jnp.sin(jnp.arange(1.0, kernel_shape(channel)[1] + 1) ** 2)[None]
    levels_used = (np.array(strategies)[..., None] == np.arange(1, channel.alphabet)).sum(1)
    eager = np.eye(len(levels_used))[levels_used.argmax(0)].mean(0)
    sending = jnp.clip(channel.mean_harvest, 1e-4, 1 - 1 / channel.alphabet)
    return jnp.log((sending * (eager + _EXPLORING / eager.size)).at[0].add(1 - sending))[None]


def highest_order(channel: Channel) -> int:
    """Of a source that can still be written down over the listed strategies."""
    harvesting = isinstance(channel, EnergyHarvestingChannel)
    inputs = len(listed_strategies(channel)) if harvesting else kernel_shape(channel)[1]
    return min(int(math.log(MAX_SOURCE_ENTRIES) / math.log(max(inputs, 2))) - 1, LONGEST_HISTORY)
