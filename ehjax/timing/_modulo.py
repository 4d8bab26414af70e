"""Modulo and extended modulo encoding, with the best frame N and the best p(u).

`_modulo_judge` states the schemes, defines the surplus and gives both ends. The searches here are
Dinkelbach's method: take the frame with the most surplus at the rate λ, and move λ to its rate.
For the extended scheme only a few neighbouring frames are followed, until the judge finds a better.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import power_of_two, require_unit_battery, sizing_q, sizing_tol
from ehjax.core._checks import whole_number
from ehjax.core._compiling import one_kernel
from ehjax.core._entropy import log2_of_count
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._ratio import best_rate, newton_step
from ehjax.core._result import Result
from ehjax.timing._grid import solve_unit_battery
from ehjax.timing._modulo_judge import (
    Index,
    Scalar,
    Slots,
    class_sums,
    class_values,
    error_free_rate,
    extend,
    extended_upper_bound,
    late_time,
    log_weights,
    modulo_rate_nats,
    modulo_upper_bound,
    pick,
    slots_of,
    surpluses,
)

MAX_FRAME, MAX_EXTENDED_FRAME, MAX_SYMBOLS = 8192, 1024, 2**15


class ExtendedSettings(NamedTuple):
    neighbours: int = 4  # frames that are followed at once
    loosest_tol: float = 1e-6  # fewer symbols than this tolerance needs would save little time
    tail_share: float = 1 / 8  # of the tolerance, for the symbols that are left out


SETTINGS = ExtendedSettings()


@require_float64
def modulo_rate(channel: Channel, *, tol: float = 1e-9, max_frame: int | None = None) -> Result:
    """The rate of modulo encoding, with the best frame N and the best p(u).

    Args:
        channel: The noiseless unit-battery channel, with any alphabet.
        tol: The bracket width wanted, in bits.
        max_frame: The largest frame tried. The upper end covers every larger frame too.

    Returns:
        `params["frame"]` is N, and `params["p_u"]` the symbol's distribution, padded with zeros.
    """
    channel = require_unit_battery(channel, "modulo_rate", "markov_rate or capacity")
    if max_frame is None:
        max_frame = modulo_shapes(sizing_q(channel), tol)["max_frame"]
    return solve_unit_battery(
        _solve, channel, tol, lanes=16, max_frame=whole_number(max_frame, "max_frame", 1, MAX_FRAME)
    )


@require_float64
def extended_modulo_rate(
    channel: Channel, *, tol: float = 1e-9, horizon: int | None = None, max_frame: int | None = None
) -> Result:
    """The rate of extended modulo encoding, with the best frame N and the best p(u).

    Args:
        channel: The noiseless unit-battery channel, with any alphabet.
        tol: The bracket width wanted, in bits.
        horizon: The most symbols u that are used. The upper end covers every larger symbol too.
        max_frame: The largest frame tried, at most `horizon`. The upper end covers the rest.

    Returns:
        `params["frame"]` is N, and `params["p_u"]` the symbol's distribution.
    """
    channel = require_unit_battery(channel, "extended_modulo_rate", "markov_rate or capacity")
    shapes = extended_modulo_shapes(sizing_q(channel), sizing_tol(tol))
    horizon = whole_number(
        shapes["horizon"] if horizon is None else horizon, "horizon", 1, MAX_SYMBOLS
    )
    max_frame = shapes["max_frame"] if max_frame is None else max_frame
    max_frame = min(whole_number(max_frame, "max_frame", 1, MAX_EXTENDED_FRAME), horizon)
    return solve_unit_battery(_solve_extended, channel, tol, horizon=horizon, max_frame=max_frame)


def modulo_shapes(q: float, tol: float) -> dict[str, int]:
    """About 2.4 times the best frame, which lets the judge rule out the rest."""
    if not 0 < q < 1:
        return {"max_frame": 64}
    scarce, plentiful = 7 / (q * math.log1p(1 / q)), 6 - 1.5 * math.log2(1 - q)
    return {"max_frame": power_of_two(max(scarce, min(plentiful, 64)), 16, MAX_FRAME)}


def extended_modulo_shapes(q: float, tol: float) -> dict[str, int]:
    """Symbols fade like exp(−λu), and `rate` is a little below λ for a binary alphabet."""
    q = min(q, 0.05) if q > 0 else 0.05
    rate = 0.65 * q * math.log(1 / q)
    horizon = power_of_two(math.log(10 / tol) / rate, 64, MAX_SYMBOLS)
    # One frame size for each horizon keeps the number of compilations down.
    frames = max(modulo_shapes(q, tol)["max_frame"], horizon // 4)
    return {"horizon": horizon, "max_frame": min(frames, MAX_EXTENDED_FRAME)}


def _judged(
    attained: Array, upper: Array, m: Array, tol: Array, frame: Array, p_u: Array, max_frame: int
) -> Result:
    result = optimum_bracket(
        attained,
        upper,
        gradient_of=attained,
        quote="lower",
        tol=tol,
        params={"frame": frame, "p_u": p_u},
        magnitude=4 * attained,
        ceiling=log2_of_count(m + 1),
    )
    return eqx.tree_at(lambda r: r.converged, result, result.converged & (frame < max_frame))


def _solve(q: Array, m: Array, tol: Array, *, max_frame: int) -> Result:
    fixed_q = jax.lax.stop_gradient(q)

    def improve(rate: Array) -> Array:
        frame = 1 + surpluses(fixed_q, m, rate, max_frame).argmax()
        return newton_step(
            lambda rate: jnp.log(m) + logsumexp(log_weights(fixed_q, rate, frame, max_frame))
        )(rate)

    rate = best_rate(improve, fixed_q, m)
    upper, frame = modulo_upper_bound(fixed_q, m, rate, max_frame)
    p_u = jax.nn.softmax(log_weights(fixed_q, rate, frame, max_frame))
    return _judged(error_free_rate(q, m, p_u, frame), upper, m, tol, frame, p_u, max_frame)


def _solve_extended(q: Array, m: Array, tol: Array, *, horizon: int, max_frame: int) -> Result:
    search = one_kernel(functools.partial(_search_extended, horizon=horizon, max_frame=max_frame))
    frame, weights, upper = search(*jax.lax.stop_gradient((q, m, tol)))
    p_u = weights / weights.sum()
    return _judged(modulo_rate_nats(q, m, p_u, frame), upper, m, tol, frame, p_u, max_frame)


class _Search(NamedTuple):
    frame: Index
    rate: Scalar
    upper: Scalar
    going: Bool[Array, ""]


def _search_extended(
    q: Scalar, m: Scalar, tol: Scalar, *, horizon: int, max_frame: int
) -> tuple[Index, Float[Array, " u"], Scalar]:
    """The frame, weights in proportion to p(u), and the upper end, from as few symbols as serve."""
    slots = slots_of(q, horizon)
    # The best frame is near this fit, and equally likely symbols come near the best rate.
    guess = jnp.maximum(jnp.ceil(2.9 / (q * jnp.log1p(m / q))), 2)
    modulo_rate = q * jnp.log(m * guess) / (1 + q * (guess - 1) / 2)
    tail = SETTINGS.tail_share * jnp.minimum(tol, SETTINGS.loosest_tol) * modulo_rate / (m * q)
    symbols = jnp.clip(jnp.ceil(-jnp.log(tail) / modulo_rate), 1, horizon).astype(int)

    def try_near(search: _Search) -> _Search:
        window = jnp.clip(
            search.frame + jnp.arange(SETTINGS.neighbours) - SETTINGS.neighbours // 2, 1, max_frame
        )
        improve = newton_step(
            lambda rate: jnp.log(m * class_sums(slots, rate, window, symbols).max())
        )
        rate = best_rate(improve, q, m)
        upper, frame = extended_upper_bound(
            q, m, slots, rate, symbols, max_frame, SETTINGS.neighbours
        )
        return _Search(frame, rate, upper, (frame != window).all() & (rate > search.rate))

    start = _Search(
        jnp.minimum(guess, max_frame).astype(int), jnp.zeros(()), jnp.zeros(()), jnp.asarray(True)
    )
    end = jax.lax.while_loop(lambda search: search.going, try_near, start)
    return end.frame, _symbol_weights(slots, end.rate, end.frame, symbols, horizon), end.upper


def _symbol_weights(
    slots: Slots, rate: Scalar, frame: Index, symbols: Index, horizon: int
) -> Float[Array, " u"]:
    """Hand each class's probability down from its last symbol, share by share."""
    values = class_values(slots, rate, frame[None], symbols)[:horizon, 0]

    def hand_down(done: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, passed_on = state
        u = symbols - 1 - done
        class_mass = jnp.exp(pick(values, u) - rate * late_time(slots, frame, u))
        mass = jnp.where(
            done < frame, class_mass, pick(passed_on, jnp.minimum(u + frame, symbols - 1))
        )
        _, share = extend(slots, rate, frame, u, pick(values, jnp.maximum(u - frame, 0)))
        kept = mass * jnp.minimum(share, 1)
        write = jax.lax.dynamic_update_index_in_dim
        return write(weights, mass - kept, u, 0), write(passed_on, kept, u, 0)

    weights, _ = jax.lax.fori_loop(0, symbols, hand_down, (jnp.zeros_like(values),) * 2)
    return weights
