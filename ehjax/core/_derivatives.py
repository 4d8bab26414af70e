"""Small derivative rules: borrowing a gradient, taking it from one side, warning, refusing."""

import functools
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._checks import is_traced, known_value

Tree = TypeVar("Tree")

# Too small to move any rate by a rounding error, and far above the square of one.
_OPENING = 1e-20
_USE_OPTIMIZE = "for the slope of an optimiser, find it with ehjax.optimize"


@jax.custom_jvp
def with_gradient_of(
    value: Float[Array, "..."], source: Float[Array, "..."]
) -> Float[Array, "..."]:
    """`value`, with the derivative of `source`. For a clamp that should not flatten a gradient."""
    return value


@with_gradient_of.defjvp
def _with_gradient_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return with_gradient_of(*primals), tangents[1]


@jax.custom_jvp
def opened(probability: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """A probability, except that 0 becomes 1e-20 while it is being differentiated.

    The gradient of a rate at a zero probability depends on which other zeros open with it, and in
    what proportion. Reverse mode cannot tell a rate that, so the entries themselves must: build
    a distribution from `opened(p)` and `opened(1 - p)`, and every gradient in p is the one-sided
    one.
    """
    return jnp.asarray(probability)


@opened.defjvp
def _opened_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (probability,) = primals
    return probability + jnp.where(probability == 0, _OPENING, 0), tangents[0]


def refuse_derivative(params: Tree, depends_on: Any, reason: str = _USE_OPTIMIZE) -> Tree:
    """`params`, which move with the pytree `depends_on` in a way that is not computed.

    Reverse mode raises ValueError, but only if the function being differentiated uses them.
    Forward mode computes every tangent before it is known which are wanted, so it gives NaN.
    """
    leaves, structure = jax.tree.flatten(params)
    causes = [leaf for leaf in jax.tree.leaves(depends_on) if _is_float(leaf, jnp.inexact)]
    places = [place for place, leaf in enumerate(leaves) if _is_float(leaf)]
    if not (causes and places):
        return params
    fixed = jax.lax.stop_gradient([jnp.asarray(leaves[place]) for place in places])
    total = sum((jnp.sum(cause) for cause in causes if is_traced(cause)), 0.0)
    tied = _tie(reason, fixed, total.real + total.imag)
    for place, leaf in zip(places, tied, strict=True):
        leaves[place] = leaf
    return jax.tree.unflatten(structure, leaves)


def _is_float(leaf: Any, kind: type = jnp.floating) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), kind)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tie(reason: str, leaves: list[Array], cause: Float[Array, ""]) -> list[Array]:
    return leaves


@_tie.defjvp
def _tie_jvp(reason: str, primals: tuple[list[Array], Array], tangents: tuple[Any, Array]) -> Any:
    unknown = _unknown_tangent.bind(tangents[1], reason=reason)
    leaves = _tie(reason, *primals)
    return leaves, [jnp.broadcast_to(unknown.astype(leaf.dtype), leaf.shape) for leaf in leaves]


def _not_a_number(tangent: Array, *, reason: str) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _refuse(cotangent: Any, tangent: Any, *, reason: str) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise ValueError(
        "the params of this result have no derivative. To hold them fixed, wrap them in "
        f"jax.lax.stop_gradient; {reason}"
    )


# A linear primitive, because only a transpose rule is told whether its output was used.
_unknown_tangent = Primitive("ehjax_unknown_tangent")
_unknown_tangent.def_impl(_not_a_number)
_unknown_tangent.def_abstract_eval(lambda tangent, reason: tangent)
ad.deflinear2(_unknown_tangent, _refuse)
batching.defvectorized(_unknown_tangent)
mlir.register_lowering(_unknown_tangent, mlir.lower_fun(_not_a_number, multiple_results=False))


def warn_of_ambiguous_gradient(laws: Any, name: str, other_axes: tuple[int, ...] = (-2,)) -> None:
    """Warn if a channel is being differentiated while an output is 0 along all `other_axes`.

    Where an output is impossible, the one-sided derivative is not linear in the direction. The
    noise functions avoid that by `opened`, but the direction of a user's own matrix is unknown.
    Under `jit` its values are unknown too, so there is no warning.
    """
    known = known_value(laws) if is_traced(laws) else None
    if known is not None and (known == 0).all(other_axes).any():
        warnings.warn(
            f"{name} is being differentiated where no input can produce one of its outputs. If "
            "your parameter makes that output possible, the slope is right only if it does so for "
            "all inputs alike, as an erasure does; otherwise take it 1e-9 inside the edge",
            stacklevel=2,
        )
