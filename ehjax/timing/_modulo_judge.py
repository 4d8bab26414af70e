"""The judges of modulo and extended modulo encoding, in nats.

With a frame of N slots, the symbol u is sent in the first charged slot of u, u + N, u + 2N, ….
Modulo encoding has u < N, and the extended scheme any u (Tutuncuoglu, Ozel, Yener and Ulukus, arXiv
1408.6504). A lower end is the rate (I(U;T) + log m) / E[T] of one frame and p(u). An upper end
follows, as in `core/_ratio`, from the surplus max (I(U;T) + log m − λ E[T]) of every frame:

    surplus  ≤  log m + log Σ_u exp(−λ E[T | u]),

because I(U;T) ≤ H(U). For modulo encoding this is an equality. The sum falls as N grows, so one
evaluation of it bounds all larger frames.

In the extended scheme, symbols of different classes u mod N share no output, so exp(surplus) / m is
a sum over the classes. A class's best value over the symbols up to u follows in closed form from
that up to u − N, since only the probability that those earlier symbols keep is left to choose.
Symbols from `symbols` on add at most Σ exp(−λ (u + 1)). docs/timing.md has the recursion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, Real

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import require_unit_battery
from ehjax.core._checks import is_traced, probability_law, whole_number
from ehjax.core._entropy import entropy_nats, xlogx
from ehjax.core._geometric import MAX_HORIZON, charged_within, still_empty
from ehjax.core._precision import prefer_float64
from ehjax.core._ratio import rate_ceiling
from ehjax.core._reductions import strict_max
from ehjax.core._result import Result
from ehjax.timing._grid import closed_form_rate

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Frames = Int[Array, " frame"]
PerFrame = Float[Array, " frame"]


@prefer_float64
def modulo_objective(
    channel: Channel, p_u: Float[ArrayLike, " u"], frame: int | None = None
) -> Result:
    """I(U;T) / E[T] when symbol u is sent at the first charged slot of u, u + N, u + 2N, ….

    Nothing is truncated. A softmax is a feasible parametrisation of `p_u`.

    Args:
        channel: The noiseless unit-battery channel.
        p_u: The distribution of the symbol u = 0, 1, ….
        frame: N. By default the length of `p_u`, which is modulo encoding; a smaller frame is
            extended modulo encoding.
    """
    channel = require_unit_battery(channel, "modulo_objective", "information_rate")
    p_u = probability_law(p_u, "p_u")
    if not is_traced(frame):
        frame = whole_number(len(p_u) if frame is None else frame, "frame", 1, MAX_HORIZON)
    return closed_form_rate(modulo_rate_nats, channel, p_u=p_u, frame=frame)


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
    class_mass = _class_cumsum(p_u, frame)
    earlier = _shift(class_mass, frame)
    information = (
        p_u @ xlogx(on_time)
        + earlier @ xlogx(caught_up)
        - xlogx(p_u * on_time + earlier * caught_up).sum()
        - jnp.where(symbols >= len(p_u) - frame, missed * xlogx(class_mass), 0.0).sum()
    )
    # Times are scaled by q, which keeps them finite at q = 0.
    safe_q = jnp.where(q == 0, 0.5, q)
    retry = jnp.where(q == 0, 1.0, frame * safe_q / charged_within(safe_q, frame))
    rate = q * (information + jnp.log(m)) / (p_u @ (q * (symbols + 1) + missed * retry))
    return jnp.where(jnp.greater_equal(frame, 1) & (jnp.mod(frame, 1) == 0), rate, jnp.nan)


def _class_cumsum(values: Float[Array, " u"], frame: Real[ArrayLike, ""]) -> Float[Array, " u"]:
    """Running sums over u, u − N, u − 2N, …, by doubling, since N may be traced."""
    return jax.lax.fori_loop(
        0,
        (len(values) - 1).bit_length(),
        lambda power, sums: sums + _shift(sums, jnp.minimum(frame * 2.0**power, len(values))),
        values,
    )


def _shift(values: Float[Array, " u"], distance: Real[ArrayLike, ""]) -> Float[Array, " u"]:
    """values[u − distance], and 0 where that is before the start."""
    source = jnp.arange(len(values)) - jnp.asarray(distance, dtype=int)
    return jnp.where(source >= 0, values[jnp.maximum(source, 0)], 0.0)


def error_free_rate(q: Array, m: Array, p_u: Float[Array, " u"], frame: Array) -> Scalar:
    """`modulo_rate_nats` for a p(u) that is 0 from `frame` on, and much quicker to compile."""
    return (entropy_nats(p_u) + jnp.log(m)) / (p_u @ _mean_gaps(q, frame, len(p_u)))


def modulo_upper_bound(q: Array, m: Array, rate: Array, max_frame: int) -> tuple[Array, Array]:
    """A bound on the rate of every frame and p(u), from any λ > 0, and the best frame at that λ."""
    tried = surpluses(q, m, rate, max_frame)
    any_frame = jnp.maximum(strict_max(tried), _large_frame_surplus(q, m, rate, max_frame))
    return rate_ceiling(rate, any_frame, q), 1 + tried.argmax()


def surpluses(q: Array, m: Array, rate: Array, max_frame: int) -> Float[Array, " frame"]:
    return jnp.log(m) + jax.lax.map(
        lambda frame: logsumexp(log_weights(q, rate, frame, max_frame)),
        jnp.arange(1, max_frame + 1),
        batch_size=128,  # limits the memory, and changes no result
    )


def log_weights(q: Array, rate: Array, frame: Array, symbols: int) -> Float[Array, " u"]:
    """−λ E[T | u] for the symbols of a frame, and −∞ for the rest."""
    return jnp.where(jnp.arange(symbols) < frame, -rate * _mean_gaps(q, frame, symbols), -jnp.inf)


def _large_frame_surplus(q: Array, m: Array, rate: Array, max_frame: int) -> Float[Array, ""]:
    """E[T | u] is convex in u, so its last difference bounds the sum's tail by a geometric one."""
    times = _mean_gaps(q, max_frame + 1.0, max_frame + 2)
    tail = -rate * times[-1] - jnp.log(jnp.expm1(rate * (times[-1] - times[-2])))
    return jnp.log(m) + jnp.logaddexp(logsumexp(-rate * times), jnp.nan_to_num(tail, nan=jnp.inf))


def _mean_gaps(q: Array, frame: Real[Array, ""] | float, symbols: int) -> Float[Array, " u"]:
    """E[T | u]: slot u + 1, and whole frames more if the battery is still empty then."""
    slot, log_stay = jnp.arange(1.0, symbols + 1), jnp.log1p(-q)
    return slot + jnp.exp(slot * log_stay) * (frame / -jnp.expm1(frame * log_stay))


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
    gain, weight = jnp.exp(log_gain), jnp.exp((earlier_value + noise) / was_charged)
    pooled, used = gain + was_charged * weight, caught_up * weight < gain
    value = jnp.where(used, charged * jnp.log(pooled), earlier_value + caught_up * log_gain)
    share = jnp.where(used, charged * weight / pooled, 1)
    return jnp.where(u < frames, charged * log_gain, value), jnp.where(u < frames, 0, share)


def late_time(slots: Slots, frames: Array, u: Index) -> Array:
    """E[T; T > u + 1] for the symbol u, which tries again every N slots."""
    return pick(slots.empty, u) * (u + 1 + frames / pick(slots.charged, frames - 1))


def class_values(
    slots: Slots, rate: Scalar, frames: Frames, symbols: Index
) -> Float[Array, "u frame"]:
    """At [u], the best value of u's class over the symbols up to u and the slots up to u + 1."""

    def add(u: Index, values: Array) -> Array:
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


def _noiseless_sum(slots: Slots, rate: Scalar, frame: Index, symbols: Index) -> Scalar:
    """Σ exp(−λ E[T | u]), which bounds `class_sums` for this frame and, as it falls, all larger."""

    def add(u: Index, total: Scalar) -> Scalar:
        return total + jnp.exp(
            -rate * (pick(slots.charged, u) * (u + 1) + late_time(slots, frame, u))
        )

    return jax.lax.fori_loop(0, symbols, add, jnp.zeros(()))


def extended_upper_bound(
    q: Scalar, m: Scalar, slots: Slots, rate: Scalar, symbols: Index, max_frame: int, at_once: int
) -> tuple[Scalar, Index]:
    """A bound on the rate of every frame and p(u), from any λ > 0, and the best frame at that λ."""

    def try_more(state: tuple[Index, Scalar, Index, Scalar]) -> tuple[Index, Scalar, Index, Scalar]:
        tried, best, best_frame, _ = state
        frames = jnp.minimum(tried + jnp.arange(1, at_once + 1), max_frame)
        sums = class_sums(slots, rate, frames, symbols)
        best_frame = jnp.where(sums.max() > best, frames[sums.argmax()], best_frame)
        larger_frames = _noiseless_sum(slots, rate, frames[-1] + 1, symbols)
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


def uniform_modulo_rate(q: Scalar, m: Scalar) -> Scalar:
    """A rate in closed form, which is close to the capacity where q is tiny."""
    return uniform_frame_rate(q, m, good_frame(q, m))


def good_frame(q: Scalar, m: Scalar, refinements: int = 5) -> Scalar:
    """For equally likely symbols. Each refinement divides the error by about log(1 / q)."""
    fixed_q = jax.lax.stop_gradient(q)
    frame = 1 / fixed_q
    for _ in range(refinements):
        frame = jnp.ceil(2 / (fixed_q * jnp.maximum(jnp.log(m) + jnp.log(frame) - 1, 1)))
    return frame


def uniform_frame_rate(q: Scalar, m: Scalar, frame: Scalar) -> Scalar:
    """log(mN) / E[T] for equally likely symbols modulo the frame N."""
    return q * (jnp.log(m) + jnp.log(frame)) / (1 + q * (frame - 1) / 2)
