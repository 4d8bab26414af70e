"""Finite Markov chains."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def reachability(transitions: Float[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether each state (column) can be reached from each state (row) in zero or more steps."""
    size = transitions.shape[0]

    def double_path_length(_: int, reach: Array) -> Array:
        paths = reach.astype(jnp.float32)
        return paths @ paths > 0

    one_step = (transitions > 0) | jnp.eye(size, dtype=bool)
    return jax.lax.fori_loop(0, (size - 1).bit_length(), double_path_length, one_step)


def has_one_recurrent_class(transitions: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether long-run averages do not depend on the starting state."""
    return reachability(transitions).all(0).any()


def stationary_law(
    transitions: Float[Array, "n n"], unique: Bool[Array, ""] | bool = True
) -> Float[Array, " n"]:
    """The stationary law of a chain with one recurrent class, periodic or not.

    Pass `has_one_recurrent_class` as `unique` where that is not known; if false, the law is NaN.
    """
    identity = jnp.eye(transitions.shape[0])
    balance = jnp.where(unique, identity - transitions.T + 1, identity)
    law = jnp.linalg.solve(balance, jnp.ones(transitions.shape[0]))
    # Rounding can leave a transient state slightly negative; its derivative must survive.
    law = law - jax.lax.stop_gradient(jnp.minimum(law, 0))
    return jnp.where(unique, law, jnp.nan)
