"""The capacities with no battery and with an unlimited one, which are both memoryless problems.

Without storage the harvest is a state that the transmitter sees causally, so the capacity is
max I(U; Y) over strategies U from the harvest to a symbol (Shannon, "Channels with side information
at the transmitter", 1958). With unlimited storage it is max I(X; Y) subject to E[cost] ≤ the mean
harvest, by save-and-transmit (Ozel and Ulukus, "Achieving AWGN capacity under stochastic energy
harvesting", 2012).
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels._batching import Channel, check_channel, over_q
from ehjax.channels._channel import MAX_KERNEL_ENTRIES
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import (
    has_hidden_battery,
    has_independent_harvests,
    has_unit_costs,
    is_noiseless,
)
from ehjax.channels.noise._real_output import Quote, closes_for_real_outputs
from ehjax.core._checks import tolerance, within_limit
from ehjax.core._derivatives import opened
from ehjax.core._entropy import binary_entropy_nats
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.finite_state.memoryless._judge import Budget, MemorylessTables
from ehjax.finite_state.memoryless._search import search_memoryless
from ehjax.methods._ceiling import trivial_bits
from ehjax.methods._memoryless import matrix_capacity
from ehjax.methods._ties import optimum_for_gradients
from ehjax.timing._grid import solve_unit_battery


def _strategy_count(channel: Channel) -> int:
    affordable = _affordable_by_size(_require_harvesting(channel, "zero_storage_capacity"))[1]
    return max(math.prod(affordable.sum(1).tolist()), affordable.shape[1])


@require_float64
@closes_for_real_outputs("lower", rows=_strategy_count)
def zero_storage_capacity(channel: Channel, *, tol: float = 1e-9) -> Result:
    """The capacity if each harvest had to be spent in its own slot, or be lost.

    It keeps the channel's alphabet, noise, costs and harvests, and ignores its battery.

    Args:
        channel: An energy-harvesting channel with independent harvests.
        tol: The bracket width wanted, in bits. With a `GaussianNoise`, as for `capacity`.

    Returns:
        `params["p_u"]` is the best distribution on the strategies "send x after a harvest". In
        general one picks a symbol for each size of harvest, and the largest size varies fastest.
    """
    channel = _require_harvesting(channel, "zero_storage_capacity")
    if not has_independent_harvests(channel):
        raise ValueError(
            "zero_storage_capacity does not cover Markov modes or bursty harvests; use capacity "
            "on the channel with battery=0 and harvest_first=True"
        )
    if channel.receiver_sees:
        raise ValueError(
            f"zero_storage_capacity does not cover a receiver that sees the {channel.receiver_sees}"
            "; use capacity on the channel with battery=0 and harvest_first=True"
        )
    if _has_closed_forms(channel):
        return solve_unit_battery(
            _noiseless_zero_storage,
            channel,
            tol,
            finite_derivative_at=(0,),
            alphabet=channel.alphabet,
        )
    return _any_zero_storage(channel, tolerance(tol))


@require_float64
@closes_for_real_outputs("upper", rows=lambda channel: channel.feasible.shape[1])
def infinite_storage_capacity(channel: Channel, *, tol: float = 1e-9) -> Result:
    """The capacity with an unlimited battery that does not leak: only mean energy is limited.

    It keeps the channel's alphabet, noise, costs and mean harvest, and bounds its capacity from
    above, with or without feedback. The `value` is therefore the upper end.

    Args:
        channel: An energy-harvesting channel.
        tol: The bracket width wanted, in bits. With a `GaussianNoise`, as for `capacity`.

    Returns:
        `params["p_x"]` is the best distribution of the input symbol.
    """
    channel = _require_harvesting(channel, "infinite_storage_capacity")
    if not has_hidden_battery(channel):
        raise ValueError(
            "infinite_storage_capacity does not cover a receiver that sees the battery, which "
            "tells it what was spent; use genie_bound"
        )
    if _has_closed_forms(channel):
        return solve_unit_battery(
            _noiseless_infinite_storage,
            channel,
            tol,
            finite_derivative_at=(1,),
            alphabet=channel.alphabet,
            harvest_size=channel.harvest_size,
        )
    return _any_infinite_storage(without_modes(channel), tolerance(tol))


def without_modes(channel: Any) -> EnergyHarvestingChannel:
    """A channel with the same mean harvest. Call it before `jit`, which would hide a cycle."""
    if channel.harvest is None or channel.harvest.transitions is None:
        return channel
    harvest = channel.harvest._with(units=channel.harvest.law, transitions=None)
    # A strategy may have a column for each mode.
    return channel._with(harvest=harvest, _chosen_strategies=None)


def _require_harvesting(channel: Channel, name: str) -> EnergyHarvestingChannel:
    channel = check_channel(channel)
    if not isinstance(channel, EnergyHarvestingChannel):
        kind = type(channel).__name__
        raise ValueError(f"{name} needs a battery, which a {kind} lacks; use capacity")
    return channel


def _has_closed_forms(channel: EnergyHarvestingChannel) -> bool:
    return is_noiseless(channel) and has_unit_costs(channel) and channel.harvest is None


def _closed_form(
    nats: Array, tol: Array, quote: Quote, law_name: str, send: Array, alphabet: int
) -> Result:
    law = jnp.full(alphabet, send / (alphabet - 1)).at[0].set(1 - send)
    return optimum_bracket(
        nats,
        nats,
        gradient_of=nats,
        quote=quote,
        tol=tol,
        params={law_name: law},
        magnitude=nats,
        ceiling=math.log2(alphabet),
    )


def _noiseless_zero_storage(q: Array, m: Array, tol: Array, *, alphabet: int) -> Result:
    odds_over_q = m * jnp.exp((1 - q) * jnp.log1p(-q) / q)
    # With four or more symbols and little energy, the best strategy never stays silent.
    attempt = jax.lax.stop_gradient(jnp.minimum(odds_over_q / (1 + q * odds_over_q), 1))
    sent = attempt * q
    nats = binary_entropy_nats(sent) - attempt * binary_entropy_nats(q) + sent * jnp.log(m)
    return _closed_form(nats, tol, "lower", "p_u", attempt, alphabet)


def _noiseless_infinite_storage(
    q: Array, m: Array, tol: Array, *, alphabet: int, harvest_size: int
) -> Result:
    send = jnp.minimum(q * harvest_size, m / (m + 1))
    nats = binary_entropy_nats(send) + send * jnp.log(m)
    return _closed_form(nats, tol, "upper", "p_x", send, alphabet)


@jax.jit
def _any_zero_storage(channel: EnergyHarvestingChannel, tol: Float[Array, ""]) -> Result:
    def best_input(single: EnergyHarvestingChannel) -> Array:
        return search_memoryless(strategy_rows(single), None).law

    def solve(single: EnergyHarvestingChannel) -> Result:
        return matrix_capacity(
            strategy_rows(single),
            None,
            tol,
            law_name="p_u",
            ceiling=trivial_bits(single, single.alphabet),
            break_ties=functools.partial(optimum_for_gradients, best_input, single),
        )

    return over_q(solve, channel._with(discharge=None))


def strategy_rows(channel: EnergyHarvestingChannel) -> Float[Array, "u y"]:
    """The matrix p(y | u) of Shannon's strategies."""
    noise = _noise_matrix(channel)
    sizes, affordable = _affordable_by_size(channel)
    outputs = noise.shape[1]
    within_limit((*affordable.sum(1).tolist(), outputs), MAX_KERNEL_ENTRIES, "the kernel")
    rows = jnp.zeros((1, outputs))
    for probability, symbols in zip(_size_probabilities(channel, sizes), affordable, strict=True):
        rows = (rows[:, None] + probability * noise[symbols]).reshape(-1, outputs)
    return rows


def strategy_symbols(channel: EnergyHarvestingChannel) -> Int[np.ndarray, "u level"]:
    """What each of those strategies sends at each energy level of a channel without storage."""
    affordable = _affordable_by_size(channel)[1]
    table = np.array(list(itertools.product(*map(np.flatnonzero, affordable))))
    sizes = (affordable <= channel._affordable[:, None]).all(2).sum(1) - 1
    sizes[0] = 0  # both sizes may pay for the same symbols
    return table[:, sizes]


def _affordable_by_size(
    channel: EnergyHarvestingChannel,
) -> tuple[Int[np.ndarray, " size"], Bool[np.ndarray, "size x"]]:
    """The sizes of harvest, and the symbols that each pays for. Alike sizes of a process merge."""
    sizes = [0, channel.harvest_size]
    if channel.harvest is not None:
        sizes = sorted({cost for cost in channel.costs if cost < channel.harvest.units.shape[-1]})
    return np.array(sizes), np.array(sizes)[:, None] >= channel.costs


def _size_probabilities(
    channel: EnergyHarvestingChannel, sizes: np.ndarray
) -> Float[Array, " size"]:
    captured, missed = opened(channel.q), opened(1 - channel.q)
    if channel.harvest is None:
        return jnp.stack([missed, captured])
    units = (captured * channel.harvest.law).at[0].add(missed)
    merged = np.searchsorted(sizes, np.arange(len(units)), side="right") - 1
    return jnp.zeros(len(sizes)).at[merged].add(units)


@jax.jit
def infinite_storage_tables(channel: Channel) -> MemorylessTables:
    """The tables that prove the infinite-storage bound, in nats, for a proof."""
    return over_q(lambda single: search_memoryless(*_mean_energy_problem(single)), channel)


@jax.jit
def _any_infinite_storage(channel: EnergyHarvestingChannel, tol: Float[Array, ""]) -> Result:
    def solve(single: EnergyHarvestingChannel) -> Result:
        ceiling = trivial_bits(single, single.alphabet)
        result = matrix_capacity(*_mean_energy_problem(single), tol, quote="upper", ceiling=ceiling)
        del result.params["multiplier"]  # the closed forms have none
        return result

    return over_q(solve, channel)


def _mean_energy_problem(channel: EnergyHarvestingChannel) -> tuple[Float[Array, "x y"], Budget]:
    return _noise_matrix(channel), Budget(jnp.array(channel.costs, float), channel.mean_harvest)


def _noise_matrix(channel: EnergyHarvestingChannel) -> Float[Array, "x y"]:
    return jnp.eye(channel.alphabet) if channel.noise is None else jnp.asarray(channel.noise)
