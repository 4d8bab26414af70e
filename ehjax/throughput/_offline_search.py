"""The best schedule when all harvests are known, in time that is linear in their number.

Each interval has a water level, the inverse of its price of energy, which sets its spending. Apart
from the leak, the water rises only where the battery is empty and falls only where it is full;
without losses or fading that is the taut string. Which intervals lie above a trial level is found
in two passes. Forwards, spend at that level and mark where the battery overflows or runs short.
Backwards, each interval sides with the next mark. The two sides are then problems of their own, so
all intervals are bisected at once, by the bits of their levels.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.throughput._node import Radio
from ehjax.throughput._offline_judge import Schedule, Trace, Tunnel


@dataclasses.dataclass(frozen=True)
class Settings:
    """The constants of the search.

    Attributes:
        bits_a_turn: Three trial levels in one pass take hardly longer than one, and settle 2 bits.
        turns: The last seven of a float's 63 bits would be lost in the allowance for rounding.
        turns_with_leak: With a leak the levels span a far wider range, and need those bits too.
        highest_water: Far above any energy, and far enough below overflow for sums and products.
        least_retained: A battery that loses everything would have prices infinitely far apart.
        blur: The share by which rounding may move a water level.
    """

    bits_a_turn: int = 2
    turns: int = 28
    turns_with_leak: int = 31
    highest_water: float = 1e150
    least_retained: float = 1e-30
    blur: float = 2.0**-40


_SETTINGS = Settings()
_TRIALS = 2**_SETTINGS.bits_a_turn - 1


def search_offline(tunnel: Tunnel, radio: Radio) -> Schedule:
    node, outside = tunnel.node, tunnel.outside
    most = 2 * (outside.max() + tunnel.room.max())
    # If all intervals are alike, equal prices mean equal spendings, so the water is the spending.
    all_alike = node.leak is None and node.efficiency is None and radio.gain.ndim == 0

    def spending_at(water: Float[Array, "*trial t"]) -> Float[Array, "*trial t"]:
        if all_alike:
            return water
        if node.efficiency is None:
            return radio.spending_at(1 / water, most)
        low, high = (radio.spending_at(kept / water, most) for kept in (1, node.kept))
        return jnp.clip(outside, low, high)

    def step_of(turn: Array | int) -> Array:
        return jnp.left_shift(jnp.int64(1), 63 - _SETTINGS.bits_a_turn * (turn + 1))

    def refine(turn: Array, bits: Int[Array, " t"]) -> Int[Array, " t"]:
        trials = bits + step_of(turn) * jnp.arange(1, _TRIALS + 1)[:, None]
        flows = tunnel.inflow - node.cost(spending_at(_water(tunnel, trials)), outside)
        return bits + step_of(turn) * _trials_below(tunnel, flows, bits)

    turns = _SETTINGS.turns if node.leak is None else _SETTINGS.turns_with_leak
    bits = jax.lax.fori_loop(0, turns, refine, jnp.zeros(len(outside), jnp.int64))
    water = _water(tunnel, bits)
    if all_alike:
        return Schedule(water, radio.slope(jnp.minimum(water, most)))
    above = _water(tunnel, bits + (step_of(turns - 1) - 1))
    low, high = spending_at(jnp.stack([water * (1 - _SETTINGS.blur), above * (1 + _SETTINGS.blur)]))
    must_be_full = jnp.append(bits[1:] < bits[:-1], False)
    return Schedule(_spend_between(tunnel, low, high, must_be_full), 1 / water)


def _retained(tunnel: Tunnel) -> Float[Array, ""] | float:
    leak = tunnel.node.leak
    return 1.0 if leak is None else jnp.maximum(1 - leak, _SETTINGS.least_retained)


def _water(tunnel: Tunnel, bits: Int[Array, "*trial t"]) -> Float[Array, "*trial t"]:
    """Water levels in the order of these integers. Equal integers need no empty or full battery."""
    highest = _SETTINGS.highest_water
    if tunnel.node.leak is None:
        bits = jnp.clip(bits, *np.array([1 / highest, highest]).view(np.int64))
        return jax.lax.bitcast_convert_type(bits, jnp.float64)
    # The water sinks with the leak, soon past the range of a float. So the integers stand for its
    # logarithm at the start of the trace, in fixed point, from which the sinking is taken exactly.
    intervals, span, sinking = bits.shape[-1], np.log(highest), -jnp.log(_retained(tunnel))
    unit = (2 * span + intervals * sinking) / 2.0**63
    offsets = (span / unit).astype(int) + (sinking / unit).astype(int) * jnp.arange(intervals)
    return jnp.exp(jnp.clip((bits - offsets) * unit, -span, span))


def _trials_below(
    tunnel: Tunnel, flows: Float[Array, "trial t"], bits: Int[Array, " t"]
) -> Int[Array, " t"]:
    """How many of the rising trial levels each interval lies above. `bits` are those settled."""
    retained, shift = _retained(tunnel), _SETTINGS.bits_a_turn

    def fill(levels: list[Array], interval: tuple) -> tuple[list[Array], Array]:
        flows, room, own, following = interval
        levels = [retained * level + flow for level, flow in zip(levels, flows, strict=True)]
        overflowing = sum((level > room).astype(int) for level in levels)
        lasting = _TRIALS - sum((level < 0).astype(int) for level in levels)
        # Where the water is known to rise the battery is empty, and where to fall it is full.
        rises, falls = following > own, following < own
        least, most = jnp.where(falls, room, 0), jnp.where(rises, 0, room)
        levels = [jnp.where(x < least, least, jnp.where(x > most, most, x)) for x in levels]
        fewest = jnp.where(rises, lasting, overflowing)
        greatest = jnp.where(falls, overflowing, lasting)
        # One byte for both, since the loop's time goes by the number of arrays that it touches.
        return levels, (fewest + (greatest << shift)).astype(jnp.uint8)

    def side(later: Array, mark: Array) -> tuple[Array, Array]:
        count = jnp.clip(later, mark & _TRIALS, mark >> shift)
        return count, count

    # Energy is worthless after the end, as if the water rose there.
    intervals = list(flows), tunnel.room, bits, jnp.append(bits[1:], bits[-1] + 1)
    _, marks = jax.lax.scan(fill, [jnp.zeros(())] * _TRIALS, intervals)
    return jax.lax.scan(side, jnp.uint8(0), marks, reverse=True)[1]


def _spend_between(tunnel: Tunnel, low: Trace, high: Trace, must_be_full: Array) -> Trace:
    """Where the rate is linear, a price allows a range of spendings. This picks from the ranges.

    It spends as early as it can while the battery can still be full wherever the water falls. No
    other choice has lower levels, so the battery is also empty wherever the water rises.
    """
    node, retained = tunnel.node, _retained(tunnel)
    most_flow, least_flow = (tunnel.inflow - node.cost(g, tunnel.outside) for g in (low, high))

    def look_back(needed: Array, interval: tuple) -> tuple[Array, Array]:
        most_flow, least, room = interval
        needed = jnp.clip(needed, least, room)
        return (needed - most_flow) / retained, needed

    def spend(level: Array, interval: tuple) -> tuple[Array, Array]:
        least_flow, most_flow, needed, room = interval
        flow = jnp.clip(needed - retained * level, least_flow, most_flow)
        return jnp.clip(retained * level + flow, 0, room), flow

    limits = most_flow, jnp.where(must_be_full, tunnel.room, 0), tunnel.room
    _, needed = jax.lax.scan(look_back, jnp.zeros(()), limits, reverse=True)
    _, flows = jax.lax.scan(spend, jnp.zeros(()), (least_flow, most_flow, needed, tunnel.room))
    return jnp.clip(
        node.affordable(jnp.maximum(tunnel.inflow - flows, 0), tunnel.outside), low, high
    )
