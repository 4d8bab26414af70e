"""What every timing-domain method shares: the channels it covers, and the shapes it needs."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, check_channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.core._checks import is_traced, known_value, tolerance

DEFAULT_SHAPES_SERVE_FROM = 0.05
# Optimal gap laws fade like the slower of (1 − q)^t and exp(−λt), and λ > 0.35 above this q.
FASTEST_FADING_Q = 0.3
# Cutting off gaps of some probability widens a bracket by at most about this many times that.
TAIL_COST = 50


def unit_battery_obstacle(channel: Channel) -> str | None:
    """What keeps a channel from being the paper's noiseless unit-battery channel, if anything."""
    check_channel(channel)
    if not isinstance(channel, EnergyHarvestingChannel):
        return "a general finite-state channel"
    if channel.battery != 1:
        return f"battery {channel.battery}"
    # A larger harvest is no obstacle: the unit battery clips it to one unit.
    obstacles = {
        "noise": not is_noiseless(channel),
        "unequal symbol costs": not has_unit_costs(channel),
        "bursty harvests": not is_zero(channel.burstiness),
        "self-discharge": not is_zero(channel.discharge),
        "harvest-first order": channel.harvest_first,
        "a chosen set of strategies": not _has_every_strategy(channel),
    }
    return next((name for name, present in obstacles.items() if present), None)


def require_unit_battery(channel: Any, name: str, instead: str) -> EnergyHarvestingChannel:
    if obstacle := unit_battery_obstacle(channel):
        raise ValueError(
            f"{name} covers only the noiseless unit-battery channel, not {obstacle}; use {instead}"
        )
    return channel


def is_noiseless(channel: EnergyHarvestingChannel) -> bool:
    """Whether the noise is absent or the identity. Noise being traced or varied is noise."""
    noise = channel.noise
    if noise is None or is_traced(noise):
        return noise is None
    return np.array_equal(noise, np.eye(len(noise), noise.shape[1]))


def is_zero(setting: Float[Array, ""] | None) -> bool:
    return setting is None or (not is_traced(setting) and bool(np.all(setting == 0)))


def has_unit_costs(channel: EnergyHarvestingChannel) -> bool:
    return set(channel.costs[1:]) == {1}


def sizing_q(channel: EnergyHarvestingChannel) -> float:
    """The q to size arrays for. It is one value for all traced and all but small concrete q."""
    known = known_value(channel.q)
    if known is None:
        return DEFAULT_SHAPES_SERVE_FROM
    return float(known.min(initial=DEFAULT_SHAPES_SERVE_FROM, where=known > 0))


def sizing_tol(tol: float) -> float:
    """The tolerance to size arrays for: the default, unless a concrete one is tighter."""
    known = known_value(tolerance(tol))
    return 1e-9 if known is None else min(float(known), 1e-9)


def power_of_two(size: float, least: int, most: int) -> int:
    """Round a size up to a power of two, so that few shapes are ever compiled."""
    return 2 ** math.ceil(math.log2(min(max(size, least), most)))


def slots_to_fade(q: float, level: float) -> float:
    """The number of slots after which (1 − q)^slots has fallen to `level`."""
    return math.log(level) / math.log1p(-q) if 0 < q < 1 else 0.0


def gap_horizon(q: float, level: float, most: int) -> int:
    """A horizon past which gaps have probability of about `level`."""
    return power_of_two(slots_to_fade(min(q, FASTEST_FADING_Q), level), 64, most)


def _has_every_strategy(channel: EnergyHarvestingChannel) -> bool:
    every = tuple((0, symbol) for symbol in range(channel.alphabet))
    return channel._chosen_strategies in (None, every)
