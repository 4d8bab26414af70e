"""A banded graph, and loops that visit it one arrival time after another.

Edges k → t have 1 ≤ t − k < B. Everything about the edges into t is a *row* of B numbers, one for
each of the times t − B + 1, …, t. Time k has the place k mod B, so nothing has to be moved from one
t to the next: the newest time takes the place of the oldest. The place of t itself holds no edge.
An array of edges has the row for t at [t].

Loops stop after a traced number of rows, so the work follows q although the shapes do not.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Row = Float[Array, " B"]
Edges = Float[Array, "t B"]
Times = Float[Array, " t"]
Carry = TypeVar("Carry")
Stored = TypeVar("Stored")

_PARTIAL_SUMS = 8


def at(stack: Array, t: Index) -> Array:
    return jax.lax.dynamic_index_in_dim(stack, t, keepdims=False, allow_negative_indices=False)


def window(array: Array, start: Index, size: int) -> Array:
    return jax.lax.dynamic_slice(array, (start,), (size,), allow_negative_indices=False)


def total(row: Row) -> Scalar:
    """The sum of a row, in several chains so that no addition waits long for the last."""
    return jax.lax.optimization_barrier(row.reshape(-1, _PARTIAL_SUMS).sum(0)).sum()


def sweep(
    visit: Callable[[Index, Carry, Stored], tuple[Carry, Any]],
    count: Index,
    carry: Carry,
    stored: Stored,
    *,
    backwards: bool = False,
) -> tuple[Carry, Stored]:
    """Run `carry, stored[t] = visit(t, carry, stored[t])` for each t below `count`.

    This is `lax.scan` with a traced length, writing into arrays that exist already.
    """

    def step(done: Index, state: tuple[Carry, Stored]) -> tuple[Carry, Stored]:
        t = count - 1 - done if backwards else done
        carry, parts = visit(t, state[0], jax.tree.map(lambda stack: at(stack, t), state[1]))

        def write(stack: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                stack, part, t, 0, allow_negative_indices=False
            )

        return carry, jax.tree.map(write, state[1], parts)

    return jax.lax.fori_loop(0, count, step, (carry, stored))
