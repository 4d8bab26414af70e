"""What a policy, a test distribution and a value function prove about the genie bound.

The genie tells the receiver the state. With K = p(y, s′ | x, s), the bound is the most that the
long-run mean of I(X; Y, S′ | s) can be, over all policies p(x | s) and first states.

Below it lies that mean in any recurrent class of any policy. Above it lies, for any test
distribution r(y, s′ | s) and any values v, the largest Bellman residual

    D(K(· | x, s) ‖ r(· | s)) + E[v(S′) − v(s) | x, s]

of an input that can be used again and again. That is the inequality of `_process_judge`, with
differences of v, which alone keep their digits on a slow chain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.core._chains import drifts, lasting_inputs, long_run
from ehjax.core._entropy import fine_divergences_nats
from ehjax.core._reductions import strict_max

Kernel = Float[Array, "s x y s"]


class GenieTables(NamedTuple):
    """v is the sum of the two rows of `values`."""

    policy: Float[Array, "s x"]
    test_law: Float[Array, "s y s"]
    values: Float[Array, "2 s"]


class GenieEnds(NamedTuple):
    """Both ends in nats, and the long-run distribution of the state that attains the lower."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    states: Float[Array, " s"]


def judge_genie(kernel: Kernel, feasible: Bool[Array, "s x"], tables: GenieTables) -> GenieEnds:
    """Both sides, for distributions in proportion to the positive entries of the tables."""
    policy = jnp.where(feasible, jnp.maximum(tables.policy, 0), 0)
    policy = policy / policy.sum(1, keepdims=True)
    outcomes = outcome_distribution(kernel, policy)
    by_class = long_run(outcomes.sum(1)).laws
    rates = by_class @ (policy * divergences(kernel, outcomes)).sum(1)

    moves = kernel.sum(2)
    test_law = jnp.maximum(tables.test_law, 0)
    test_law /= test_law.sum((1, 2), keepdims=True)
    drift, rounding = drifts(moves, tables.values)
    residuals = divergences(kernel, test_law) + drift + rounding
    return GenieEnds(
        lower=strict_max(rates),
        upper=strict_max(residuals, where=lasting_inputs(moves, feasible)),
        states=by_class[jnp.where(by_class.any(1), rates, -1).argmax()],
    )


def outcome_distribution(kernel: Kernel, policy: Float[Array, "s x"]) -> Float[Array, "s y s"]:
    """p(y, s′ | s) under a policy."""
    return (policy[..., None, None] * kernel).sum(1)


def divergences(kernel: Kernel, test_law: Float[Array, "s y s"]) -> Float[Array, "s x"]:
    states, inputs = kernel.shape[:2]
    return fine_divergences_nats(kernel.reshape(states, inputs, -1), test_law.reshape(states, -1))
