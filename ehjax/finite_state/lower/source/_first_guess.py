"""Where the search for a Markov source starts, and how long a history it may have."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._channel import Channel
from ehjax.channels._source import LONGEST_HISTORY, MAX_SOURCE_ENTRIES
from ehjax.channels._strategies import eager_law, frozen
from ehjax.channels._views import listed_inputs
from ehjax.core._compiling import jit_brief

# The size of the irregular logits that leave a symmetric saddle.
_TILT = 0.05
# A source that sends more rarely would start at the edge, where the floor has no slope.
_RAREST_SENDING = 1e-4


def first_logits(channel: Channel, strategies: Any) -> Float[Array, "1 u"]:
    """Spend energy about as fast as it comes. Without energy, start nearly uniform."""
    symbols = channel._symbol_shape[1]
    if (energy := channel._mean_energy) is None:
        inputs = symbols if strategies is None else len(strategies)
        return jnp.asarray(_TILT * np.sin(np.arange(1.0, inputs + 1) ** 2)[None])
    return _eager_logits(energy, frozen(np.array(strategies)), symbols)


@jit_brief(1, 2)
def _eager_logits(energy: Float[Array, ""], strategies: Any, symbols: int) -> Float[Array, "1 u"]:
    sending = jnp.clip(energy, _RAREST_SENDING, 1 - 1 / symbols)
    return jnp.log(eager_law(np.array(strategies), symbols, sending))[None]


def highest_order(channel: Channel) -> int:
    """Of a source that can still be written down over the listed inputs."""
    digits = math.log(MAX_SOURCE_ENTRIES) / math.log(max(listed_inputs(channel), 2))
    return min(int(digits) - 1, LONGEST_HISTORY)
