"""Maximising information over time by Dinkelbach's method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MAX_STEPS = 60
# Convergence is quadratic, so the error left after a step this small is below rounding.
_LAST_STEP = 1e-8


def best_rate(
    improve: Callable[[Float[Array, ""]], Float[Array, ""]],
    q: Float[Array, ""],
    m: Float[Array, ""],
) -> Float[Array, ""]:
    """Iterate λ ← improve(λ), the rate of the law that maximises information − λ · time.

    Rates are in nats. The start is a rough figure for harvest probability q and m paid symbols.
    """

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rate, _, count = carry
        return improve(rate), rate, count + 1

    def moving(carry: tuple[Array, Array, Array]) -> Array:
        rate, previous, count = carry
        return (jnp.abs(rate - previous) > _LAST_STEP * rate) & (count < _MAX_STEPS)

    start = 0.75 * q * (jnp.log(m + q) - jnp.log(q))
    return jax.lax.while_loop(moving, step, (start, jnp.zeros_like(start), jnp.asarray(0)))[0]


def newton_step(
    surplus: Callable[[Float[Array, ""]], Float[Array, ""]],
) -> Callable[[Float[Array, ""]], Float[Array, ""]]:
    """The same step from surplus(λ) = max (information − λ · time), whose slope is −time."""

    def improve(rate: Array) -> Array:
        value, slope = jax.jvp(surplus, (rate,), (jnp.ones_like(rate),))
        return rate - value / slope

    return improve


def rate_ceiling(
    rate: Float[Array, ""], surplus: Float[Array, ""], q: Float[Array, ""]
) -> Float[Array, ""]:
    """A bound on every law's rate, from a bound on the surplus at any λ: a gap lasts ≥ 1/q."""
    return rate + q * jnp.maximum(surplus, 0)
