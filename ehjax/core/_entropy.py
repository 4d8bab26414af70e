"""Entropies. Public ones are in bits and check their input; the `_nats` ones do neither."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._checks import probability, probability_rows
from ehjax.core._precision import prefer_float64

LN2 = math.log(2)


def safe_log(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log x, but 0 at x = 0 with a finite gradient. Only for terms that x multiplies."""
    return jnp.log(jnp.where(jnp.asarray(x) == 0, 1.0, x))


def xlogx(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    return safe_log(x) * x


def entropy_nats(law: Float[Array, "..."], axis: int | tuple[int, ...] = -1) -> Float[Array, "..."]:
    return -xlogx(law).sum(axis)


def binary_entropy_nats(p: Float[Array, "..."]) -> Float[Array, "..."]:
    return -xlogx(p) - (1 - p) * jnp.log1p(-jnp.where(p == 1, 0.0, p))


def divergences_nats(
    rows: Float[Array, "*batch x y"], reference: Float[Array, "*batch y"]
) -> Float[Array, "*batch x"]:
    """D(row ‖ reference) for each row, counting only outputs that the reference can produce."""
    return (xlogx(rows) - rows * safe_log(reference)[..., None, :]).sum(-1)


def mutual_information_nats(
    input_law: Float[Array, "*batch x"], rows: Float[Array, "*batch x y"]
) -> Float[Array, "*batch"]:
    output_law = jnp.einsum("...x,...xy->...y", input_law, rows)
    return (input_law * divergences_nats(rows, output_law)).sum(-1)


@prefer_float64
def entropy(law: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
    """Entropy in bits of the law along the last axis."""
    return entropy_nats(probability_rows(law, "law")) / LN2


@prefer_float64
def binary_entropy(p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """H₂(p) in bits, elementwise."""
    return binary_entropy_nats(probability(p, "p")) / LN2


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
    return mutual_information_nats(law, rows) / LN2
