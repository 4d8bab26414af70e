"""Maximising information per unit time by Dinkelbach's method. Rates are in nats per slot.

The best ratio is the root λ of the *surplus* S(λ) = max (information − λ · time), which is convex
and falls (Dinkelbach, "On nonlinear fractional programming", 1967). On the unit battery a gap
between pulses lasts at least 1 / q slots on average, so for any λ

    the best ratio  ≤  λ + q max(S(λ), 0).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
RateMap = Callable[[Scalar], Scalar]


def best_rate(
    improve: RateMap, q: Scalar, m: Scalar, *, last_step: float = 1e-8, most_steps: int = 60
) -> Scalar:
    """Iterate λ ← improve(λ), from a rough rate for harvest probability q and m paid symbols.

    Convergence is quadratic, so after a relative step below `last_step` only rounding is left.
    """

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rate, _, count = carry
        return improve(rate), rate, count + 1

    def moving(carry: tuple[Array, Array, Array]) -> Array:
        rate, previous, count = carry
        return (jnp.abs(rate - previous) > last_step * rate) & (count < most_steps)

    start = 0.75 * q * (jnp.log(m + q) - jnp.log(q))
    return jax.lax.while_loop(moving, step, (start, jnp.zeros_like(start), jnp.asarray(0)))[0]


def newton_step(surplus: RateMap) -> RateMap:
    """Dinkelbach's step is Newton's on S, whose derivative is −time."""

    def improve(rate: Scalar) -> Scalar:
        value, derivative = jax.jvp(surplus, (rate,), (jnp.ones_like(rate),))
        # A poor first scheme may carry nothing, and at λ = 0 the surplus can be infinite.
        return jnp.maximum(rate - value / derivative, rate / 4)

    return improve


def rate_ceiling(rate: Scalar, surplus: Scalar, q: Scalar) -> Scalar:
    """The upper bound above, from an upper bound on S(λ)."""
    return rate + q * jnp.maximum(surplus, 0)
