"""The inequality behind every lower bound: the long-run mean reward of a finite Markov chain.

An encoder and a channel make a chain with transition matrix P, and a backward channel gives each
of its states a reward R, whose long-run mean is an achievable rate. For any value function v,

    min (R + Pv − v)  ≤  the long-run mean of R, from every first state  ≤  max (R + Pv − v),

because the terms Pv − v telescope along a path (Odoni, "On finding the maximal gain for Markov
decision processes", Operations Research 17, 1969). The two ends meet where v solves Poisson's
equation. A table holds a number for each state, in whatever shape suits the chain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.channels._channel import Channel
from ehjax.core._reductions import strict_max, strict_min

Table = Float[Array, "*state"]

# In nats, for each unit of the value function: far above the rounding of R + Pv − v in float64.
_ROUNDING = 1e-11


class RewardChain(NamedTuple):
    """A Markov chain with rewards in nats.

    Attributes:
        rewards: R, for the backward channel that Bayes' rule gives a distribution of the states.
            Any positive distribution gives an achievable rate, and the stationary one the highest.
        expectation: v ↦ Pv.
        support: The states that can occur. No move may leave them.
        drift: v ↦ Pv − v and an allowance for its rounding, for a chain so slow that only the
            differences of v keep their digits.
    """

    rewards: Callable[[Table], Table]
    expectation: Callable[[Table], Table]
    support: Bool[ArrayLike, "*#state"] = True
    drift: Callable[[Table], tuple[Table, Table]] | None = None


def first_states(channel: Channel) -> Bool[np.ndarray, " s"]:
    """Those from which a bound must hold. Both sides know which of them it is."""
    states = np.arange(len(channel.feasible))
    return np.isin(states, channel._first_states or states)


def residual_rounding(values: Table) -> Float[Array, ""]:
    """What covers the rounding of a Bellman residual of this value function."""
    return _ROUNDING * (10 + abs(values).max())


def bellman_residual(chain: RewardChain, distribution: Table, values: Table) -> tuple[Table, Table]:
    """R + Pv − v, and an allowance for its rounding."""
    if chain.drift is None:
        drift, rounding = chain.expectation(values) - values, residual_rounding(values)
    else:
        drift, rounding = chain.drift(values)
    return chain.rewards(distribution) + drift, rounding


def reward_bounds(
    chain: RewardChain, distribution: Table, values: Table
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A lower and an upper bound on the long-run mean reward."""
    residual, rounding = bellman_residual(chain, distribution, values)
    return (
        strict_min(residual - rounding, where=chain.support),
        strict_max(residual + rounding, where=chain.support),
    )


def mean_reward(chain: RewardChain, distribution: Table, values: Table) -> Float[Array, ""]:
    """The mean of R + Pv − v under the distribution.

    With the stationary distribution and the relative values held fixed, this has the value and the
    gradient of the long-run mean reward, in whatever the chain was built from.
    """
    weights = jnp.where(chain.support, distribution, 0)
    return jnp.vdot(weights / weights.sum(), bellman_residual(chain, distribution, values)[0])
