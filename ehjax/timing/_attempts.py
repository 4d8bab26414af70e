"""The unit battery's schemes at work, with their symbols drawn at random.

Each is a rule for when to attempt next. A larger battery ignores what a pulse leaves in it, so it
sends just as the unit battery would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._transmitter import Index, Transmitter, draw_from


class _Attempts(NamedTuple):
    policy: Float[Array, "rows waits"]
    frame: Index  # the wait after an attempt past the last row
    uniform: Array  # whether the first wait is uniform over a frame, in place of the policy
    costs: Int[Array, " x"]
    battery: Index
    key: PRNGKeyArray
    clock: Index  # the slots since the last pulse
    attempt: Index  # the time of the last attempt, or of the next once that is drawn
    left: Index  # the energy that the last pulse left
    # Whether a harvest came since. A full battery in harvest-first order shows it for one slot.
    charged: Array


def attempting_transmitter(
    channel: EnergyHarvestingChannel,
    policy: Float[ArrayLike, "rows waits"],
    frame: ArrayLike,
    key: PRNGKeyArray,
    uniform: ArrayLike = False,
) -> Transmitter:
    """`policy` is as in `policy_rate`. A modulo scheme is a policy of one row, with a frame."""
    frame, costs, battery, zero = (
        jnp.asarray(one).astype(int) for one in (frame, channel.costs, channel.battery, 0)
    )
    rules = jnp.asarray(policy), frame, jnp.asarray(uniform), costs, battery
    return Transmitter(_attempt, _Attempts(*rules, key, zero, zero, zero, zero > 0))


def _attempt(last: _Attempts, level: Index) -> tuple[_Memory, Index]:
    wait, key = draw_from(last.policy[jnp.minimum(last.attempt, len(last.policy) - 1)], last.key)
    key, wait_key, pulse_key = jax.random.split(key, 3)
    wait = jnp.where(last.uniform, jax.random.randint(wait_key, (), 0, last.frame), wait) + 1
    wait = jnp.where(last.attempt < jnp.where(last.uniform, 1, len(last.policy)), wait, last.frame)
    attempt, clock = last.attempt + wait * (last.attempt == last.clock), last.clock + 1

    charged = last.charged | (level > last.left)
    sends = (attempt == clock) & charged
    symbol = sends * jax.random.randint(pulse_key, (), 1, len(last.costs))
    left = jnp.where(sends, jnp.minimum(level - last.costs[symbol], last.battery), last.left)
    clock, attempt, charged = clock * ~sends, attempt * ~sends, charged & ~sends
    return last._replace(key=key, clock=clock, attempt=attempt, left=left, charged=charged), symbol
