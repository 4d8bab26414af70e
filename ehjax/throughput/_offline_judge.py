"""What a schedule and prices of energy prove about the offline throughput.

The battery follows b_t = min(b_{t−1} + flow_t(g_t), room_t) from b_0 = 0, and never falls below 0.
A schedule that is cut down to what is at hand is achieved. For any prices λ_t ≥ 0, with λ = 0 after
the end, every schedule earns at most

    Σ max over g of (rate(g) + λ_t flow_t(g))  +  Σ room_t max(λ_{t+1} − λ_t, 0).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.throughput._rates import Rate
from ehjax.throughput._storage import Storage


class Tunnel(NamedTuple):
    """Harvests that may be spent at once, and how much may be carried out of each interval."""

    harvests: Float[Array, " t"]
    room: Float[Array, " t"]
    storage: Storage


class Schedule(NamedTuple):
    spending: Float[Array, " t"]
    prices: Float[Array, " t"]  # of a unit in the battery
    slopes: Float[Array, " t"]  # of the lines that stand for the rate


class OfflineEnds(NamedTuple):
    """Both ends in bits, the spending that attains the lower, and the size of their terms."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    spending: Float[Array, " t"]
    magnitude: Float[Array, ""]


def judge_offline(tunnel: Tunnel, rate: Rate, schedule: Schedule) -> OfflineEnds:
    harvests, room, storage = tunnel

    def spend(level: Array, interval: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        wish, harvest, room = interval
        return jnp.clip(level + storage.flow(wish, harvest), 0, room), level

    wishes, prices = jnp.maximum(schedule.spending, 0), jnp.maximum(schedule.prices, 0)
    _, levels = jax.lax.scan(spend, jnp.zeros(()), (wishes, harvests, room))
    spending = jnp.minimum(wishes, levels + harvests)
    earned, line = rate.bounds(spending, schedule.slopes)

    most_held = jnp.minimum(storage.kept * jnp.cumsum(harvests), room)
    profits = storage.most_profit(line, harvests, jnp.append(0, most_held[:-1]), prices)
    # Each level is rounded once, which may have made up so much energy.
    made_up = jnp.finfo(levels.dtype).eps * levels
    return OfflineEnds(
        lower=(earned - prices * made_up).mean(),
        upper=(profits + room * price_rises(prices)).mean(),
        spending=spending,
        magnitude=(jnp.abs(earned) + line.slope * spending).mean(),
    )


def price_rises(prices: Float[Array, " t"]) -> Float[Array, " t"]:
    """The worth of more room after each interval."""
    return jnp.maximum(jnp.diff(prices, append=0), 0)
