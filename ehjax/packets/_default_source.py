"""The source that a function takes when the user gives none."""

import jax
from jaxtyping import PRNGKeyArray

from ehjax.channels._batching import Channel, kernel_shape
from ehjax.channels._source import MarkovSource
from ehjax.methods._markov import markov_rate

# More histories slow every sample down, and add little to the rate.
_HISTORIES, _HIGHEST_ORDER = 4, 2


def default_source(channel: Channel, key: PRNGKeyArray) -> MarkovSource:
    """The best source of a low order for each point of the grid, without a derivative."""
    inputs = kernel_shape(channel)[1]
    order = max(order for order in range(_HIGHEST_ORDER + 1) if inputs**order <= _HISTORIES)
    found = markov_rate(jax.lax.stop_gradient(channel), order, key=jax.random.fold_in(key, 1))
    return jax.lax.stop_gradient(found.params["source"])
