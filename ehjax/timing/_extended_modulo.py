"""Extended modulo encoding with the best frame, solved exactly by dynamic programming.

Symbols of different classes u mod N share no output. Within a class, the best value of
information − λ · time over the symbols up to u follows in closed form from that up to u − N, as
only the share of the mass that those earlier symbols keep is left to choose.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import (
    TAIL_COST,
    gap_horizon,
    require_unit_battery,
    sizing_q,
    sizing_tol,
)
from ehjax.core._checks import whole_number
from ehjax.core._precision import require_float64
from ehjax.core._ratio import best_rate, newton_step, rate_ceiling
from ehjax.core._result import Result
from ehjax.timing._grid import solve_unit_battery
from ehjax.timing._modulo import frame_search_result, large_frame_surplus, modulo_shapes
from ehjax.timing._modulo_objective import class_cumsum, modulo_rate_nats, shift

MAX_SYMBOLS = 2**15
MAX_EXTENDED_FRAME = 1024


@require_float64
def extended_modulo_rate(
    channel: Channel, *, tol: float = 1e-9, horizon: int | None = None, max_frame: int | None = None
) -> Result:
    """The rate of extended modulo encoding, with the best frame N and the best law of the symbol.

    Args:
        channel: The noiseless unit-battery channel, with any alphabet.
        tol: The bracket width wanted, in bits.
        horizon: The number of symbols u used. The upper end covers every larger symbol too.
        max_frame: The largest frame tried, at most `horizon`. The upper end covers the rest.

    Returns:
        `params["frame"]` is N, and `params["p_u"]` the law of the symbol.
    """
    channel = require_unit_battery(channel, "extended_modulo_rate", "markov_rate or capacity")
    shapes = extended_modulo_shapes(sizing_q(channel), sizing_tol(tol))
    shortcuts = (80, 160) if horizon is None and max_frame is None else ()
    horizon = whole_number(
        shapes["horizon"] if horizon is None else horizon, "horizon", 1, MAX_SYMBOLS
    )
    max_frame = shapes["max_frame"] if max_frame is None else max_frame
    max_frame = min(whole_number(max_frame, "max_frame", 1, MAX_EXTENDED_FRAME), horizon)
    return solve_unit_battery(
        _solve, channel, tol, lanes=8, shortcuts=shortcuts, horizon=horizon, max_frame=max_frame
    )


def extended_modulo_shapes(q: float, tol: float) -> dict[str, int]:
    horizon = gap_horizon(q, tol / TAIL_COST, MAX_SYMBOLS)
    # One frame size for each horizon keeps the number of compilations down.
    frames = max(modulo_shapes(min(q, 0.5), tol)["max_frame"], min(horizon // 4, 64))
    return {"horizon": horizon, "max_frame": min(frames, MAX_EXTENDED_FRAME)}


class _Slot(NamedTuple):
    """What the step to symbol u needs to know of a slot."""

    charged: Array  # the probability that the battery is charged by this slot
    log_charged: Array
    log_gain: Array  # the reward −λt of a pulse in this slot


class _Search(NamedTuple):
    frame: Int[Array, ""]
    rate: Float[Array, ""]
    tables: tuple[Array, Array, Array]  # of every frame at that rate
    tries: Int[Array, ""] | int


def _extend(
    earlier_value: Array, earlier: _Slot, slot: _Slot, log_caught_up: Array
) -> tuple[Array, Array]:
    """A class's best value with one more symbol, and the log of the share the earlier ones keep.

    `log_caught_up` is the log-probability that the harvest falls between the two slots.
    """
    caught_up = jnp.exp(log_caught_up)
    merit = earlier_value - slot.charged * slot.log_charged + caught_up * log_caught_up
    merit = merit / earlier.charged
    pooled = jnp.logaddexp(slot.log_gain, merit + earlier.log_charged)
    used = log_caught_up < slot.log_gain - merit
    value = jnp.where(used, slot.charged * pooled, earlier_value + caught_up * slot.log_gain)
    return value, jnp.where(used, jnp.minimum(slot.log_charged + merit - pooled, 0), 0.0)


def _class_values(
    q: Array, rate: Array, frames: Int[Array, " frame"], horizon: int, ring: int
) -> tuple[Float[Array, "frame ring"], Float[Array, "u frame"]]:
    """Each frame's values at its last `ring` symbols, newest first, and every step's log share."""
    log_stay = jnp.log1p(-q)
    slots = jnp.arange(1.0, horizon + 1)
    charged = -jnp.expm1(slots * log_stay)
    table = _Slot(charged, jnp.log(charged), -rate * slots)
    log_within_frame = jnp.log(-jnp.expm1(frames * log_stay))
    lanes = jnp.arange(len(frames))

    def step(recent: Array, now: tuple[Array, _Slot]) -> tuple[Array, Array]:
        symbol, slot = now
        before = jnp.maximum(symbol - frames, 0)
        value, log_share = _extend(
            recent[before % ring, lanes],
            jax.tree.map(lambda column: column[before], table),
            slot,
            (before + 1) * log_stay + log_within_frame,
        )
        value = jnp.where(symbol < frames, slot.charged * slot.log_gain, value)
        return recent.at[symbol % ring].set(value), jnp.where(symbol < frames, -jnp.inf, log_share)

    recent, log_shares = jax.lax.scan(
        step, jnp.zeros((ring, len(frames))), (jnp.arange(horizon), table)
    )
    return recent[(horizon - 1 - jnp.arange(ring)) % ring].T, log_shares


def _close(
    q: Array, rate: Array, frames: Array, values: Float[Array, "frame ring"], horizon: int
) -> tuple[Float[Array, "frame ring"], Float[Array, "frame ring"]]:
    """Add what lies past the horizon: with no further symbols, and with any at all.

    For the latter the late outputs may follow any law and carry no noise, which can only gain.
    """
    age, frame = jnp.arange(values.shape[1]), frames[:, None]
    slot, log_stay = horizon - age, jnp.log1p(-q)
    charged = -jnp.expm1(slot * log_stay)
    late_gap = slot + frame / -jnp.expm1(frame * log_stay)
    stopped = values - rate * jnp.exp(slot * log_stay) * late_gap

    late_gain = -rate * slot - jnp.log(jnp.expm1(rate * frame))
    merit = values / charged
    missed = jnp.exp(slot * log_stay)
    relaxed = jnp.where(
        slot * log_stay < late_gain - merit,
        jnp.logaddexp(late_gain, merit + jnp.log(charged)),
        values + missed * (late_gain - slot * log_stay),
    )
    return jnp.where(age < frame, stopped, -jnp.inf), jnp.where(age < frame, relaxed, -jnp.inf)


def _solve(
    q: Array, m: Array, tol: Array, *, horizon: int, max_frame: int, slots: int | None = None
) -> Result:
    if slots is not None:
        short = _solve(q, m, tol, horizon=slots, max_frame=slots * 2 // 5)
        p_u = jnp.pad(short.params["p_u"], (0, horizon - slots))
        return eqx.tree_at(lambda result: result.params["p_u"], short, p_u)
    fixed_q = jax.lax.stop_gradient(q)
    frames = jnp.arange(1, max_frame + 1)

    def solve_at(rate: Array, frames: Array) -> tuple[Array, Array, Array]:
        values, log_shares = _class_values(fixed_q, rate, frames, horizon, max_frame)
        return *_close(fixed_q, rate, frames, values, horizon), log_shares

    def try_near(search: _Search) -> _Search:
        """Find the best rate of a few frames, and see whether any other frame beats it."""
        window = jnp.clip(search.frame + jnp.arange(-2, 2), 1, max_frame)
        improve = newton_step(
            lambda rate: jnp.log(m) + logsumexp(solve_at(rate, window)[0], axis=1).max()
        )
        rate = best_rate(lambda rate: jnp.maximum(improve(rate), rate / 4), fixed_q, m)
        tables = solve_at(rate, frames)
        surplus = jnp.log(m) + logsumexp(tables[0], axis=1)
        beaten = surplus.max() > surplus[window - 1].max() + 1e-14
        return _Search(frames[surplus.argmax()], rate, tables, beaten * (search.tries - 1))

    guess = jnp.ceil(2.9 / (fixed_q * jnp.log1p(m / fixed_q))).astype(int)
    square = jnp.zeros((max_frame, max_frame))
    start = _Search(guess, fixed_q, (square, square, jnp.zeros((horizon, max_frame))), max_frame)
    search = jax.lax.while_loop(lambda search: search.tries > 0, try_near, start)
    rate, (stopped, relaxed, log_shares) = search.rate, search.tables
    best = logsumexp(stopped, axis=1).argmax()
    p_u = _symbol_law(jax.nn.log_softmax(stopped[best]), log_shares[:, best], frames[best])
    any_frame = jnp.maximum(
        jnp.log(m) + logsumexp(relaxed, axis=1).max(),
        large_frame_surplus(fixed_q, m, rate, max_frame),
    )
    ceiling = jnp.minimum(rate_ceiling(rate, any_frame, fixed_q), jnp.log1p(m))
    attained = modulo_rate_nats(q, m, p_u, frames[best])
    return frame_search_result(attained, ceiling, tol, frames[best], p_u, max_frame)


def _symbol_law(
    log_class_mass: Float[Array, " ring"], log_shares: Float[Array, " u"], frame: Array
) -> Float[Array, " u"]:
    """Hand each class's mass down from its last symbol, share by share."""
    backwards = log_shares[::-1]
    passed_on = shift(class_cumsum(backwards, frame), frame)
    reaching = log_class_mass[jnp.arange(len(backwards)) % frame] + passed_on
    p_u = (jnp.exp(reaching) * -jnp.expm1(backwards))[::-1]
    return p_u / p_u.sum()
