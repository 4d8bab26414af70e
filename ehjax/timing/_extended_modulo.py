"""Extended modulo encoding with the best frame and the best law of the symbol.

`_extended_search` proposes both. The lower end is their exact rate, from `_modulo_objective`, and
the upper end comes from `_extended_judge`.
"""

import functools
import math

import jax
from jaxtyping import Array

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import power_of_two, require_unit_battery, sizing_q, sizing_tol
from ehjax.core._checks import whole_number
from ehjax.core._compiling import one_kernel
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.timing._extended_search import search_extended
from ehjax.timing._grid import solve_unit_battery
from ehjax.timing._modulo import frame_search_result, modulo_shapes
from ehjax.timing._modulo_objective import modulo_rate_nats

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
        horizon: The most symbols u that are used. The upper end covers every larger symbol too.
        max_frame: The largest frame tried, at most `horizon`. The upper end covers the rest.

    Returns:
        `params["frame"]` is N, and `params["p_u"]` the law of the symbol.
    """
    channel = require_unit_battery(channel, "extended_modulo_rate", "markov_rate or capacity")
    shapes = extended_modulo_shapes(sizing_q(channel), sizing_tol(tol))
    horizon = whole_number(
        shapes["horizon"] if horizon is None else horizon, "horizon", 1, MAX_SYMBOLS
    )
    max_frame = shapes["max_frame"] if max_frame is None else max_frame
    max_frame = min(whole_number(max_frame, "max_frame", 1, MAX_EXTENDED_FRAME), horizon)
    return solve_unit_battery(_solve_extended, channel, tol, horizon=horizon, max_frame=max_frame)


def extended_modulo_shapes(q: float, tol: float) -> dict[str, int]:
    """Symbols fade like exp(−λu), and `rate` is a little below λ for a binary alphabet."""
    q = min(q, 0.05) if q > 0 else 0.05
    rate = 0.65 * q * math.log(1 / q)
    horizon = power_of_two(math.log(10 / tol) / rate, 64, MAX_SYMBOLS)
    # One frame size for each horizon keeps the number of compilations down.
    frames = max(modulo_shapes(q, tol)["max_frame"], horizon // 4)
    return {"horizon": horizon, "max_frame": min(frames, MAX_EXTENDED_FRAME)}


def _solve_extended(q: Array, m: Array, tol: Array, *, horizon: int, max_frame: int) -> Result:
    search = one_kernel(functools.partial(search_extended, horizon=horizon, max_frame=max_frame))
    frame, weights, ceiling = search(*jax.lax.stop_gradient((q, m, tol)))
    p_u = weights / weights.sum()
    attained = modulo_rate_nats(q, m, p_u, frame)
    return frame_search_result(attained, ceiling, m, tol, frame, p_u, max_frame)
