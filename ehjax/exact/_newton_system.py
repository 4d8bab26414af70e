"""The linear algebra of one Newton step on the flow program, whose symbols it shares.

With a positive `weight` on each edge, the matrix in the node variables y = (V, log p) is

    Gᵀ diag(weight) G + diag(0, p).

The edges into t touch only log p(t) and the B values V_(t−B+1) … V_t. So Gaussian elimination can
walk through time with one B × B matrix, the *front*. At each t it adds those edges, eliminates
log p(t), which no other edge touches, and eliminates V_(t−B+1), which no later edge touches. This
is the frontal method (Irons, "A frontal solution program for finite element analysis", 1970), and
it takes B² operations for each t.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.exact import _band as band
from ehjax.exact._band import Arrivals, Edges, Index, Row, Scalar, at
from ehjax.exact._flow_program import Program

Front = Float[Array, "B B"]


class Factor(NamedTuple):
    """For each t, the two rows that were eliminated, divided by their pivots."""

    output_row: Edges
    value_row: Edges
    output_scale: Arrivals  # the reciprocals of the pivots
    value_scale: Arrivals


class Loads(NamedTuple):
    """The right-hand side of those two rows, divided by the same pivots."""

    output: Arrivals
    value: Arrivals


class _Update(NamedTuple):
    """What one time does to the front.

    It is applied a step later. Otherwise XLA would compute these rows anew for each row of the
    front, instead of reading them.
    """

    with_newest: Row  # the matrix entries between each value and V_t
    with_output: Row  # and between each value and log p(t)
    output_row: Row
    oldest: Row  # the matrix row of V_(t−B+1), once log p(t) is gone
    value_row: Row


def factorise(
    program: Program, weight_at: Callable[[Index], Row], output: Arrivals, into: Factor
) -> Factor:
    """Factorise the matrix, reusing the memory of an earlier factor."""
    is_oldest, is_newest = program.wait == program.size - 1, program.wait == 0

    def eliminate(t: Index, carry: tuple[Front, Row, _Update], _: Factor) -> tuple[Any, Factor]:
        # Only the upper triangle of the front is read. What edges add to the diagonal is kept
        # apart from it, which saves a mask in the innermost loop.
        front, diagonal, update = carry
        front = jnp.where(is_newest, update.with_newest[:, None], front)
        front -= update.with_output[:, None] * update.output_row
        front = band.shifted(front - update.oldest[:, None] * update.value_row, 1)

        weight = weight_at(t)
        diagonal = band.shifted(diagonal, 1) + weight
        with_newest = jnp.where(t < program.rows, -program.to_values(t, weight * program.miss), 0)
        with_output = program.to_values(t, weight * program.hit)

        output_pivot = at(output, t) + program.to_output(weight * program.hit)
        output_scale = jnp.where(output_pivot > 0, 1 / output_pivot, 0)
        output_row = with_output * output_scale

        oldest = front[0] + is_oldest * diagonal[0] + is_newest * with_newest[0]
        oldest -= with_output[0] * output_row
        value_scale = jnp.where(t >= program.size - 1, 1 / oldest[0], 0)  # none before time 0
        value_row = oldest * value_scale

        update = _Update(with_newest, with_output, output_row, oldest, value_row)
        return (front, diagonal, update), Factor(output_row, value_row, output_scale, value_scale)

    zeros = jnp.zeros(program.size)
    start = jnp.zeros((program.size, program.size)), zeros, _Update(*[zeros] * 5)
    return band.sweep(eliminate, program.arrivals, start, into)[1]


def substitute_forwards(
    factor: Factor, t: Index, value_load: Row, output_load: Scalar
) -> tuple[Row, Loads]:
    """Make the two eliminations at t on a right-hand side, and pass the rest of it to t + 1."""
    value_load -= at(factor.output_row, t) * output_load
    oldest = value_load[0]
    loads = Loads(output_load * at(factor.output_scale, t), oldest * at(factor.value_scale, t))
    return band.shifted(value_load - at(factor.value_row, t) * oldest, 1), loads


def substitute_backwards(factor: Factor, loads: Loads, t: Index, later: Row) -> tuple[Row, Scalar]:
    """The solution for the values in row t and for log p(t), from the values in row t + 1."""
    values = band.shifted(later, -1)
    oldest = at(loads.value, t) - band.total(at(factor.value_row, t) * values)
    values = jnp.where(band.waits(len(values)) == len(values) - 1, oldest, values)
    return values, at(loads.output, t) - band.total(at(factor.output_row, t) * values)
