"""What the judges that follow a Q-graph share."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

NODES_AT_ONCE = 16

Kernel = Float[Array, "s u y s"]
Successors = Int[Array, "n y"]
Live = Bool[Array, "n s"]


def covers_every_path(kernel: Kernel, successors: Successors, live: Live) -> Bool[Array, ""]:
    """Whether every state has a live node to start at, and live pairs lead only to live pairs.

    A judge may then leave out the other pairs, such as those out of step with a periodic channel.
    """
    possible = (kernel > 0).any(1).astype(float)
    reached = jnp.einsum("ns,syt->nyt", live.astype(float), possible) > 0
    return live.any(0).all() & (reached <= live[successors]).all()
