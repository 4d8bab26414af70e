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

import jax.numpy as jnp
import numpy as np

from ehjax.exact import _band as band
from ehjax.exact._band import Index, Row, Scalar


class Program(NamedTuple):
    """The program on the edges of a band that leave the times below `rows`."""

    rows: Index
    log_stay: Scalar  # log(1 − q)
    hit: Row
    miss: Row
    first_reward: Row  # `reward` at t = 0, from which it falls linearly

    @property
    def size(self) -> int:
        return len(self.hit)

    @property
    def wait(self) -> np.ndarray:
        return band.waits(self.size)

    @property
    def arrivals(self) -> Index:
        """The number of rows that hold edges."""
        return self.rows + self.size - 1

    @property
    def edges(self) -> Index:
        return self.rows * (self.size - 1)

    def reward(self, t: Index) -> Row:
        return self.first_reward + self.hit * (self.log_stay * t)

    def to_edges(self, values: Row, log_output: Scalar) -> Row:
        """G y on the edges into one time."""
        return values - self.miss * values[-1] + self.hit * log_output

    def to_values(self, t: Index, on_edges: Row) -> Row:
        """What the edges into t add to the V part of Gᵀ `on_edges`."""
        arriving = jnp.where(t < self.rows, -band.total(self.miss * on_edges), 0)
        return jnp.where(self.wait == 0, arriving, on_edges)

    def to_output(self, on_edges: Row) -> Scalar:
        """The log p(t) part of Gᵀ `on_edges`."""
        return band.total(self.hit * on_edges)


def flow_program(q: Scalar, m: Scalar, rows: Index, size: int) -> Program:
    """The program with waits below `size`, which is a multiple of 8."""
    wait, log_stay = band.waits(size), jnp.log1p(-q)
    hit, miss = -jnp.expm1(log_stay * wait), jnp.exp(log_stay * wait)
    first_reward = hit * (jnp.log(m * hit) - log_stay * wait)
    return Program(rows, log_stay, hit, *(jnp.where(wait > 0, x, 0) for x in (miss, first_reward)))
