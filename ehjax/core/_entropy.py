"""Entropies. Public ones are in bits and check their input; the `_nats` ones do neither."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._checks import probability, probability_rows
from ehjax.core._derivatives import warn_of_ambiguous_gradient, with_gradient_of
from ehjax.core._precision import prefer_float64

LN2 = math.log(2)


def safe_log(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log x, but 0 at x = 0 with a finite gradient. Only for terms that x multiplies."""
    return jnp.log(jnp.where(jnp.asarray(x) == 0, 1.0, x))


def steep_log(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log x, but the logarithm of the least normal number at x = 0.

    So x log x has a very steep gradient at 0 where the true one is infinite, and a zero that does
    not move still contributes 0 and not NaN.
    """
    x = jnp.asarray(x, dtype=jnp.result_type(x, float))
    return jnp.log(jnp.where(x == 0, jnp.finfo(x.dtype).tiny, x))


def xlogx(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    return steep_log(x) * x


def log2_of_count(count: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log₂ of a traced count. It is exact at powers of two, where `jnp.log2(8.0)` is below 3."""
    mantissa, exponent = jnp.frexp(count)
    return exponent - 1 + jnp.log2(2 * mantissa)


def entropy_nats(law: Float[Array, "..."], axis: int | tuple[int, ...] = -1) -> Float[Array, "..."]:
    return -xlogx(law).sum(axis)


def binary_entropy_nats(p: Float[Array, "..."]) -> Float[Array, "..."]:
    log_rest = jnp.where(p == 1, steep_log(1 - p), jnp.log1p(-jnp.where(p == 1, 0.0, p)))
    return -xlogx(p) - (1 - p) * log_rest


def divergences_nats(
    rows: Float[Array, "*batch x y"], reference: Float[Array, "*batch y"]
) -> Float[Array, "*batch x"]:
    """D(row ‖ reference) for each row. An output that the reference lacks costs about 708 nats."""
    return (rows * (steep_log(rows) - steep_log(reference)[..., None, :])).sum(-1)


def fine_divergences_nats(
    rows: Float[Array, "*batch x y"], reference: Float[Array, "*batch y"]
) -> Float[Array, "*batch x"]:
    """The same divergences from terms that are never negative, so a tiny one keeps its digits.

    It is for values, not gradients.
    """
    reference = jnp.maximum(reference, jnp.finfo(rows.dtype).tiny)[..., None, :]
    excess = rows - reference
    ratio = excess / reference
    return (rows * jnp.log1p(jnp.where(ratio > -1, ratio, 0)) - excess).sum(-1)


def mutual_information_nats(
    input_law: Float[Array, "*batch x"], rows: Float[Array, "*batch x y"]
) -> Float[Array, "*batch"]:
    """I(X;Y), never negative, and exactly 0 if the rows are equal.

    Where an output is impossible, the gradient depends on which inputs start to produce it, and no
    gradient serves every direction. This one takes the output to open as an erasure does, for all
    inputs alike; but if the rows are equal, to open for one input. See `opened` for an exact way.
    """
    output_distribution = jnp.einsum("...x,...xy->...y", input_law, rows, precision="highest")
    nats = (input_law * divergences_nats(rows, output_distribution)).sum(-1)
    useless = (rows == rows[..., :1, :]).all((-2, -1))
    opening = jnp.where(output_distribution[..., None, :] == 0, rows, 0).sum(-1)
    revealed = -(opening * xlogx(input_law)).sum(-1)
    value = jnp.where(useless, 0 * jnp.abs(nats), jnp.maximum(nats, 0))
    return with_gradient_of(value, nats + jnp.where(useless, revealed, 0))


@prefer_float64
def entropy(law: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
    """Entropy in bits of the distribution along the last axis."""
    return _without_minus_zero(entropy_nats(jnp.asarray(probability_rows(law, "law"))) / LN2)


@prefer_float64
def binary_entropy(p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """H₂(p) in bits, elementwise."""
    return _without_minus_zero(binary_entropy_nats(jnp.asarray(probability(p, "p"))) / LN2)


@prefer_float64
def mutual_information(
    input_law: Float[ArrayLike, " x"], matrix: Float[ArrayLike, "x y"]
) -> Float[Array, ""]:
    """I(X;Y) in bits of a memoryless channel with `matrix[x, y]` = p(y | x)."""
    law, rows = probability_rows(input_law, "input_law"), probability_rows(matrix, "matrix")
    if rows.ndim != 2 or law.shape != rows.shape[:1]:
        raise ValueError(
            f"matrix needs one row per entry of input_law; got shapes {rows.shape} and {law.shape}"
        )
    warn_of_ambiguous_gradient(rows, "matrix")
    return _without_minus_zero(mutual_information_nats(law, rows) / LN2)


def _without_minus_zero(bits: Float[Array, "..."]) -> Float[Array, "..."]:
    return with_gradient_of(jnp.abs(bits), bits)
