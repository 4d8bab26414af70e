"""What a schedule and prices of energy prove about the offline throughput.

The level follows b_t = min(ρ b_{t−1} + inflow_t − cost_t(g_t), room_t) from b_0 = 0, where ρ is the
share that does not leak, and it never falls below 0. A schedule of spendings g_t that is cut down
to what the battery allows is achieved. By weak duality, for any prices λ_t ≥ 0, with λ = 0 after
the end, every schedule earns at most

    Σ max over g of (rate_t(g) + λ_t (inflow_t − cost_t(g)))  +  Σ room_t max(ρ λ_{t+1} − λ_t, 0).

These are the multipliers of directional water-filling (Ozel, Tutuncuoglu, Yang, Ulukus and Yener,
"Transmission with energy harvesting nodes in fading wireless channels", 2011).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.throughput._arguments import mean_of_real
from ehjax.throughput._node import Node, Radio, at_most, is_outage

Trace = Float[Array, " t"]


class Tunnel(NamedTuple):
    """The energy that is left for the radio, once the load has its share."""

    inflow: Trace  # what the level gains if the radio is silent
    outside: Trace  # what can be spent without passing through the battery
    room: Trace
    rounding: Trace  # the size of the levels from which `inflow` was computed
    is_outage: Bool[Array, " t"]
    is_real: Bool[Array, " t"]  # false in the padding
    node: Node


class Schedule(NamedTuple):
    spending: Trace
    prices: Trace  # of a unit in the battery


class OfflineEnds(NamedTuple):
    """Both ends in bits, the size of their terms, and the schedule that attains the lower."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    magnitude: Float[Array, ""]
    spending: Trace
    levels: Trace  # before each interval


def judge_offline(tunnel: Tunnel, radio: Radio, schedule: Schedule) -> OfflineEnds:
    node, outside = tunnel.node, tunnel.outside

    def levels_before(flows: Trace) -> Trace:
        def step(level: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.clip(node.retained * level + interval[0], 0, interval[1]), level

        return jax.lax.scan(step, jnp.zeros(()), (flows, tunnel.room))[1]

    wishes = jnp.clip(schedule.spending, 0, node.most_spending)
    levels = levels_before(tunnel.inflow - node.cost(wishes, outside))
    spending = jnp.minimum(wishes, node.affordable(node.retained * levels + tunnel.inflow, outside))
    earned = radio.earned(spending)

    # No level is above that of a silent radio, which may therefore stand in for the room.
    highest, prices = levels_before(tunnel.inflow), jnp.maximum(schedule.prices, 0)
    line = radio.line(wishes, node.spending_price(radio, outside, prices))
    profits = node.most_profit(line, outside, node.retained * highest, prices)
    profits += prices * tunnel.inflow + jnp.append(highest[1:], 0) * room_prices(node, prices)
    # Each level is rounded a few times, which may have made up or lost so much energy.
    rounding = 2 * jnp.finfo(levels.dtype).eps * (node.retained * levels + tunnel.rounding) * prices
    terms = jnp.stack(
        [earned - rounding, profits + rounding, jnp.abs(earned) + line.slope * spending]
    )
    lower, upper, magnitude = mean_of_real(terms, tunnel.is_real)
    return OfflineEnds(lower, upper, magnitude, spending, levels)


def room_prices(node: Node, prices: Trace) -> Trace:
    """What more room after each interval is worth."""
    return jnp.maximum(node.retained * jnp.append(prices[1:], 0) - prices, 0)


def tunnel_of(harvests: Trace, is_real: Bool[Array, " t"], node: Node) -> Tunnel:
    size = at_most(node.battery, jax.lax.stop_gradient(2 * harvests.sum() + 1))
    room = jnp.full_like(harvests, size)
    if not node.harvest_first:
        # min(b + e, size) = min(b, size − e) + e, so a harvest that must first fit in the battery
        # is one that may be spent at once, after an interval that had to leave room for it.
        stored = node.kept * harvests
        harvests = jnp.where(stored > size, size, jnp.where(size > 0, stored, 0))
        room = _before_leak(node, size - jnp.append(harvests[1:], 0), size)
        node = dataclasses.replace(node, efficiency=None, harvest_first=True)
    room = jnp.where(jnp.append(is_real[1:], False), room, 0)
    drawn, outside = node.receive(jnp.zeros(()), harvests)
    inflow, none = drawn + node.kept * outside, jnp.zeros_like(room)
    tunnel = Tunnel(inflow, outside, room, none, none > 0, is_real, node)
    return tunnel if node.load is None else _above_reserve(tunnel, node.load)


def _above_reserve(tunnel: Tunnel, load: Float[Array, ""]) -> Tunnel:
    """The same problem in the level above the reserve that later loads need.

    A silent node has the highest level at all times, so it serves the most load in each interval.
    Any other serves as much if and only if it keeps within some slack of that level. The slack is 0
    at an outage, and going backwards it grows by what the silent node loses to overflow.
    """
    node = tunnel.node

    def stay_silent(level: Array, interval: tuple[Array, Array]) -> tuple[Array, tuple]:
        unlimited = node.retained * level + interval[0]
        level = at_most(jnp.where(unlimited < 0, 0, unlimited), interval[1])
        return level, (level, unlimited - level)

    def look_back(later: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        slack = _before_leak(node, later, interval[0])
        earlier = slack + interval[1]
        # A constant 0, since the leak would magnify its derivative from step to step.
        return jnp.where(earlier > 0, earlier, 0), slack

    _, (silent, excess) = jax.lax.scan(stay_silent, jnp.zeros(()), (tunnel.inflow, tunnel.room))
    _, slack = jax.lax.scan(look_back, jnp.zeros(()), (silent, excess), reverse=True)
    inflow = tunnel.inflow - (silent - slack)
    return tunnel._replace(
        inflow=jnp.where(inflow < 0, 0, inflow),
        room=tunnel.room - silent + slack,
        rounding=jnp.where((slack > 0) | (inflow > 0), silent + load, 0),
        is_outage=is_outage(-excess, load),
    )


def _before_leak(node: Node, amount: Array, most: Array) -> Array:
    """The largest level, up to `most`, of which the leak leaves no more than this amount."""
    within = (amount <= node.retained * most) & (node.retained > 0)
    return jnp.where(within, amount / jnp.where(within, node.retained, 1), most)
