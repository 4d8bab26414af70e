"""The search for the λ of the path bound."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ehjax.exact._band import Index, Scalar

_ROOT_STEPS = 100
_SETTLED = 4e-15  # the rounding error of the logarithm of a sum


def falling_root(function: Callable[[Scalar], Scalar]) -> Scalar:
    """The root of a convex, falling function of a positive number, by Newton's method."""

    def step(state: tuple[Scalar, Scalar, Index]) -> tuple[Scalar, Scalar, Index]:
        point, _, steps = state
        value, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
        return jnp.maximum(point - value / slope, point / 4), value, steps + 1

    return jax.lax.while_loop(
        lambda state: (abs(state[1]) > _SETTLED) & (state[2] < _ROOT_STEPS),
        step,
        (jnp.ones(()), jnp.ones(()), jnp.asarray(0)),
    )[0]
