"""The paper's noiseless unit battery, for the methods that cover only it.

They ask here whether a channel is that one, how long their arrays must be, and for the exact
values at q = 0 and q = 1, where their formulas break down.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.channels._batching import Channel, check_channel, require_channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel, is_starved
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._variants import Trait, obstacle
from ehjax.core._checks import known_value, tolerance
from ehjax.core._result import Result

DEFAULT_SHAPES_SERVE_FROM = 0.05
# The optimal distribution of the gaps between pulses decays like the slower of (1 − q)^t and
# exp(−λt). Above this q, λ > 0.35.
FASTEST_FADING_Q = 0.3
# Cutting off gaps of some probability widens a bracket by at most about this many times that.
TAIL_COST = 50


def unit_battery_obstacle(channel: Channel) -> str | None:
    """What keeps a channel from being the paper's noiseless unit-battery channel, if anything."""
    channel = require_channel(channel)._checked()
    if isinstance(channel, EnergyHarvestingChannel):
        return obstacle(channel, Trait.UNIT_BATTERY)
    memoryless = isinstance(channel, MemorylessChannel)
    return "a memoryless channel" if memoryless else "a general finite-state channel"


def as_unit_battery(channel: Any) -> EnergyHarvestingChannel | None:
    """The channel itself if it is the paper's, whose own methods then apply."""
    return None if unit_battery_obstacle(channel) else channel


def require_unit_battery(channel: Any, name: str, instead: str) -> EnergyHarvestingChannel:
    """`check_channel` for a method that covers only the paper's channel."""
    channel = check_channel(channel)
    if found := unit_battery_obstacle(channel):
        raise ValueError(
            f"{name} covers only the noiseless unit-battery channel, not {found}; use {instead}"
        )
    return channel


def can_act_as_unit_battery(channel: Channel) -> bool:
    """Whether every rate of the paper's channel at the same q and alphabet is achievable."""
    return _has(channel, Trait.IMITATES_UNIT_BATTERY)


def is_noiseless(channel: Channel) -> bool:
    """Whether this is a harvesting channel without noise. Noise being traced or varied is noise."""
    return _has(channel, Trait.NOISELESS)


def has_hidden_battery(channel: Channel) -> bool:
    return _has(channel, Trait.HIDDEN_BATTERY)


def has_independent_harvests(channel: Channel) -> bool:
    return _has(channel, Trait.INDEPENDENT_HARVESTS)


def stores_nothing(channel: Channel) -> bool:
    """Whether this is the channel of `zero_storage_capacity`."""
    plain = has_independent_harvests(channel) and _has(channel, Trait.OUTPUTS_ALONE)
    harvesting: Any = channel
    return plain and harvesting.battery == 0 and harvesting.harvest_first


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


def _has(channel: Channel, trait: Trait) -> bool:
    return isinstance(channel, EnergyHarvestingChannel) and obstacle(channel, trait) is None


def override(
    result: Result,
    where: Bool[Array, ""],
    q: Float[Array, ""],
    *,
    bits: Float[ArrayLike, ""],
    extra_slope: Float[ArrayLike, ""],
) -> Result:
    """Replace a result by exact `bits` where asked, adding `extra_slope` to d/dq there."""
    exact = bits + _zero_with_gradient(q, jnp.where(where, extra_slope, 0.0))

    def settle(end: Array) -> Array:
        return jnp.where(where, exact + (end - jax.lax.stop_gradient(end)), end)

    return Result(
        value=settle(result.value),
        lower=settle(result.lower),
        upper=settle(result.upper),
        stderr=jnp.where(where, 0.0, result.stderr),
        converged=jnp.where(where, jnp.isfinite(bits), result.converged),
        params=result.params,
    )


def zero_without_energy(solve: Callable[..., Result], channel: Channel) -> Result:
    """`solve(channel)` for a single q, but exactly 0 at q = 0 if only one symbol is free.

    The derivative there depends on the variant and is not computed, so it is NaN.
    """
    if not isinstance(channel, EnergyHarvestingChannel) or 0 in channel.costs[1:]:
        return solve(channel)
    q = jnp.asarray(channel.q)
    starved = is_starved(q)
    result = solve(eqx.tree_at(lambda c: c.q, channel, jnp.where(starved, 0.5, q)))
    return override(result, starved, q, bits=0.0, extra_slope=jnp.nan)


@jax.custom_jvp
def _zero_with_gradient(q: Float[Array, ""], slope: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.zeros_like(q)


_zero_with_gradient.defjvps(lambda dq, _, q, slope: slope * dq, None)
