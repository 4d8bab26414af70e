"""The capacities with no battery and with an unlimited one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, check_channel, over_q
from ehjax.channels._end_points import zero_without_energy
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._finite_state import MAX_KERNEL_ENTRIES
from ehjax.channels._unit_battery import has_unit_costs, is_noiseless, is_zero
from ehjax.core._checks import tolerance, within_limit
from ehjax.core._entropy import LN2, binary_entropy_nats, divergences_nats
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.core._simplex import maximize_on_simplex
from ehjax.timing._grid import solve_unit_battery


@require_float64
def zero_storage_capacity(channel: Channel, *, tol: float = 1e-9) -> Result:
    """The capacity if each harvest had to be spent in its own slot, or be lost.

    It keeps the channel's alphabet, noise, costs and harvest size, and ignores its battery.

    Args:
        channel: An energy-harvesting channel with independent harvests.
        tol: The bracket width wanted, in bits.

    Returns:
        `params["p_u"]` is the best law on the strategies "send x after a harvest".
    """
    channel = _require_harvesting(channel, "zero_storage_capacity")
    if not is_zero(channel.burstiness):
        raise ValueError(
            "zero_storage_capacity does not cover bursty harvests; use capacity on the channel "
            "with battery=0 and harvest_first=True"
        )
    if is_noiseless(channel) and has_unit_costs(channel):
        return solve_unit_battery(
            _noiseless_zero_storage, channel, tol, finite_slope_at=(0,), alphabet=channel.alphabet
        )
    return _any_zero_storage(channel, tolerance(tol))


@require_float64
def infinite_storage_capacity(channel: Channel, *, tol: float = 1e-9) -> Result:
    """The capacity with an unlimited battery that does not leak: only mean energy is limited.

    It keeps the channel's alphabet, noise, costs and mean harvest, and bounds its capacity from
    above, with or without feedback.

    Args:
        channel: An energy-harvesting channel.
        tol: The bracket width wanted, in bits.

    Returns:
        `params["p_x"]` is the best law of the input symbol.
    """
    channel = _require_harvesting(channel, "infinite_storage_capacity")
    if is_noiseless(channel) and has_unit_costs(channel):
        return solve_unit_battery(
            _noiseless_infinite_storage,
            channel,
            tol,
            finite_slope_at=(1,),
            alphabet=channel.alphabet,
            harvest_size=channel.harvest_size,
        )
    return _any_infinite_storage(channel, tolerance(tol))


def _require_harvesting(channel: Channel, name: str) -> EnergyHarvestingChannel:
    check_channel(channel)
    if not isinstance(channel, EnergyHarvestingChannel):
        raise ValueError(f"{name} needs a battery, which a FiniteStateChannel lacks; use capacity")
    return channel


def _closed_form(nats: Array, tol: Array, name: str, send: Array, alphabet: int) -> Result:
    law = jnp.full(alphabet, send / (alphabet - 1)).at[0].set(1 - send)
    return optimum_bracket(
        nats, nats, slope_of=nats, quote="lower", tol=tol, params={name: law}, magnitude=nats
    )


def _noiseless_zero_storage(q: Array, m: Array, tol: Array, *, alphabet: int) -> Result:
    odds_over_q = m * jnp.exp((1 - q) * jnp.log1p(-q) / q)
    # With four or more symbols and little energy, the best strategy never stays silent.
    attempt = jax.lax.stop_gradient(jnp.minimum(odds_over_q / (1 + q * odds_over_q), 1))
    sent = attempt * q
    nats = binary_entropy_nats(sent) - attempt * binary_entropy_nats(q) + sent * jnp.log(m)
    return _closed_form(nats, tol, "p_u", attempt, alphabet)


def _noiseless_infinite_storage(
    q: Array, m: Array, tol: Array, *, alphabet: int, harvest_size: int
) -> Result:
    send = jnp.minimum(q * harvest_size, m / (m + 1))
    return _closed_form(binary_entropy_nats(send) + send * jnp.log(m), tol, "p_x", send, alphabet)


@jax.jit
def _any_zero_storage(channel: EnergyHarvestingChannel, tol: Float[Array, ""]) -> Result:
    costs, noise = np.array(channel.costs), _noise_matrix(channel)
    without_harvest, with_harvest = noise[costs == 0], noise[costs <= channel.harvest_size]
    within_limit((len(without_harvest), *with_harvest.shape), MAX_KERNEL_ENTRIES, "the kernel")

    def solve(single: EnergyHarvestingChannel) -> Result:
        rows = (1 - single.q) * without_harvest[:, None] + single.q * with_harvest
        return _memoryless_capacity(rows.reshape(-1, noise.shape[1]), None, tol, "p_u")

    return over_q(lambda single: zero_without_energy(solve, single), channel)


@jax.jit
def _any_infinite_storage(channel: EnergyHarvestingChannel, tol: Float[Array, ""]) -> Result:
    def solve(single: EnergyHarvestingChannel) -> Result:
        budget = jnp.array(single.costs, dtype=float), single.q * single.harvest_size
        return _memoryless_capacity(_noise_matrix(single), budget, tol, "p_x")

    return over_q(lambda single: zero_without_energy(solve, single), channel)


def _noise_matrix(channel: EnergyHarvestingChannel) -> Float[Array, "x y"]:
    return jnp.eye(channel.alphabet) if channel.noise is None else channel.noise


def _memoryless_capacity(
    rows: Float[Array, "x y"], budget: tuple[Array, Array] | None, tol: Array, name: str
) -> Result:
    fixed_rows, fixed_budget = jax.lax.stop_gradient((rows, budget))
    law, price, gap = maximize_on_simplex(
        lambda law: divergences_nats(fixed_rows, law @ fixed_rows),
        len(rows),
        jnp.minimum(tol, 1e-11) * LN2 / 2,
        fixed_budget,
    )
    information = law @ divergences_nats(rows, law @ rows)
    lagrangian = information + (0 if budget is None else price * budget[1])
    return optimum_bracket(
        information,
        information + gap,
        slope_of=lagrangian,
        quote="lower",
        tol=tol,
        params={name: law},
        magnitude=1.0,
    )
