"""The best flow of attempts as a concave program, and its Newton system.

An edge k → t says that the attempt at time k is followed by one at time t. In nats, with

    wait     t − k
    miss     (1 − q)^wait, the chance that the battery is still empty after that wait
    hit      1 − miss
    flow     the chance that the edge is used and that the battery is empty after slot k
    reward   hit × log(m × hit × (1 − q)^k)
    output   p(t) = Σ_k hit × flow, the distribution of the gap between pulses
    rate     λ, the price of one slot

the program is

    maximise     Σ (reward − λ wait) flow − Σ_t p(t) log p(t)     over flow ≥ 0
    subject to   Σ_t flow(k, t) − Σ_j miss × flow(j, k) = [k = 0]     for each k < rows.

The capacity is the λ at which the maximum is 0. The multiplier of the constraint at k is the
*value* V_k of an empty battery at that time, and V_t = 0 for t ≥ rows. A flow is optimal if every

    slack = V_k − miss × V_t + hit × log p(t) − reward + λ wait

is at least 0, and is 0 wherever the flow is not. The first three terms are linear in the node
variables y = (V, log p); write them as G y.

Only waits below B are allowed, so the edges into t form a *row* of B numbers, one for each of the
times t − B + 1, …, t. Time k has the place k mod B, so the newest time takes the place of the
oldest and nothing has to move. The place of t itself holds no edge. Loops stop after a traced
number of rows, so the work follows q although the shapes do not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Row = Float[Array, " B"]
Edges = Float[Array, "t B"]
Times = Float[Array, " t"]
Carry = TypeVar("Carry")
Stored = TypeVar("Stored")


def at(stack: Array, t: Index) -> Array:
    return jax.lax.dynamic_index_in_dim(stack, t, keepdims=False, allow_negative_indices=False)


def window(array: Array, start: Index, size: int) -> Array:
    return jax.lax.dynamic_slice(array, (start,), (size,), allow_negative_indices=False)


def total(row: Row) -> Scalar:
    """The sum of a row, in eight chains so that no addition waits long for the last."""
    return jax.lax.optimization_barrier(row.reshape(-1, 8).sum(0)).sum()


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


class Arrival(NamedTuple):
    """The edges into one time t."""

    wait: Row
    hit: Row
    miss: Row
    reward: Row
    newest: Index  # the place of t
    oldest: Index  # the place of t − B + 1
    has_value: Bool[Array, ""]  # whether V_t is a variable

    def with_newest(self, row: Array, entry: Array | float) -> Array:
        return jnp.where(jnp.arange(len(self.wait)) == self.newest, entry, row)

    def with_oldest(self, row: Row, entry: Array | float) -> Row:
        return jnp.where(jnp.arange(len(self.wait)) == self.oldest, entry, row)

    def to_edges(self, values: Row, log_output: Scalar) -> Row:
        """G y on these edges."""
        return values - self.miss * at(values, self.newest) + self.hit * log_output

    def to_values(self, on_edges: Row) -> Row:
        """What these edges add to the V part of Gᵀ `on_edges`."""
        arriving = jnp.where(self.has_value, -total(self.miss * on_edges), 0)
        return self.with_newest(on_edges, arriving)

    def to_output(self, on_edges: Row) -> Scalar:
        """The log p(t) part of Gᵀ `on_edges`."""
        return total(self.hit * on_edges)


class Program(NamedTuple):
    """The program on the edges of a band that leave the times below `rows`."""

    rows: Index
    log_stay: Scalar  # log(1 − q)
    # The wait, hit, miss and reward of each place if t were 0, at [t mod B].
    tables: tuple[Float[Array, "B B"], ...]

    @property
    def size(self) -> int:
        return len(self.tables[0])

    @property
    def arrivals(self) -> Index:
        """The number of times t that edges reach, with t = 0."""
        return self.rows + self.size - 1

    @property
    def edges(self) -> Index:
        return self.rows * (self.size - 1)

    def into(self, t: Index) -> Arrival:
        newest, oldest = jax.lax.rem(t, self.size), jax.lax.rem(t + 1, self.size)
        wait, hit, miss, reward = (at(table, newest) for table in self.tables)
        reward += hit * (self.log_stay * t)
        return Arrival(wait, hit, miss, reward, newest, oldest, t < self.rows)


def flow_program(q: Scalar, m: Scalar, rows: Index, size: int) -> Program:
    """The program with waits below `size`, which is a multiple of 8."""
    wait, log_stay = jnp.arange(size, dtype=float), jnp.log1p(-q)
    hit, miss = -jnp.expm1(log_stay * wait), jnp.exp(log_stay * wait)
    reward = hit * (jnp.log(m * hit) - log_stay * wait)
    places = jnp.arange(size)
    waits = (places[:, None] - places) % size
    tables = (jnp.where(wait > 0, column, 0)[waits] for column in (wait, hit, miss, reward))
    return Program(rows, log_stay, tuple(tables))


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
    """Factorise Gᵀ diag(weights) G + diag(0, p), reusing the memory of an earlier factor.

    The edges into t touch only log p(t) and the B values V_(t−B+1) … V_t. So Gaussian elimination
    can walk through time with one B × B matrix, the *front*. At each t it adds those edges, and
    eliminates log p(t) and V_(t−B+1), which no later edge touches. This is the frontal method
    (Irons, "A frontal solution program for finite element analysis", 1970).
    """

    def eliminate(t: Index, carry: tuple[Array, Row, _Update], _: Factor) -> tuple[Any, Factor]:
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
    return sweep(eliminate, program.arrivals, start, into)[1]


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
    oldest = at(loads.value, t) - total(at(factor.value_row, t) * later)
    output_row = at(factor.output_row, t)
    log_output = at(loads.output, t) - total(output_row * later)
    log_output -= at(output_row, arrival.oldest) * oldest
    return arrival.with_oldest(later, oldest), log_output
