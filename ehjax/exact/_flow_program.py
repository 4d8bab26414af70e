"""The best flow of attempts as a concave program. docs/capacity.md derives it.

An edge k → t says that the attempt at time k is followed by one at time t. In nats, with

    wait     t − k
    miss     (1 − q)^wait, the chance that the battery is still empty after that wait
    hit      1 − miss
    flow     the chance that the edge is used and that the battery is empty after slot k
    reward   hit × log(m × hit × (1 − q)^k)
    output   p(t) = Σ_k hit × flow, the law of the gap between pulses
    rate     λ, the price of one slot

the program is

    maximise     Σ (reward − λ wait) flow − Σ_t p(t) log p(t)     over flow ≥ 0
    subject to   Σ_t flow(k, t) − Σ_j miss × flow(j, k) = [k = 0]     for each k < rows.

The capacity is the λ at which the maximum is 0. The multiplier of the constraint at k is the
*value* V_k of an empty battery at that time, and V_t = 0 for t ≥ rows. A flow is optimal if every

    slack = V_k − miss × V_t + hit × log p(t) − reward + λ wait

is at least 0, and is 0 wherever the flow is not. The first three terms are linear in the node
variables y = (V, log p); write them as G y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.exact import _band as band
from ehjax.exact._band import Index, Row, Scalar, at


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
        arriving = jnp.where(self.has_value, -band.total(self.miss * on_edges), 0)
        return self.with_newest(on_edges, arriving)

    def to_output(self, on_edges: Row) -> Scalar:
        """The log p(t) part of Gᵀ `on_edges`."""
        return band.total(self.hit * on_edges)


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
