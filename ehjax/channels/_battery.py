"""How the stored energy moves from one slot to the next."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def harvest_transitions(
    q: Float[Array, ""], burstiness: Float[Array, ""] | None
) -> Float[Array, "mode 2"]:
    """P(this slot harvests | whether the last one did); one row if harvests are independent."""
    if burstiness is None:
        return jnp.stack([1 - q, q])[None]
    return (1 - burstiness) * jnp.stack([1 - q, q]) + burstiness * jnp.eye(2)


def retention(discharge: Float[Array, ""] | None, battery: int) -> Float[Array, "level level"]:
    """P(units kept | units stored), when each unit leaks away independently."""
    if discharge is None:
        return jnp.eye(battery + 1)
    stored, kept = np.indices((battery + 1, battery + 1))
    ways = np.vectorize(lambda n, k: float(math.comb(n, k)))(stored, kept)
    lost = np.maximum(stored - kept, 0)
    return ways * _powers(1 - discharge, battery)[kept] * _powers(discharge, battery)[lost]


def next_state_law(
    harvests: Float[Array, "mode 2"],
    kept: Float[Array, "stored stored"],
    harvest_size: int,
    levels: int,
) -> Float[Array, "stored mode s"]:
    """The law of the next state, from the energy stored after sending and the harvest mode.

    A state is numbered level × modes + mode.
    """
    stored = np.arange(len(kept))
    after_harvest = np.minimum(stored[:, None] + [0, harvest_size], levels - 1)
    law = jnp.einsum("rk,mh,khl->rmlh", kept, harvests, np.eye(levels)[after_harvest])
    return law.sum(-1) if len(harvests) == 1 else law.reshape(len(kept), 2, 2 * levels)


def _powers(base: Float[Array, ""], highest: int) -> Float[Array, " power"]:
    # A running product has the right gradient at base 0, where `base ** 0` gives NaN.
    return jnp.cumprod(jnp.full(highest + 1, base).at[0].set(1.0))
