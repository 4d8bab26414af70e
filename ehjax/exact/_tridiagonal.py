"""Cholesky factorisation of the leading blocks of a block tridiagonal matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.exact._band import Block, Index, Nodes, read, write

_SMALL_BLOCK = 128
COLUMNS_AT_ONCE = 8


class Factor(NamedTuple):
    """The lower triangular factor: its diagonal blocks, and the blocks under them transposed."""

    pivots: Float[Array, "blocks W W"]
    links: Float[Array, "blocks W W"]


def factorise(row: Callable[[Index], tuple[Block, Block]], used: Index, into: Factor) -> Factor:
    """Factorise the matrix whose blocks (j, j) and (j, j + 1) are `row(j)`, reusing `into`."""

    def eliminate(j: Index, carry: tuple[Factor, Block]) -> tuple[Factor, Block]:
        factor, link = carry
        diagonal, right = row(j)
        pivot = jax.lax.linalg.cholesky(diagonal - link.T @ link, symmetrize_input=False)
        link = _divide(pivot, right)
        return Factor(write(factor.pivots, j, pivot), write(factor.links, j, link)), link

    return jax.lax.fori_loop(0, used, eliminate, (into, jnp.zeros_like(into.links[0])))[0]


def solve(factor: Factor, load: Nodes, used: Index) -> Nodes:
    """Solve the factorised system. The load must be 0 past the used blocks."""

    def divide(j: Index, part: Array, transpose: bool) -> Array:
        return jax.lax.linalg.triangular_solve(
            read(factor.pivots, j).T, part, left_side=True, transpose_a=not transpose
        )

    def forward(j: Index, carry: tuple[Nodes, Array]) -> tuple[Nodes, Array]:
        nodes, passed = carry
        part = divide(j, read(load, j) - passed, transpose=False)
        return write(nodes, j, part), part @ read(factor.links, j)

    def backward(carry: tuple[Index, Nodes, Array]) -> tuple[Index, Nodes, Array]:
        j, nodes, later = carry
        part = divide(j, read(nodes, j) - read(factor.links, j) @ later, transpose=True)
        return j - 1, write(nodes, j, part), part

    zeros = jnp.zeros_like(load[0])
    halfway, _ = jax.lax.fori_loop(0, used, forward, (load, zeros))
    return jax.lax.while_loop(lambda carry: carry[0] >= 0, backward, (used - 1, halfway, zeros))[1]


def _divide(pivot: Block, right: Block) -> Block:
    """pivot⁻¹ right."""
    width = len(pivot)
    if width >= _SMALL_BLOCK:
        return jax.lax.linalg.triangular_solve(pivot, right, left_side=True, lower=True)
    # OpenBLAS starts threads for more columns than this, and on a busy machine waiting for them
    # makes the whole solver twenty times slower.
    columns = right.T.reshape(-1, COLUMNS_AT_ONCE, width).mT
    pivots = jnp.broadcast_to(pivot, (len(columns), width, width))
    solved = jax.lax.linalg.triangular_solve(pivots, columns, left_side=True, lower=True)
    return solved.mT.reshape(width, width).T
