"""Derivatives of optimal values by the envelope theorem."""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@jax.custom_jvp
def envelope(optimum: Float[Array, "*q"], objective: Float[Array, "*q"]) -> Float[Array, "*q"]:
    """`optimum`, with the derivative of `objective`, the objective at the fixed optimiser.

    A second derivative would miss the movement of the optimiser, so it is refused.
    """
    return optimum


@envelope.defjvp
def _envelope_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    optimum, objective = primals
    return optimum, tangents[1] * _one_without_derivative(objective)


@jax.custom_jvp
def _one_without_derivative(objective: Float[Array, "*q"]) -> Float[Array, "*q"]:
    return jnp.ones_like(objective)


@_one_without_derivative.defjvp
def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise ValueError(
        "only first derivatives of this value are available; "
        "take finite differences of jax.grad for the second"
    )
