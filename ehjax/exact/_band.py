"""A banded graph, stored so that its linear algebra is block tridiagonal.

Edges k → t have 1 ≤ t − k ≤ W. An edge array has shape (blocks, W, W), with edge k → t at
[k // W, k % W, t % W]. Entries above the diagonal end in their own block and the others in the
next, so no entry ever has to be moved. A node array has shape (blocks + 1, W).

Loops stop after a traced number of blocks, so the work follows q although the shapes do not.
Compile time grows with the number of XLA kernels, which is why sums are taken several at a time
and indexing goes through `lax`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

Edges = Float[Array, "blocks W W"]
Nodes = Float[Array, "blocks+1 W"]
Block = Float[Array, "W W"]
Index = Int[Array, ""]
Stored = TypeVar("Stored")


def read(stack: Array, j: Index) -> Array:
    return jax.lax.dynamic_index_in_dim(stack, j, keepdims=False, allow_negative_indices=False)


def write(stack: Array, j: Index, part: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(stack, part, j, 0, allow_negative_indices=False)


def waits(width: int) -> Int[Array, "W W"]:
    """t − k for each edge of a block."""
    places = jnp.arange(width)
    return places - places[:, None] + jnp.where(ends_inside(width), 0, width)


def ends_inside(width: int) -> Bool[Array, "W W"]:
    """Whether each edge of a block ends in that block."""
    places = jnp.arange(width)
    return places > places[:, None]


def at_start(nodes: Nodes, j: Index) -> Float[Array, "W 1"]:
    """The value at k, for each edge k → t of block j."""
    return read(nodes, j)[:, None]


def at_end(nodes: Nodes, j: Index) -> Block:
    """The value at t, for each edge k → t of block j."""
    return jnp.where(ends_inside(nodes.shape[1]), read(nodes, j), read(nodes[1:], j))


def sweep(
    visit: Callable[[Index, Stored], tuple[Stored, Any]], used: Index, stored: Stored, blocks: int
) -> tuple[Stored, Any]:
    """Run `part, summary = visit(j, part)` on the first `used` blocks of the `stored` arrays.

    Returns the updated arrays and the stacked summaries, which are zero for the other blocks.
    """

    @jax.jit(inline=True)  # traced once, although it is needed twice
    def visit_stored(j: Index, stored: Stored) -> tuple[Stored, Any]:
        parts, summary = visit(j, jax.tree.map(lambda stack: read(stack, j), stored))
        return jax.tree.map(lambda stack, part: write(stack, j, part), stored, parts), summary

    def step(j: Index, carry: tuple[Stored, Array]) -> tuple[Stored, Array]:
        stored, summary = visit_stored(j, carry[0])
        return stored, write(carry[1], j, ravel_pytree(summary)[0])

    shapes = jax.eval_shape(visit_stored, used, stored)[1]
    blank, unpack = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))
    stored, summaries = jax.lax.fori_loop(0, used, step, (stored, jnp.zeros((blocks, blank.size))))
    return stored, jax.vmap(unpack)(summaries)


def sums(*arrays: Array, axes: tuple[int, ...]) -> tuple[Array, ...]:
    def add(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(jnp.add, left, right))

    return jax.lax.reduce(arrays, (0.0,) * len(arrays), add, axes)


def maxima_and_sums(
    compared: tuple[Array, ...], added: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The largest entry of each of the first arrays, and the total of each of the second."""

    def merge(left: Any, right: Any) -> Any:
        return tuple(map(jnp.maximum, left[0], right[0])), tuple(map(jnp.add, left[1], right[1]))

    start = (-jnp.inf,) * len(compared), (0.0,) * len(added)
    return jax.lax.reduce((compared, added), start, merge, range(added[0].ndim))


def leaving(*blocks: Block) -> tuple[Float[Array, " W"], ...]:
    """For each array, the sums over the edges that leave each node. See `from_starts`."""
    return sums(*blocks, axes=(1,))


def entering(*blocks: Block) -> list[tuple[Array, Array]]:
    """For each array, the sums into each node of this block and the next. See `from_ends`."""
    inside = ends_inside(len(blocks[0]))
    halves = (jnp.where(half, block, 0) for block in blocks for half in (inside, ~inside))
    totals = sums(*halves, axes=(0,))
    return list(zip(totals[::2], totals[1::2], strict=True))


def from_starts(stacked: Float[Array, "blocks W"]) -> Nodes:
    return jnp.pad(stacked, ((0, 1), (0, 0)))


def from_ends(stacked: tuple[Array, Array]) -> Nodes:
    return from_starts(stacked[0]) + jnp.pad(stacked[1], ((1, 0), (0, 0)))


def to_table(edges: Edges) -> Float[Array, "rows W"]:
    """The same edges with k → t at [k, t − k − 1]."""
    blocks, width, _ = edges.shape
    # Reading doubled rows with a stride one longer shifts row i left by i.
    doubled = jnp.tile(edges, 2).reshape(blocks, -1)
    sheared = jnp.pad(doubled, ((0, 0), (0, width))).reshape(blocks * width, 2 * width + 1)
    return sheared[:, 1 : width + 1]
