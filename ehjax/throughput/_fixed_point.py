"""A fixed point of a map that contracts slowly, by Anderson's acceleration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.core._linear import positive_definite_solver

_MEMORY = 12
_RIDGE = 1e-10
# A residual this many times the least so far shows that the steps remembered mislead.
_ASTRAY = 10.0
# An error that has fallen to this share shows progress.
_GAIN = 0.7


class _State(NamedTuple):
    point: Array
    image: Array  # of the point before
    residual: Array
    image_steps: Array
    residual_steps: Array
    products: Array  # of the residual steps with each other
    remembered: Array
    best: Array
    least: Array
    done: Array
    goal: Array
    deadline: Array  # the step by which the error must be below the goal


def fixed_point(
    function: Callable[[Float[Array, "*n"]], tuple[Float[Array, "*n"], Float[Array, ""]]],
    start: Float[Array, "*n"],
    accuracy: Float[Array, ""] | float,
    most_steps: Int[Array, ""] | int,
    patience: int,
) -> tuple[Float[Array, "*n"], Float[Array, ""], Int[Array, ""]]:
    """The point of least error, that error or more, and the steps taken.

    `function` gives an image and an error. After `patience` steps without progress it gives up.
    """

    def step(state: _State) -> _State:
        image, size = function(state.point.reshape(start.shape))
        image = image.ravel()
        residual = image - state.point
        best = jnp.where(size < state.least, state.point, state.best)
        astray = ~(size < _ASTRAY * state.least)

        row, change = (state.remembered - 1) % _MEMORY, residual - state.residual
        image_steps = state.image_steps.at[row].set(image - state.image)
        residual_steps = state.residual_steps.at[row].set(change)
        newest = residual_steps @ change
        products = state.products.at[row].set(newest).at[:, row].set(newest)

        used = (jnp.arange(_MEMORY) < state.remembered) & (jnp.diag(products) > 0)
        scales = jnp.where(used, jax.lax.rsqrt(jnp.diag(products)), 0)
        solve = positive_definite_solver(
            scales[:, None] * products * scales + _RIDGE * jnp.eye(_MEMORY)
        )
        weights = scales * solve(scales * (residual_steps @ residual))
        return _State(
            point=jnp.where(astray, best, image - weights @ image_steps),
            image=image,
            residual=residual,
            image_steps=image_steps,
            residual_steps=residual_steps,
            products=products,
            remembered=jnp.where(astray, 0, state.remembered + 1),
            best=best,
            # Forgetting a little keeps it from returning to the same point for ever.
            least=jnp.where(astray, 2 * state.least, jnp.minimum(size, state.least)),
            done=state.done + 1,
            goal=jnp.where(size < state.goal, _GAIN * size, state.goal),
            deadline=jnp.where(size < state.goal, state.done + patience, state.deadline),
        )

    flat, steps = start.ravel(), jnp.zeros((_MEMORY, start.size))
    zero, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    memory = steps, steps, jnp.eye(_MEMORY), zero
    last = jax.lax.while_loop(
        lambda s: (s.least > accuracy) & (s.done < jnp.minimum(most_steps, s.deadline)),
        step,
        _State(flat, flat, flat, *memory, flat, unknown, zero, goal=unknown, deadline=zero + 1),
    )
    return last.best.reshape(start.shape), last.least, last.done
