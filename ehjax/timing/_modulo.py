"""Modulo encoding with the best frame.

The search is Dinkelbach's iteration: take the frame with the most surplus at the rate λ, and move λ
to the rate of its best law. `_modulo_judge` defines the surplus and gives both ends.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import power_of_two, require_unit_battery, sizing_q
from ehjax.core._checks import whole_number
from ehjax.core._entropy import log2_of_count
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._ratio import best_rate, newton_step
from ehjax.core._result import Result
from ehjax.timing._grid import solve_unit_battery
from ehjax.timing._modulo_judge import attained_rate, log_weights, modulo_ceiling, surpluses

MAX_FRAME = 8192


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
    """About 2.4 times the best frame, which lets the judge rule out the rest."""
    if not 0 < q < 1:
        return {"max_frame": 64}
    scarce, plentiful = 7 / (q * math.log1p(1 / q)), 6 - 1.5 * math.log2(1 - q)
    return {"max_frame": power_of_two(max(scarce, min(plentiful, 64)), 16, MAX_FRAME)}


def frame_search_result(
    attained: Array, ceiling: Array, m: Array, tol: Array, frame: Array, p_u: Array, max_frame: int
) -> Result:
    result = optimum_bracket(
        attained,
        ceiling,
        slope_of=attained,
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
        step = newton_step(
            lambda rate: jnp.log(m) + logsumexp(log_weights(fixed_q, rate, frame, max_frame))
        )
        # A frame of one binary slot carries nothing, and a rate of 0 would end the search there.
        return jnp.maximum(step(rate), rate / 4)

    rate = best_rate(improve, fixed_q, m)
    ceiling, frame = modulo_ceiling(fixed_q, m, rate, max_frame)
    p_u = jax.nn.softmax(log_weights(fixed_q, rate, frame, max_frame))
    attained = attained_rate(q, m, p_u, frame)
    return frame_search_result(attained, ceiling, m, tol, frame, p_u, max_frame)
