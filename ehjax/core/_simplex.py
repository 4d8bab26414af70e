"""A first-order search on the probability simplex."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

_MAX_STEPS = 20_000
# Inputs keep this much probability, so that every divergence stays finite.
_LEAST_LOG_PROBABILITY = -120.0


def maximize_on_simplex(
    gradient: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    size: int,
    tol: Float[ArrayLike, ""],
) -> Float[Array, " n"]:
    """Climb from the uniform law until no other law gains more than `tol` to first order.

    The steps are those of Blahut and Arimoto, with a length that adapts.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        log_law, slopes, length, _, count = carry
        new_log_law = floored_log_softmax(log_law + length * slopes)
        new_slopes = gradient(jnp.exp(new_log_law))
        gap = new_slopes.max() - jnp.exp(new_log_law) @ new_slopes
        shift = jnp.exp(new_log_law) - jnp.exp(log_law)
        # The secant's inverse curvature, held back so that no probability grows more than e-fold.
        secant = (shift @ (new_log_law - log_law)) / (shift @ (slopes - new_slopes))
        length = jnp.where(secant > 0, secant, 2 * length)
        length = jnp.minimum(length, jnp.maximum(1 / jnp.abs(gap), 1.0))
        return new_log_law, new_slopes, length, gap, count + 1

    uniform = floored_log_softmax(jnp.zeros(size))
    log_law, *_ = jax.lax.while_loop(
        lambda carry: (carry[3] > tol) & (carry[4] < _MAX_STEPS),
        step,
        (uniform, gradient(jnp.exp(uniform)), *jnp.array([1.0, jnp.inf]), jnp.asarray(0)),
    )
    return jnp.exp(log_law)


def floored_log_softmax(logits: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    return jnp.maximum(jax.nn.log_softmax(logits), _LEAST_LOG_PROBABILITY)
