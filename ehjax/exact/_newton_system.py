"""The linear algebra of one Newton step on the flow program, whose symbols it shares.

With a positive `weight` on each edge, the matrix in the node variables y = (V, log p) is

    Gᵀ diag(weight) G + diag(0, p).

The edges into t touch only log p(t) and the B values V_(t−B+1) … V_t. So Gaussian elimination can
walk through time with one B × B matrix, the *front*. At each t it adds those edges, eliminates
log p(t), which no other edge touches, and eliminates V_(t−B+1), which no later edge touches. This
is the frontal method (Irons, "A frontal solution program for finite element analysis", 1970), and
it takes B² operations for each t.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.exact import _band as band
from ehjax.exact._band import Edges, Index, Row, Scalar, Times, at
from ehjax.exact._flow_program import Arrival, Program

Front = Float[Array, "B B"]


class Factor(NamedTuple):
    """For each t, the two rows that were eliminated, divided by their pivots and without them."""

    output_row: Edges
    value_row: Edges
    output_scale: Times  # the reciprocals of the pivots
    value_scale: Times


class Loads(NamedTuple):
    """The right-hand side of those two rows, divided by the same pivots."""

    output: Times
    value: Times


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


def factorise(program: Program, weights: Edges, output: Times, into: Factor) -> Factor:
    """Factorise the matrix, reusing the memory of an earlier factor."""

    def eliminate(t: Index, carry: tuple[Front, Row, _Update], _: Factor) -> tuple[Any, Factor]:
        # A row of the front is valid only at later times than its own. What edges add to the
        # diagonal is kept apart from it, which saves a mask in the innermost loop.
        front, diagonal, update = carry
        arrival, before = program.into(t), program.into(t + program.size - 1)
        front = before.with_newest(front, update.with_newest[:, None])
        front -= update.with_output[:, None] * update.output_row
        front -= update.oldest[:, None] * update.value_row

        weight = at(weights, t)
        diagonal = arrival.with_newest(diagonal + weight, 0)
        with_newest = jnp.where(arrival.has_value, -arrival.to_values(weight * arrival.miss), 0)
        with_output = arrival.to_values(weight * arrival.hit)

        output_pivot = at(output, t) + arrival.to_output(weight * arrival.hit)
        output_scale = jnp.where(output_pivot > 0, 1 / output_pivot, 0)
        output_row = with_output * output_scale

        oldest = arrival.with_newest(at(front, arrival.oldest), at(with_newest, arrival.oldest))
        oldest = arrival.with_oldest(oldest, at(oldest + diagonal, arrival.oldest))
        oldest -= at(with_output, arrival.oldest) * output_row
        # No value comes before time 0.
        value_scale = jnp.where(t >= program.size - 1, 1 / at(oldest, arrival.oldest), 0)
        value_row = arrival.with_oldest(oldest * value_scale, 0)

        update = _Update(with_newest, with_output, output_row, oldest, value_row)
        return (front, diagonal, update), Factor(output_row, value_row, output_scale, value_scale)

    zeros = jnp.zeros(program.size)
    start = jnp.zeros((program.size, program.size)), zeros, _Update(*[zeros] * 5)
    return band.sweep(eliminate, program.arrivals, start, into)[1]


def substitute_forwards(
    factor: Factor, t: Index, arrival: Arrival, value_load: Row, output_load: Scalar
) -> tuple[Row, Loads]:
    """Make the two eliminations at t on a right-hand side, and pass the rest of it to t + 1."""
    value_load -= at(factor.output_row, t) * output_load
    oldest = at(value_load, arrival.oldest)
    loads = Loads(output_load * at(factor.output_scale, t), oldest * at(factor.value_scale, t))
    return arrival.with_oldest(value_load - at(factor.value_row, t) * oldest, 0), loads


def substitute_backwards(
    factor: Factor, loads: Loads, t: Index, arrival: Arrival, later: Row
) -> tuple[Row, Scalar]:
    """The solution for the values in row t and for log p(t), from the others in that row.

    `later` holds those, and 0 at the oldest place.
    """
    oldest = at(loads.value, t) - band.total(at(factor.value_row, t) * later)
    output_row = at(factor.output_row, t)
    log_output = at(loads.output, t) - band.total(output_row * later)
    log_output -= at(output_row, arrival.oldest) * oldest
    return arrival.with_oldest(later, oldest), log_output
