"""The unit battery's schemes at work: modulo codecs, and transmitters of random attempts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ehjax.channels._batching import check_channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._transmitter import Index, Transmitter, draw_from
from ehjax.core._checks import whole_number
from ehjax.core._geometric import MAX_HORIZON
from ehjax.timing._timing_channel import Integers, outputs_to_timings, whole_numbers


def modulo_encoder(
    channel: EnergyHarvestingChannel, symbols: Integers, frame: int, pulses: Integers | None = None
) -> Transmitter:
    """A transmitter that sends symbol u in the first charged slot of u, u + N, u + 2N, ….

    Slots count from 0 after each pulse. It falls silent when the message ends.

    Args:
        channel: Gives the alphabet and the cost of each pulse.
        symbols: The message, in symbols from 0 to N − 1.
        frame: N.
        pulses: The non-zero input that ends each gap, by default 1. With a larger alphabet it
            carries a second message.
    """
    frame = _checked_frame(frame)
    return _encoder(channel, whole_numbers(symbols, "symbols", 0, frame - 1), frame, pulses)


def extended_modulo_encoder(
    channel: EnergyHarvestingChannel, symbols: Integers, frame: int, pulses: Integers | None = None
) -> Transmitter:
    """Like `modulo_encoder`, for symbols of any size.

    The receiver always learns u mod N, and u itself only if energy came in time. The rest of the
    rate needs an outer code for the channel `timing_law` describes.
    """
    return _encoder(channel, whole_numbers(symbols, "symbols", 0), _checked_frame(frame), pulses)


def modulo_decode(
    outputs: Integers, frame: int
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """The symbols modulo the frame, and the pulses, as far as noiseless `outputs` hold them."""
    timings, pulses = outputs_to_timings(outputs)
    return (timings - 1) % _checked_frame(frame), pulses


class _Message(NamedTuple):
    symbols: Int[Array, " n+1"]
    pulses: Int[Array, " n+1"]  # the last is 0, the silence after the message
    costs: Int[Array, " x"]
    frame: Int[Array, ""]
    sent: Int[Array, ""]
    clock: Int[Array, ""]


def _encoder(
    channel: EnergyHarvestingChannel, symbols: Array, frame: int, pulses: Integers | None
) -> Transmitter:
    if not isinstance(channel, EnergyHarvestingChannel):
        raise ValueError(f"expected an EnergyHarvestingChannel, got {type(channel).__name__}")
    channel = check_channel(channel)
    pulses = np.ones(symbols.size, int) if pulses is None else pulses
    pulses = whole_numbers(pulses, "pulses", 1, channel.alphabet - 1)
    if pulses.size != symbols.size:
        raise ValueError(f"{symbols.size} symbols need as many pulses, got {pulses.size}")
    fields = jnp.append(symbols, 0), jnp.append(pulses, 0), channel.costs, frame, 0, 0
    return Transmitter(_send, _Message(*(jnp.asarray(field, int) for field in fields)))


def _send(memory: _Message, level: Int[Array, ""]) -> tuple[_Message, Int[Array, ""]]:
    late, pulse = memory.clock - memory.symbols[memory.sent], memory.pulses[memory.sent]
    sending = (late >= 0) & (late % memory.frame == 0) & (level >= memory.costs[pulse])
    sending &= pulse > 0
    clock = jnp.where(sending, 0, memory.clock + 1)
    return memory._replace(sent=memory.sent + sending, clock=clock), sending * pulse


def _checked_frame(frame: int) -> int:
    return whole_number(frame, "frame", 1, MAX_HORIZON)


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
    """`policy` is as in `policy_rate`. A modulo scheme is a policy of one row, with a frame.

    A larger battery ignores what a pulse leaves in it, so it sends as the unit battery would.
    """
    frame, costs, battery, zero = (
        jnp.asarray(one).astype(int) for one in (frame, channel.costs, channel.battery, 0)
    )
    rules = jnp.asarray(policy), frame, jnp.asarray(uniform), costs, battery
    return Transmitter(_attempt, _Attempts(*rules, key, zero, zero, zero, zero > 0))


def _attempt(last: _Attempts, level: Index) -> tuple[_Attempts, Index]:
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
