"""What every timing-domain method shares: the channels it covers, its shapes and its end points."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, check_channel
from ehjax.channels._end_points import is_starved, override
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.core._checks import known_value, tolerance
from ehjax.core._result import Result

DEFAULT_SHAPES_SERVE_FROM = 0.05
_NEAR_END = 2.0**-40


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
    if noise is None or isinstance(noise, jax.core.Tracer):
        return noise is None
    return np.array_equal(noise, np.eye(*noise.shape))


def is_zero(setting: Float[Array, ""] | None) -> bool:
    return setting is None or (
        not isinstance(setting, jax.core.Tracer) and bool(np.all(setting == 0))
    )


def has_unit_costs(channel: EnergyHarvestingChannel) -> bool:
    return set(channel.costs[1:]) == {1}


def sizing_q(channel: EnergyHarvestingChannel) -> float:
    """The q to size arrays for. It is one value for all traced and all but small concrete q."""
    known = known_value(channel.q)
    if known is None:
        return DEFAULT_SHAPES_SERVE_FROM
    return float(known.min(initial=DEFAULT_SHAPES_SERVE_FROM, where=known > 0))


def power_of_two(size: float, least: int, most: int) -> int:
    """Round a size up to a power of two, so that few shapes are ever compiled."""
    return 2 ** math.ceil(math.log2(min(max(size, least), most)))


def slots_to_fade(q: float, level: float) -> float:
    """The number of slots after which (1 − q)^slots has fallen to `level`."""
    return math.log(level) / math.log1p(-q) if 0 < q < 1 else 0.0


def gap_horizon(q: float, level: float, most: int) -> int:
    """A horizon past which gaps have probability of about `level`.

    Optimal gap laws fade like the slower of (1 − q)^t and exp(−λt), and λ > 0.35 for q > 0.3.
    """
    return power_of_two(slots_to_fade(min(q, 0.3), level), 64, most)


def solve_unit_battery(
    solver: Callable[..., Result],
    channel: EnergyHarvestingChannel,
    tol: float,
    *,
    finite_slope_at: tuple[int, ...] = (),
    **shapes: int,
) -> Result:
    """Run `solver(q, m, tol, **shapes)` at each q, with m = alphabet − 1 paid symbols.

    The solver sees a scalar q strictly between 0 and 1, and returns bits with envelope gradients.
    At q = 0 and 1 the exact value replaces its own, with an infinite slope unless that end is in
    `finite_slope_at`. Call this under `require_float64`.
    """
    return _solve(
        solver,
        jnp.asarray(channel.q, dtype=float),
        float(channel.alphabet - 1),
        tolerance(tol),
        finite_slope_at,
        tuple(shapes.items()),
    )


@functools.partial(jax.jit, static_argnums=(0, 4, 5))
def _solve(
    solver: Callable[..., Result],
    grid: Float[Array, "*q"],
    m: Float[Array, ""],
    tol: Float[Array, ""],
    finite_slope_at: tuple[int, ...],
    shapes: tuple[tuple[str, int], ...],
) -> Result:
    def solve(q: Array) -> Result:
        at_zero, at_one = is_starved(q), q == 1
        at_end, inside = at_zero | at_one, (q > 0) & (q < 1) & ~at_zero
        near_zero = _NEAR_END if 0 in finite_slope_at else 0.5
        stand_in = jnp.where(at_one, 1 - _NEAR_END, jnp.where(at_zero, near_zero, 0.5))
        stand_in += jnp.where(at_end, q - jax.lax.stop_gradient(q), 0.0)
        result = solver(jnp.where(inside, q, stand_in), m, tol, **dict(shapes))
        steep = (at_zero & (0 not in finite_slope_at)) | (at_one & (1 not in finite_slope_at))
        return override(
            result,
            ~inside,
            q,
            bits=jnp.where(at_one, jnp.log2(m + 1), jnp.where(at_zero, 0.0, jnp.nan)),
            extra_slope=jnp.where(steep, jnp.inf, jnp.where(at_end, 0.0, jnp.nan)),
        )

    for _ in range(grid.ndim):
        solve = jax.vmap(solve)
    return solve(grid)


def _has_every_strategy(channel: EnergyHarvestingChannel) -> bool:
    every = tuple((0, symbol) for symbol in range(channel.alphabet))
    return channel._chosen_strategies in (None, every)
