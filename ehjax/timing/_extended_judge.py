"""The judge of extended modulo encoding's upper end: its best surplus at a given rate λ, in nats.

The surplus is the most that I(U;T) + log m − λ E[T] can be, over the laws of the symbol u. With
frame N, symbols of different classes u mod N share no output, so exp(surplus) is a sum over the
classes. Within a class, the best value over the symbols up to u follows in closed form from that
up to u − N, since only the share of the mass that those earlier symbols keep is left to choose.

Symbols from `symbols` on can add at most Σ exp(−λ (u + 1)) to that sum, because they carry at most
their entropy and each takes at least u + 1 slots. docs/timing.md has the derivation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.core._ratio import rate_ceiling
from ehjax.core._reductions import strict_max

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Frames = Int[Array, " frame"]
PerFrame = Float[Array, " frame"]
Values = Float[Array, "u frame"]


class Slots(NamedTuple):
    """The battery in slot u + 1, at [u]."""

    log_stay: Scalar  # log(1 − q)
    empty: Float[Array, " u"]
    charged: Float[Array, " u"]
    log_charged: Float[Array, " u"]


def slots_of(q: Scalar, horizon: int) -> Slots:
    log_stay = jnp.log1p(-q)
    log_empty = log_stay * jnp.arange(1, horizon + 2)
    charged = -jnp.expm1(log_empty)
    return Slots(log_stay, jnp.exp(log_empty), charged, jnp.log(charged))


def extend(
    slots: Slots, rate: Scalar, frames: Array, u: Index, earlier_value: Array
) -> tuple[Array, Array]:
    """A class's best value once it has the symbol u, and the share that earlier symbols keep."""
    before, log_gain = jnp.maximum(u - frames, 0), -rate * (u + 1)
    # The chance that the harvest falls between the slots of u − N and u.
    caught_up = pick(slots.empty, before) * pick(slots.charged, frames - 1)
    log_caught_up = (before + 1) * slots.log_stay + pick(slots.log_charged, frames - 1)
    charged, was_charged = pick(slots.charged, u), pick(slots.charged, before)
    noise = caught_up * log_caught_up - charged * pick(slots.log_charged, u)
    gain, merit = jnp.exp(log_gain), jnp.exp((earlier_value + noise) / was_charged)
    pooled, used = gain + was_charged * merit, caught_up * merit < gain
    value = jnp.where(used, charged * jnp.log(pooled), earlier_value + caught_up * log_gain)
    share = jnp.where(used, charged * merit / pooled, 1)
    return jnp.where(u < frames, charged * log_gain, value), jnp.where(u < frames, 0, share)


def late_time(slots: Slots, frames: Array, u: Index) -> Array:
    """E[T; T > u + 1] for the symbol u, which tries again every N slots."""
    return pick(slots.empty, u) * (u + 1 + frames / pick(slots.charged, frames - 1))


def class_values(slots: Slots, rate: Scalar, frames: Frames, symbols: Index) -> Values:
    """At [u], the best value of u's class over the symbols up to u and the slots up to u + 1."""

    def add(u: Index, values: Values) -> Values:
        earlier = pick(values, (jnp.maximum(u - frames, 0), jnp.arange(len(frames))))
        value, _ = extend(slots, rate, frames, u, earlier)
        return jax.lax.dynamic_update_index_in_dim(values, value, u, 0)

    return jax.lax.fori_loop(0, symbols, add, jnp.zeros((len(slots.empty), len(frames))))


def class_sums(slots: Slots, rate: Scalar, frames: Frames, symbols: Index) -> PerFrame:
    """Σ exp(value) over the classes of each frame, which is exp(surplus) / m."""
    values = class_values(slots, rate, frames, symbols)

    def add(u: Index, sums: PerFrame) -> PerFrame:
        closed = jnp.exp(pick(values, u) - rate * late_time(slots, frames, u))
        return sums + jnp.where(u >= symbols - frames, closed, 0)

    return jax.lax.fori_loop(jnp.maximum(symbols - frames.max(), 0), symbols, add, 0.0 * frames)


def noiseless_sum(slots: Slots, rate: Scalar, frame: Index, symbols: Index) -> Scalar:
    """Σ exp(−λ E[T | u]), which bounds `class_sums` for this frame and, as it falls, all larger."""

    def add(u: Index, total: Scalar) -> Scalar:
        return total + jnp.exp(
            -rate * (pick(slots.charged, u) * (u + 1) + late_time(slots, frame, u))
        )

    return jax.lax.fori_loop(0, symbols, add, jnp.zeros(()))


def extended_ceiling(
    q: Scalar, m: Scalar, slots: Slots, rate: Scalar, symbols: Index, max_frame: int, at_once: int
) -> tuple[Scalar, Index]:
    """A bound on the rate of every frame and law, from any λ > 0, and the best frame at that λ."""

    def try_more(state: tuple[Index, Scalar, Index, Scalar]) -> tuple[Index, Scalar, Index, Scalar]:
        tried, best, best_frame, _ = state
        frames = jnp.minimum(tried + jnp.arange(1, at_once + 1), max_frame)
        sums = class_sums(slots, rate, frames, symbols)
        best_frame = jnp.where(sums.max() > best, frames[sums.argmax()], best_frame)
        larger_frames = noiseless_sum(slots, rate, frames[-1] + 1, symbols)
        return frames[-1], jnp.maximum(best, strict_max(sums)), best_frame, larger_frames

    _, best, best_frame, larger_frames = jax.lax.while_loop(
        lambda state: (state[0] < max_frame) & (state[3] > state[1]),
        try_more,
        (jnp.asarray(0), jnp.zeros(()), jnp.asarray(1), jnp.asarray(jnp.inf)),
    )
    later_symbols = jnp.exp(-rate * symbols) / jnp.expm1(rate)
    surplus = jnp.log(m * (jnp.maximum(best, larger_frames) + later_symbols))
    return rate_ceiling(rate, surplus, q), best_frame


def pick(table: Array, index: Array | tuple[Array, Array]) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
