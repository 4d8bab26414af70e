"""Steering the genie's policy from the poorer recurrent classes towards the better ones."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ehjax.core._compiling import jit_brief
from ehjax.finite_state.lower.revealed._judge import Policy, classes
from ehjax.finite_state.upper.genie._judge import Kernel

# In nats: a class that is better by less may only seem so by rounding.
_WORTH_MOVING = 1e-10


@jit_brief()
def steered(kernel: Kernel, feasible: Bool[Array, "s x"], policy: Policy) -> Policy:
    """Wherever some input surely leads on to better classes than the policy's worst, take it."""
    leaves = (kernel > 0).any(2) & ~jnp.eye(len(kernel), dtype=bool)[:, None]

    def improve(carry: tuple[Policy, Array, Array]) -> tuple[Policy, Array, Array]:
        policy, _, rounds = carry
        _, rates, endings = classes(kernel, feasible, policy)
        sure = jnp.where(endings, rates, jnp.inf).min(1)
        after = jnp.where(leaves, sure, jnp.inf).min(2)
        after = jnp.where(feasible & leaves.any(2), after, -jnp.inf)
        better = after.max(1) > sure + _WORTH_MOVING
        moving = jax.nn.one_hot(after.argmax(1), policy.shape[1])
        return jnp.where(better[:, None], moving, policy), better.any(), rounds + 1

    start = policy, jnp.asarray(True), jnp.asarray(0)
    return jax.lax.while_loop(lambda now: now[1] & (now[2] < 2 * len(kernel)), improve, start)[0]
