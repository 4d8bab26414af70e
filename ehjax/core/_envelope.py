"""Derivatives of an optimum: of its value by the envelope theorem, and of its place implicitly.

At a stationary point θ of f(θ, a) the gradient stays 0 as a moves, so H dθ + ∂(∇f)/∂a da = 0 with
the Hessian H. Where H is singular, as it is for the logits of a softmax, dθ is the shortest
solution. Whatever does not depend on the redundant directions then has its true derivative.
"""

from collections.abc import Callable
from typing import Any, Literal, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ehjax.core._derivatives import refuse_derivative
from ehjax.core._entropy import LN2
from ehjax.core._result import Result, bracket


def optimum_bracket(
    lower: Float[Array, ""],
    upper: Float[Array, ""],
    *,
    gradient_of: Float[Array, ""],
    quote: Literal["lower", "upper"],
    tol: Float[ArrayLike, ""],
    params: Any,
    magnitude: Float[ArrayLike, ""] = 0.0,
    ceiling: Float[ArrayLike, ""] | None = None,
) -> Result:
    """A result in bits from a bracket in nats, both ends with the derivative of `gradient_of`.

    The `params` refuse a derivative. `magnitude` and `ceiling` (in bits) are as in `bracket`.
    """
    lower, upper = jax.lax.stop_gradient((lower, upper))
    return bracket(
        envelope(lower, gradient_of) / LN2,
        envelope(upper, gradient_of) / LN2,
        quote=quote,
        tol=tol,
        params=refuse_derivative(params, gradient_of),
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


MAX_IMPLICIT_PARAMETERS = 4096
# A curvature below this power of the machine's precision, relative to the largest, is rounding.
_FLAT = 0.7
_COLUMNS_AT_ONCE = 32

# A pytree whose leaves are a, to be called with θ and a step; then that θ and that step.
Problem = tuple[Callable[[PyTree, Int[Array, ""]], Result], PyTree, Int[Array, ""]]


@eqx.filter_custom_jvp
def stationary_point(problem: Problem) -> PyTree:
    """The problem's θ, with its derivative in the leaves of the objective."""
    return problem[1]


@stationary_point.def_jvp
def _stationary_point_jvp(primals: tuple[Problem], tangents: tuple[Any]) -> tuple[PyTree, PyTree]:
    (objective, params, step), change = primals[0], tangents[0][0]
    if ravel_pytree(params)[0].size > MAX_IMPLICIT_PARAMETERS:
        reason = f"it is computed for at most {MAX_IMPLICIT_PARAMETERS:,} parameters"
    else:
        params = stationary_point(primals[0])  # so that higher derivatives see θ move
        try:
            return params, _movement(objective, change, params, step)
        except (TypeError, ValueError, NotImplementedError):
            # This rule also runs when only the value is differentiated, which must still work.
            reason = "it would need the objective's second derivative, which is not available"
    return eqx.filter_jvp(lambda a: refuse_derivative(params, a, reason), (objective,), (change,))


@eqx.filter_checkpoint  # so that reverse mode computes none of this unless θ is used
def _movement(objective: Any, change: Any, params: PyTree, step: Int[Array, ""]) -> PyTree:
    flat, unravel = ravel_pytree(params)

    def gradient(objective: Any, flat: Float[Array, " n"]) -> Float[Array, " n"]:
        return jax.grad(lambda flat: objective(unravel(flat), step).value)(flat)

    _, column = jax.linearize(lambda flat: gradient(objective, flat), flat)
    identity = jnp.eye(len(flat), dtype=flat.dtype)
    hessian = jax.lax.map(column, identity, batch_size=min(len(flat), _COLUMNS_AT_ONCE))
    inverse = jnp.linalg.pinv(hessian, rtol=jnp.finfo(flat.dtype).eps ** _FLAT, hermitian=True)
    # A simulated objective has a sound gradient, but no sound derivative of that.
    inverse = jnp.where(objective(params, step).stderr > 0, jnp.nan, inverse)
    _, push = eqx.filter_jvp(lambda a: gradient(a, flat), (objective,), (change,))
    return unravel(jnp.zeros_like(flat) if push is None else -inverse @ push)
