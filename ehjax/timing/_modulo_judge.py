"""The judge of modulo encoding, in nats.

With frame N the receiver reads the symbol u < N without error, and u takes E[T | u] slots. At a
rate λ, the most that H(U) + log m − λ E[T] can be is the *surplus* log m + log Σ exp(−λ E[T | u]).
No frame's rate exceeds λ by more than q times its surplus.

The rate of modulo and extended modulo encoding for a given p(u), in closed form.

The judge of extended modulo encoding's upper end: its best surplus at a given rate λ, in nats.

The surplus is the most that I(U;T) + log m − λ E[T] can be, over the laws of the symbol u. With
frame N, symbols of different classes u mod N share no output, so exp(surplus) is a sum over the
classes. Within a class, the best value over the symbols up to u follows in closed form from that
up to u − N, since only the share of the mass that those earlier symbols keep is left to choose.

Symbols from `symbols` on can add at most Σ exp(−λ (u + 1)) to that sum, because they carry at most
their entropy and each takes at least u + 1 slots. docs/timing.md has the derivation.

A rate and a bound in closed form, in nats. They are close where q is too small to solve for.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, Real

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import require_unit_battery
from ehjax.core._checks import is_traced, probability_law, whole_number
from ehjax.core._entropy import LN2, entropy_nats, xlogx
from ehjax.core._geometric import MAX_HORIZON, charged_within, still_empty
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._ratio import rate_ceiling
from ehjax.core._reductions import strict_max
from ehjax.core._result import Result, bracket
from ehjax.timing._grid import just_below_one


@prefer_float64
def modulo_objective(
    channel: Channel, p_u: Float[ArrayLike, " u"], frame: int | None = None
) -> Result:
    """I(U;T) / E[T] when symbol u is sent at the first charged slot of u, u + N, u + 2N, ….

    Nothing is truncated. A softmax is a feasible parametrisation of `p_u`.

    Args:
        channel: The noiseless unit-battery channel.
        p_u: The law of the symbol u = 0, 1, ….
        frame: N. By default the length of `p_u`, which is modulo encoding; a smaller frame is
            extended modulo encoding.
    """
    channel = require_unit_battery(channel, "modulo_objective", "information_rate")
    law = probability_law(p_u, "p_u")
    if not is_traced(frame):
        frame = whole_number(len(law) if frame is None else frame, "frame", 1, MAX_HORIZON)
    return _objective(channel, law, frame)


def modulo_rate_nats(
    q: Float[Array, ""], m: ArrayLike, p_u: Float[Array, " u"], frame: Real[ArrayLike, ""]
) -> Float[Array, ""]:
    """The rate in nats, for a frame that may be traced.

    Slot t is used on time by symbol t, or late by any earlier symbol of its class t mod N, and
    with the same probability by each of those. Past the last symbol the outputs reveal the class.
    """
    symbols = jnp.arange(len(p_u))
    on_time, missed = charged_within(q, symbols + 1), still_empty(q, symbols + 1)
    caught_up = still_empty(q, jnp.maximum(symbols + 1 - frame, 0)) * charged_within(q, frame)
    class_mass = class_cumsum(p_u, frame)
    earlier = shift(class_mass, frame)
    information = (
        p_u @ xlogx(on_time)
        + earlier @ xlogx(caught_up)
        - xlogx(p_u * on_time + earlier * caught_up).sum()
        - jnp.where(symbols >= len(p_u) - frame, missed * xlogx(class_mass), 0.0).sum()
    )
    # Times are scaled by q, which keeps them finite at q = 0.
    safe_q = jnp.where(q == 0, 0.5, q)
    retry = jnp.where(q == 0, 1.0, frame * safe_q / charged_within(safe_q, frame))
    return q * (information + jnp.log(m)) / (p_u @ (q * (symbols + 1) + missed * retry))


def class_cumsum(values: Float[Array, " u"], frame: Real[ArrayLike, ""]) -> Float[Array, " u"]:
    """Running sums over u, u − N, u − 2N, …, by doubling, since N may be traced."""
    return jax.lax.fori_loop(
        0,
        (len(values) - 1).bit_length(),
        lambda power, sums: sums + shift(sums, jnp.minimum(frame * 2.0**power, len(values))),
        values,
    )


def shift(values: Float[Array, " u"], distance: Real[ArrayLike, ""]) -> Float[Array, " u"]:
    """values[u − distance], and 0 where that is before the start."""
    source = jnp.arange(len(values)) - jnp.asarray(distance, dtype=int)
    return jnp.where(source >= 0, values[jnp.maximum(source, 0)], 0.0)


@jax.jit
@jax.default_matmul_precision("highest")
def _objective(channel: EnergyHarvestingChannel, p_u: Array, frame: Array) -> Result:
    def evaluate(single: EnergyHarvestingChannel) -> Result:
        bits = modulo_rate_nats(just_below_one(single.q), single.alphabet - 1.0, p_u, frame) / LN2
        bits = jnp.where((frame >= 1) & (frame % 1 == 0), bits, jnp.nan)
        params = {"frame": frame, "p_u": p_u}
        return bracket(
            bits,
            bits,
            quote="lower",
            tol=attainable(1e-9),
            params=params,
            magnitude=single.q,
            ceiling=math.log2(single.alphabet),
        )

    return over_q(evaluate, channel)


_FRAMES_AT_ONCE = 128  # limits the memory, and changes no result


def attained_rate(q: Array, m: Array, p_u: Float[Array, " u"], frame: Array) -> Float[Array, ""]:
    """The rate of a law that is 0 from `frame` on."""
    return (entropy_nats(p_u) + jnp.log(m)) / (p_u @ _mean_gaps(q, frame, len(p_u)))


def modulo_ceiling(q: Array, m: Array, rate: Array, max_frame: int) -> tuple[Array, Array]:
    """A bound on the rate of every frame and law, from any λ > 0, and the best frame at that λ."""
    tried = surpluses(q, m, rate, max_frame)
    any_frame = jnp.maximum(strict_max(tried), _large_frame_surplus(q, m, rate, max_frame))
    return rate_ceiling(rate, any_frame, q), 1 + tried.argmax()


def surpluses(q: Array, m: Array, rate: Array, max_frame: int) -> Float[Array, " frame"]:
    return jnp.log(m) + jax.lax.map(
        lambda frame: logsumexp(log_weights(q, rate, frame, max_frame)),
        jnp.arange(1, max_frame + 1),
        batch_size=_FRAMES_AT_ONCE,
    )


def log_weights(q: Array, rate: Array, frame: Array, symbols: int) -> Float[Array, " u"]:
    """−λ E[T | u] for the symbols of a frame, and −∞ for the rest."""
    return jnp.where(jnp.arange(symbols) < frame, -rate * _mean_gaps(q, frame, symbols), -jnp.inf)


def _large_frame_surplus(q: Array, m: Array, rate: Array, max_frame: int) -> Float[Array, ""]:
    """A bound on information − λ · time for every frame above `max_frame`.

    The information is at most H(U) + log m, and each symbol's time grows with the frame. The time
    is convex in u, so its last difference bounds the rest of the sum by a geometric series.
    """
    times = _mean_gaps(q, max_frame + 1.0, max_frame + 2)
    tail = -rate * times[-1] - jnp.log(jnp.expm1(rate * (times[-1] - times[-2])))
    return jnp.log(m) + jnp.logaddexp(logsumexp(-rate * times), jnp.nan_to_num(tail, nan=jnp.inf))


def _mean_gaps(q: Array, frame: Real[Array, ""] | float, symbols: int) -> Float[Array, " u"]:
    """E[T | u]: slot u + 1, and whole frames more if the battery is still empty then."""
    slot, log_stay = jnp.arange(1.0, symbols + 1), jnp.log1p(-q)
    return slot + jnp.exp(slot * log_stay) * (frame / -jnp.expm1(frame * log_stay))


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


# Any number of refinements is valid; each divides the error by about log(1 / q).
_REFINEMENTS = 5

Scalar = Float[Array, ""]


def uniform_modulo_rate(q: Scalar, m: Scalar) -> Scalar:
    return uniform_frame_rate(q, m, good_frame(q, m))


def good_frame(q: Scalar, m: Scalar) -> Scalar:
    fixed_q = jax.lax.stop_gradient(q)
    frame = 1 / fixed_q
    for _ in range(_REFINEMENTS):
        frame = jnp.ceil(2 / (fixed_q * jnp.maximum(jnp.log(m) + jnp.log(frame) - 1, 1)))
    return frame


def uniform_frame_rate(q: Scalar, m: Scalar, frame: Scalar) -> Scalar:
    """log(mN) / E[T] for equally likely symbols modulo the frame N."""
    return q * (jnp.log(m) + jnp.log(frame)) / (1 + q * (frame - 1) / 2)


def genie_ceiling(q: Scalar, m: Scalar) -> Scalar:
    """At least the genie bound, which is the fixed point of a decreasing map.

    Of any point and its image, the larger is therefore above it.
    """
    rate = image = q
    for _ in range(_REFINEMENTS + 1):
        rate, image = image, q * (jnp.log(m) - jnp.log(-jnp.expm1(-image)))
    return jnp.maximum(rate, image)
