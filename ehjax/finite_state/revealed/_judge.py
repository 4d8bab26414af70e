"""A rate that is achievable when the outputs reveal the state, in nats.

If the state and the output fix the next state, the receiver can follow the state. If the
transmitter knows it too, the genie tells nobody anything, and the rate of the genie's policy in its
worst recurrent class is achievable from every start.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ehjax.core._chains import long_run
from ehjax.core._reductions import strict_min
from ehjax.finite_state.genie._judge import GenieTables, Kernel, divergences, outcome_law


def is_revealed(kernel: Float[Array | np.ndarray, "s x y s"], sees_state: bool) -> Any:
    """`sees_state` if the transmitter has feedback, or is told the state outright."""
    possible = kernel > 0
    by_outputs = (possible.any(1).sum(-1) <= 1).all()
    by_inputs = (possible.any(2).sum(-1) <= 1).all()
    return by_outputs & (by_inputs | sees_state)


@jax.jit
def revealed_rate(
    kernel: Kernel, feasible: Bool[Array, "s x"], tables: GenieTables
) -> Float[Array, ""]:
    """It is achievable only if the kernel `is_revealed`."""
    policy = jnp.where(feasible, tables.policy, 0)
    policy = policy / policy.sum(1, keepdims=True)
    outcomes = outcome_law(kernel, policy)
    classes = long_run(outcomes.sum(1))
    rates = classes.laws @ (policy * divergences(kernel, outcomes)).sum(1)
    return strict_min(rates, where=classes.anchors)
