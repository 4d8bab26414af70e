"""The best schedule when all harvests are known, in time that is linear in their number.

Each interval has a water level, which sets its spending. The level rises only where the battery is
empty and falls only where it is full; without losses that is the taut string. Which intervals lie
above a trial level is found in two passes. Forwards, spend at that level and mark where the battery
overflows or runs short. Backwards, each interval sides with the next mark. The two sides are then
problems of their own, so all intervals are bisected at once, by the bits of their levels.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.throughput._bisection import BITS, as_float
from ehjax.throughput._offline_judge import Schedule, Tunnel
from ehjax.throughput._rates import Rate

# A battery that keeps nothing would have an infinite price.
_LEAST_EFFICIENCY = 1e-100
# Three levels in one pass take hardly longer than one, and settle two bits.
_BITS_A_TURN = 2
_TRIALS = 2**_BITS_A_TURN - 1
# The last seven bits of a level would be lost in the allowance for rounding.
_TURNS = 28


def search_offline(tunnel: Tunnel, rate: Rate) -> Schedule:
    harvests, room, storage = tunnel
    most = harvests.max() + room.max()

    def schedule_at(water: Float[Array, "*trial t"]) -> tuple[Array, Array]:
        if storage.efficiency is None:
            return water, rate.slope(jnp.minimum(water, most))
        efficiency = jnp.maximum(storage.efficiency, _LEAST_EFFICIENCY)
        low, high, prices = rate.thresholds(water, efficiency, most)
        return jnp.clip(harvests, low, high), prices

    def refine(turn: Array, bits: Int[Array, " t"]) -> Int[Array, " t"]:
        step = jnp.left_shift(jnp.int64(1), BITS - _BITS_A_TURN * (turn + 1))
        trials = bits + step * jnp.arange(1, _TRIALS + 1)[:, None]
        flows = storage.flow(schedule_at(as_float(trials))[0], harvests)
        return bits + step * _trials_below(flows, room, bits)

    bits = jax.lax.fori_loop(0, _TURNS, refine, jnp.zeros(len(harvests), jnp.int64))
    spending, prices = schedule_at(as_float(bits))
    return Schedule(spending, prices, storage.wanted_slope(rate, spending, harvests, prices))


def _trials_below(
    flows: Float[Array, "trial t"], room: Float[Array, " t"], bits: Int[Array, " t"]
) -> Int[Array, " t"]:
    """How many of the rising trial levels each interval lies above. `bits` are those settled."""

    def fill(levels: list[Array], interval: tuple) -> tuple[list[Array], Array]:
        flows, room, own, following = interval
        levels = [level + flow for level, flow in zip(levels, flows, strict=True)]
        overflowing = sum((level > room).astype(int) for level in levels)
        lasting = _TRIALS - sum((level < 0).astype(int) for level in levels)
        # Where the water is known to rise the battery is empty, and where to fall it is full.
        rises, falls = following > own, following < own
        least, most = jnp.where(falls, room, 0), jnp.where(rises, 0, room)
        levels = [jnp.where(x < least, least, jnp.where(x > most, most, x)) for x in levels]
        fewest, greatest = (
            jnp.where(rises, lasting, overflowing),
            jnp.where(falls, overflowing, lasting),
        )
        # One byte for both, since the loop's time goes by the number of arrays that it touches.
        return levels, (fewest + (greatest << _BITS_A_TURN)).astype(jnp.uint8)

    def side(later: Array, mark: Array) -> tuple[Array, Array]:
        count = jnp.clip(later, mark & _TRIALS, mark >> _BITS_A_TURN)
        return count, count

    # Energy is worthless after the end, as if the water rose there.
    following = jnp.append(bits[1:], bits[-1] + 1)
    _, marks = jax.lax.scan(fill, [jnp.zeros(())] * _TRIALS, (list(flows), room, bits, following))
    return jax.lax.scan(side, jnp.uint8(0), marks, reverse=True)[1]
