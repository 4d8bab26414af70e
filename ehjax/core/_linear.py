"""Dense linear algebra that is safe and quick under vmap. None of it is differentiable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

# Up to this size the cost of calling LAPACK outweighs the arithmetic.
_SMALL = 32


def in_turns(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, whose batch is worked through one by one on a CPU.

    A batched LAPACK call there blocks one of XLA's threads while it waits for the others, so on a
    small machine two such calls in one program can wait for each other for ever.
    """
    if jax.default_backend() != "cpu":
        return function
    return sequential_vmap(lambda *arrays: function(*arrays))  # which hides optional arguments


def positive_definite_solver(
    matrix: Float[Array, "n n"],
) -> Callable[[Float[Array, " n"]], Float[Array, " n"]]:
    """Factorise once, and return the function that solves for a right-hand side."""
    size = len(matrix)
    if size > _SMALL:
        factor = in_turns(jnp.linalg.cholesky)(matrix)
        return lambda right: in_turns(lambda L, b: cho_solve((L, True), b))(factor, right)

    places = jnp.arange(size)

    def eliminate(pivot: Array, table: Array) -> Array:
        """With matrix = L D Lᵀ, the table ends with L⁻¹ below its diagonal and D on it."""
        ratios = jnp.where(places > pivot, table[:, pivot] / table[pivot, pivot], 0)[:, None]
        cleared = (places == pivot) & (places > pivot)[:, None]
        return jnp.where(cleared, -ratios, table - ratios * table[pivot])

    table = jax.lax.fori_loop(0, size - 1, eliminate, matrix)
    inverse, pivots = jnp.tril(table, -1) + jnp.eye(size), jnp.diag(table)
    return lambda right: (inverse * ((inverse * right).sum(1) / pivots)[:, None]).sum(0)
