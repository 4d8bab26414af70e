"""The inequality behind every upper bound: the gain of a finite Markov decision process.

For any test distribution r of the outputs, I(M; Yⁿ) ≤ max over messages m of D(p(· | m) ‖ r). This
is the duality upper bound (Thangaraj, "Dual capacity upper bounds for noisy runlength constrained
channels", IEEE Transactions on Information Theory 63(11), 2017). Each method bounds that divergence
by the total reward of a decision process, whose policies include every message. With the reward R
of the action a in the state x, and the next state x′, its Bellman operator is

    (Tv)(x) = max over a of  R(x, a) + E v(x′).

For any value function v, no policy earns more per slot than max(Tv − v), because the terms in v
telescope along a path (Odoni, "On finding the maximal gain for Markov decision processes",
Operations Research 17, 1969). docs/upper-bounds.md derives each method's process.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.core._reductions import strict_max
from ehjax.finite_state.common._chain_judge import residual_rounding

# A number for each output and context of the test distribution, each state, or each action too.
PerOutput = Float[Array, "y *context"]
PerState = Float[Array, "*state"]
PerAction = Float[Array, "*state_and_action"]


class DecisionProcess(eqx.Module):
    """The transmitter's problem, in nats. A method states it once, for its search and its judge.

    The searches differentiate `rewards` and `expectation`, which gives the distribution of the
    outputs and of the next state.
    """

    action_axis: ClassVar[int] = 0

    @abc.abstractmethod
    def rewards(self, log_loss: PerOutput) -> PerAction:
        """R, from −log r. It is −∞ for an action that is not allowed."""

    @abc.abstractmethod
    def expectation(self, values: PerState) -> PerAction:
        """E v(x′)."""

    @property
    def support(self) -> Bool[ArrayLike, "*#state"]:
        """The states that can occur. No move may leave them."""
        return True

    def bellman(self, test: PerOutput, values: PerState) -> PerState:
        """Tv."""
        gains = self.rewards(log_loss(test)) + self.expectation(values.astype(float))
        return strict_max(gains, self.action_axis)


def log_loss(test: PerOutput) -> PerOutput:
    """−log r, for the distribution r in proportion to these weights."""
    test = test.astype(float)
    return -jnp.log(test / test.sum(0))


def gain_bound(
    improved: PerState, values: PerState, support: Bool[ArrayLike, "*#state"] = True
) -> Float[Array, ""]:
    """max(Tv − v) from Tv and v, with an allowance for rounding."""
    values = values.astype(float)
    return strict_max(improved - values, where=support) + residual_rounding(values)
