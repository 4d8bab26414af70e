"""A bracket on the capacity of any channel."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ehjax.bounds._genie import genie_bound
from ehjax.channels._batching import Channel
from ehjax.core._result import Result
from ehjax.rates._markov_simulated import simulated_markov_rate


def general_capacity(
    channel: Channel, *, feedback: bool, effort: int, tol: float | None, key: PRNGKeyArray | None
) -> Result:
    rate = simulated_markov_rate(channel, 1, key=jax.random.key(0) if key is None else key)
    upper = genie_bound(channel).upper
    done = upper - rate.lower <= (jnp.inf if tol is None else tol)
    return Result(rate.lower, rate.lower, upper, rate.stderr, done, rate.params)
