"""Derivatives of optimal values by the envelope theorem."""

from typing import Any, Literal, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._entropy import LN2
from ehjax.core._result import Result, bracket
from ehjax.core._slopes import refuse_derivative


def optimum_bracket(
    lower: Float[Array, ""],
    upper: Float[Array, ""],
    *,
    slope_of: Float[Array, ""],
    quote: Literal["lower", "upper"],
    tol: Float[ArrayLike, ""],
    params: Any,
    magnitude: Float[ArrayLike, ""] = 0.0,
    ceiling: Float[ArrayLike, ""] | None = None,
) -> Result:
    """A result in bits from a bracket in nats, both ends with the derivative of `slope_of`.

    The `params` refuse a derivative. `magnitude` and `ceiling` (in bits) are as in `bracket`.
    """
    lower, upper = jax.lax.stop_gradient((lower, upper))
    return bracket(
        envelope(lower, slope_of) / LN2,
        envelope(upper, slope_of) / LN2,
        quote=quote,
        tol=tol,
        params=refuse_derivative(params, slope_of),
        magnitude=magnitude,
        ceiling=ceiling,
    )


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
