"""Modulo encoding with the best frame."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float, Real

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import power_of_two, require_unit_battery, sizing_q
from ehjax.core._checks import whole_number
from ehjax.core._entropy import entropy_nats
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._ratio import best_rate, newton_step, rate_ceiling
from ehjax.core._result import Result
from ehjax.timing._grid import solve_unit_battery

MAX_FRAME = 8192
_FRAMES_AT_ONCE = 128


@require_float64
def modulo_rate(channel: Channel, *, tol: float = 1e-9, max_frame: int | None = None) -> Result:
    """The rate of modulo encoding, with the best frame N and the best law of the symbol.

    Args:
        channel: The noiseless unit-battery channel, with any alphabet.
        tol: The bracket width wanted, in bits.
        max_frame: The largest frame tried. The upper end covers every larger frame too.

    Returns:
        `params["frame"]` is N, and `params["p_u"]` the law of the symbol, padded with zeros.
    """
    channel = require_unit_battery(channel, "modulo_rate", "markov_rate or capacity")
    if max_frame is None:
        max_frame = modulo_shapes(sizing_q(channel), tol)["max_frame"]
    return solve_unit_battery(
        _solve, channel, tol, lanes=16, max_frame=whole_number(max_frame, "max_frame", 1, MAX_FRAME)
    )


def modulo_shapes(q: float, tol: float) -> dict[str, int]:
    """About 2.4 times the best frame, which lets `large_frame_surplus` rule out the rest."""
    if not 0 < q < 1:
        return {"max_frame": 64}
    scarce, plentiful = 7 / (q * math.log1p(1 / q)), 6 - 1.5 * math.log2(1 - q)
    return {"max_frame": power_of_two(max(scarce, min(plentiful, 64)), 16, MAX_FRAME)}


def large_frame_surplus(q: Array, m: Array, rate: Array, max_frame: int) -> Float[Array, ""]:
    """A bound on information − λ · time for every frame above `max_frame`, extended or not.

    The information is at most H(U) + log m, and each symbol's time grows with the frame. The time
    is convex in u, so its last difference bounds the rest of the sum by a geometric series.
    """
    times = _mean_gaps(q, max_frame + 1.0, max_frame + 2)
    tail = -rate * times[-1] - jnp.log(jnp.expm1(rate * (times[-1] - times[-2])))
    return jnp.log(m) + jnp.logaddexp(logsumexp(-rate * times), jnp.nan_to_num(tail, nan=jnp.inf))


def frame_search_result(
    attained: Array, ceiling: Array, tol: Array, frame: Array, p_u: Array, max_frame: int
) -> Result:
    result = optimum_bracket(
        attained,
        ceiling,
        slope_of=attained,
        quote="lower",
        tol=tol,
        params={"frame": frame, "p_u": p_u},
        magnitude=4 * attained,
    )
    return eqx.tree_at(lambda r: r.converged, result, result.converged & (frame < max_frame))


def _mean_gaps(q: Array, frame: Real[Array, ""] | float, symbols: int) -> Float[Array, " u"]:
    """E[T | u]: slot u + 1, and whole frames more if the battery is still empty then."""
    slot, log_stay = jnp.arange(1.0, symbols + 1), jnp.log1p(-q)
    return slot + jnp.exp(slot * log_stay) * (frame / -jnp.expm1(frame * log_stay))


def _solve(q: Array, m: Array, tol: Array, *, max_frame: int) -> Result:
    fixed_q = jax.lax.stop_gradient(q)
    frames = jnp.arange(1, max_frame + 1)

    def log_weights(rate: Array, frame: Array) -> Array:
        return jnp.where(frames <= frame, -rate * _mean_gaps(fixed_q, frame, max_frame), -jnp.inf)

    def surpluses(rate: Array) -> Array:
        return jnp.log(m) + jax.lax.map(
            lambda frame: logsumexp(log_weights(rate, frame)), frames, batch_size=_FRAMES_AT_ONCE
        )

    def improve(rate: Array) -> Array:
        frame = frames[surpluses(rate).argmax()]
        stepped = newton_step(lambda rate: jnp.log(m) + logsumexp(log_weights(rate, frame)))(rate)
        # A frame of one binary slot carries nothing, and a rate of 0 would end the search there.
        return jnp.maximum(stepped, rate / 4)

    rate = best_rate(improve, fixed_q, m)
    surplus = surpluses(rate)
    frame = frames[surplus.argmax()]
    p_u = jax.nn.softmax(log_weights(rate, frame))
    attained = (entropy_nats(p_u) + jnp.log(m)) / (p_u @ _mean_gaps(q, frame, max_frame))
    any_frame = jnp.maximum(surplus.max(), large_frame_surplus(fixed_q, m, rate, max_frame))
    ceiling = jnp.minimum(rate_ceiling(rate, any_frame, fixed_q), jnp.log1p(m))
    return frame_search_result(attained, ceiling, tol, frame, p_u, max_frame)
