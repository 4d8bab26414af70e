"""Dense linear algebra that is safe and quick under vmap. None of it is differentiable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ehjax.core._compiling import on_cpu

# Up to this size the cost of calling LAPACK outweighs the arithmetic.
_SMALL = 32


def in_turns(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, whose batch is worked through one by one on a CPU.

    A batched LAPACK call there blocks one of XLA's threads while it waits for the others, so on a
    small machine two such calls in one program can wait for each other for ever.
    """
    if not on_cpu():
        return function
    return sequential_vmap(lambda *arrays: function(*arrays))  # which hides optional arguments


def positive_definite_solver(
    matrix: Float[Array, "n n"],
) -> Callable[[Float[Array, " n"]], Float[Array, " n"]]:
    """Factorise a matrix of moderate entries, and return the solver for a right-hand side."""
    size = len(matrix)
    if size > _SMALL:
        factor = in_turns(jnp.linalg.cholesky)(matrix)
        return lambda right: in_turns(lambda L, b: cho_solve((L, True), b))(factor, right)

    places = jnp.arange(size)

    def pivoting(table: Array, pivot: Array | int) -> tuple[Array, Array, Array]:
        """The added 1 makes the elimination leave an entry of L⁻¹ where it would leave a 0."""
        row = table[pivot]
        return table, jnp.where(places > pivot, row / row[pivot], 0), row + (places == pivot)

    def eliminate(pivot: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, ratios, row = carry
        return pivoting(table - ratios[:, None] * row, pivot + 1)

    # With matrix = L D Lᵀ, the table ends with L⁻¹ below its diagonal and D on it.
    table, _, _ = jax.lax.fori_loop(0, size - 1, eliminate, pivoting(matrix, 0))
    inverse, pivots = jnp.tril(table, -1) + jnp.eye(size), jnp.diag(table)
    return lambda right: (inverse * ((inverse * right).sum(1) / pivots)[:, None]).sum(0)
