"""The battery, slot by slot. It shares no code with the kernels, so each checks the other."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, Shaped

from ehjax.channels._batching import over_q
from ehjax.channels._channel import refuse_real_output
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._transmitter import MAX_SLOTS, Transmitter
from ehjax.core._chains import stationary_distribution
from ehjax.core._checks import check_key, known_value, whole_number, within_limit
from ehjax.core._precision import prefer_float64
from ehjax.core._user_function import Snapshot, jit_bounded, snapshot


class Trace(NamedTuple):
    """What happened in each slot."""

    harvests: Shaped[Array, "*q slot"]  # whether energy arrived just before it, or how much
    levels: Int[Array, "*q slot"]  # the energy at hand, that harvest included
    inputs: Int[Array, "*q slot"]
    outputs: Int[Array, "*q slot"]


@prefer_float64
def simulate_battery(
    channel: EnergyHarvestingChannel, transmitter: Transmitter, slots: int, *, key: PRNGKeyArray
) -> Trace:
    """Run a transmitter on any variant of the channel.

    The battery starts as it is after a pulse: empty, with one chance to harvest before slot 0.

    Args:
        channel: A batch of channels is simulated from the same key.
        transmitter: Chooses the symbols; the channel's `strategies` play no part.
        slots: The number of channel uses.
        key: A JAX random key, which fixes the result.

    Returns:
        A named tuple of arrays with the slot on the last axis: `harvests` (whether energy arrived
        just before the slot), `levels` (the energy then at hand), `inputs` and `outputs`.
        With a `HarvestProcess`, `harvests` holds the number of units captured.

    Raises:
        ValueError: If the transmitter spends energy that is not there, or sends a symbol outside
            the alphabet. Under `jit` or `vmap` the error comes from `equinox.error_if`.
    """
    if not isinstance(channel, EnergyHarvestingChannel):
        raise ValueError(
            f"expected an EnergyHarvestingChannel, got {type(channel).__name__}; "
            "simulate_channel takes any channel"
        )
    if not isinstance(transmitter, Transmitter):
        raise ValueError(
            f"expected a Transmitter, got {type(transmitter).__name__}; "
            "write Transmitter(send, memory)"
        )
    channel = channel._checked()
    if channel._gaussian is not None:
        refuse_real_output()
    check_key(key)
    slots = whole_number(slots, "slots", 1, MAX_SLOTS)
    within_limit((channel.q.size, slots), MAX_SLOTS, "the trace (q × slots)")
    simulation = snapshot(functools.partial(_simulate, transmitter, slots), channel, key)
    trace, faults = _run(simulation, channel, key)
    known = known_value(faults)
    if known is None:
        return eqx.error_if(
            trace,
            faults.any(),
            "the transmitter spent energy that was not there or sent an unknown symbol, "
            "or a setting of the channel is out of range",
        )
    if known.any():
        _refuse(channel, trace, np.unravel_index(known.argmax(), known.shape))
    return trace


def _refuse(channel: EnergyHarvestingChannel, trace: Trace, where: tuple[Any, ...]) -> None:
    symbol = int(trace.inputs[where])
    sent = f"in slot {where[-1]} the transmitter sent symbol {symbol}"
    if not 0 <= symbol < channel.alphabet:
        raise ValueError(f"{sent}, but the symbols run from 0 to {channel.alphabet - 1}")
    raise ValueError(
        f"{sent}, which costs {channel.costs[symbol]}, at energy level {trace.levels[where]}"
    )


@jit_bounded
def _run(simulation: Snapshot, channel: EnergyHarvestingChannel, key: PRNGKeyArray) -> Any:
    return simulation(channel, key)


def _simulate(
    transmitter: Transmitter, slots: int, channel: EnergyHarvestingChannel, key: PRNGKeyArray
) -> tuple[Trace, Bool[Array, "*q slot"]]:
    harvest_key, repeat_key, leak_key, noise_key = jax.random.split(key, 4)
    costs = jnp.asarray(channel.costs)

    def with_seen(output: Array, next_harvest: Array, next_level: Array) -> Array:
        seen = next_harvest if channel.receiver_sees == "harvest" else next_level
        return output * channel._seen_count + seen if channel.receiver_sees else output

    def run(single: EnergyHarvestingChannel) -> tuple[Trace, Array]:
        noise: Any = single.noise

        def step(carry: tuple[Array, Array, Array, Any], drawn: tuple) -> tuple[tuple, tuple]:
            (slot, stored, sent, memory), (harvest, mode) = carry, drawn
            level = stored + harvest * channel.harvest_size
            if not channel.harvest_first:
                level = jnp.minimum(level, channel.battery)
            told = ()
            if transmitter.informed:
                output = _receive(noise, sent, noise_keys[slot - 1])
                output = jnp.where(slot == 0, -1, with_seen(output, harvest, level))
                told = level * channel._modes + mode, output
            memory, symbol = transmitter.send(memory, level, *told)
            symbol = _as_symbol(symbol)
            stored = jnp.minimum(level - costs[symbol], channel.battery)
            fault = (stored < 0) | (symbol < 0) | (symbol >= channel.alphabet)
            if single.discharge is not None:
                leaks = jax.random.bernoulli(
                    jax.random.fold_in(leak_key, slot), single.discharge, (channel.battery,)
                )
                stored -= (leaks & (jnp.arange(channel.battery) < stored)).sum()
            return (slot + 1, stored, symbol, memory), (level, symbol, fault)

        harvesting = _harvests if single.harvest is None else _captured_units
        # What the receiver sees at the end of a slot is the harvest or the level of the next.
        more = slots + bool(channel.receiver_sees)
        harvests, modes = harvesting(single, more, harvest_key, repeat_key)
        noise_keys = jax.random.split(noise_key, more)
        start: Any = *[jnp.zeros((), int)] * 3, transmitter.memory
        levels, inputs, faults = jax.lax.scan(step, start, (harvests, modes))[1]
        # A traced setting that is out of range has become NaN.
        invalid = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(single)]).any()
        outputs = _through_noise(noise, inputs, noise_key)
        outputs = with_seen(outputs, jnp.roll(harvests, -1), jnp.roll(levels, -1))
        trace = Trace(harvests, levels, inputs, outputs)
        return jax.tree.map(lambda path: path[:slots], (trace, faults | invalid))

    return over_q(run, channel)


def _harvests(
    channel: EnergyHarvestingChannel, slots: int, key: PRNGKeyArray, repeat_key: PRNGKeyArray
) -> tuple[Bool[Array, " slot"], Int[Array, " slot"]]:
    """With probability `burstiness` a slot repeats the one before, and otherwise tosses afresh."""
    tosses = jax.random.bernoulli(key, channel.q, (slots,))
    if channel.burstiness is None:
        return tosses, jnp.zeros(slots, int)
    repeats = jax.random.bernoulli(repeat_key, channel.burstiness, (slots,))
    harvests = tosses[jax.lax.cummax(jnp.where(repeats, 0, jnp.arange(slots)))]
    return harvests, harvests.astype(int)


def _captured_units(
    channel: EnergyHarvestingChannel, slots: int, key: PRNGKeyArray, mode_key: PRNGKeyArray
) -> tuple[Int[Array, " slot"], Int[Array, " slot"]]:
    """The mode starts from its stationary distribution. A harvest is captured with chance q."""
    process: Any = channel.harvest
    capture_key, size_key = jax.random.split(key)
    modes = jnp.zeros(slots, int)
    if process.transitions is not None:

        def move(distribution: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            mode = jax.random.choice(key, process.modes, p=distribution)
            return process.transitions[mode], mode

        start = stationary_distribution(process.transitions)
        modes = jax.lax.scan(move, start, jax.random.split(mode_key, slots))[1]
    units = _through_noise(jnp.atleast_2d(process.units), modes, size_key)
    return units * jax.random.bernoulli(capture_key, channel.q, (slots,)), modes


def _through_noise(
    noise: Array | None, inputs: Int[Array, " slot"], key: PRNGKeyArray
) -> Int[Array, " slot"]:
    if noise is None:
        return inputs
    pairs = inputs, jax.random.split(key, inputs.size)
    return jax.lax.map(lambda pair: _receive(noise, *pair), pairs, batch_size=4096)


def _receive(noise: Array | None, sent: Int[Array, ""], key: PRNGKeyArray) -> Int[Array, ""]:
    return sent if noise is None else jax.random.choice(key, noise.shape[1], p=noise[sent])


def _as_symbol(symbol: Any) -> Int[Array, ""]:
    symbol = jnp.asarray(symbol)
    if symbol.ndim or symbol.dtype.kind not in "biu":
        raise ValueError(
            f"send must give one integer symbol, got {symbol.dtype} of shape {symbol.shape}"
        )
    return symbol.astype(int)
