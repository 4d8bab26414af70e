"""A rate that is achievable when the outputs reveal the state, in nats.

If the state and the output fix the next state, the receiver can follow the state. If the
transmitter knows it too, any policy p(x | s) achieves I(X; Y | S) under the stationary distribution
of the worst recurrent class that it can end in (Chen and Berger, IEEE Transactions on Information
Theory 51(3), 2005). The chain is small, so it is solved exactly, however slowly it mixes.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ehjax.core._chains import long_run, reachability
from ehjax.core._compiling import jit_brief
from ehjax.core._reductions import strict_min
from ehjax.finite_state.upper.genie._judge import Kernel, divergences, outcome_distribution

Policy = Float[Array, "s x"]


def is_revealed(kernel: Float[Array | np.ndarray, "s x y s"], sees_state: bool) -> Any:
    """`sees_state` if the transmitter has feedback, or is told the state outright."""
    possible = kernel > 0
    by_outputs = (possible.any(1).sum(-1) <= 1).all()
    by_inputs = (possible.any(2).sum(-1) <= 1).all()
    return by_outputs & (by_inputs | sees_state)


@jit_brief()
def revealed_rate(
    kernel: Kernel, feasible: Bool[Array, "s x"], first: Bool[Array, " s"], policy: Policy
) -> tuple[Float[Array, ""], Float[Array, " s"]]:
    """The rate and the distribution of the worst class that a first state can end in.

    It is achievable only if the kernel `is_revealed`.
    """
    shares, rates, endings = classes(kernel, feasible, policy)
    possible = (first[:, None] & endings).any(0)
    return strict_min(rates, where=possible), shares[jnp.where(possible, rates, jnp.inf).argmin()]


def classes(
    kernel: Kernel, feasible: Bool[Array, "s x"], policy: Policy
) -> tuple[Float[Array, "s s"], Float[Array, " s"], Bool[Array, "s s"]]:
    """At one state of each class its distribution and its rate, and which states can end in it."""
    policy = jnp.where(feasible, jnp.maximum(policy, 0), 0)
    policy = policy / policy.sum(1, keepdims=True)
    outcomes = outcome_distribution(kernel, policy)
    chain = long_run(outcomes.sum(1))
    rates = chain.laws @ (policy * divergences(kernel, outcomes)).sum(1)
    moves = ((policy > 0)[..., None] & (kernel > 0).any(2)).any(1)
    return chain.laws, rates, reachability(moves) & chain.anchors
