"""Results for a real output, from the finite channels on either side of it.

A receiver can quantise the real output, and can draw it from that of the better channel. So a rate
or a capacity is at least that of the first, and at most that of the second.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Concatenate, Literal, ParamSpec, cast

import jax
import jax.numpy as jnp

from ehjax.channels._batching import check_channel
from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel
from ehjax.channels.noise._gaussian import Binning
from ehjax.core._checks import known_value, tolerance
from ehjax.core._derivatives import with_slope_of
from ehjax.core._result import Result

Args = ParamSpec("Args")
Solver = Callable[Concatenate[Any, Args], Result]
Quote = Literal["lower", "upper"]

CLOSING_TOL = 1e-5
# For two points, the gap between the two sides is at most about this many bits over bins².
_GAP = 2.0
_FEWEST_BINS = 32  # a kernel gets these even if it is then larger than is comfortable
_MOST_ENTRIES = 2**22  # of a kernel, or of the densities that make a matrix
_MOST_IN_A_BATCH = 2**26
_MOST_REFINEMENTS = 2


def binning_like(
    channel: Channel,
    bins: int,
    better: bool,
    entries: int = _MOST_ENTRIES,
    outputs: int = MAX_KERNEL_ENTRIES,
    *,
    needs_kernel: bool = True,
) -> Binning:
    """What serves a checked channel as `bins` serve two points, in tables of about `entries`."""
    noise: Any = channel._gaussian
    states, symbols = channel.feasible.shape
    per_output = symbols * (states**2 * channel._seen_count if needs_kernel else 1)
    comfortable = min(entries, _MOST_IN_A_BATCH // max(math.prod(channel._grid), 1)) // per_output
    most = min(max(comfortable, _FEWEST_BINS), MAX_KERNEL_ENTRIES // per_output, outputs)
    return Binning(noise._bins_like(bins, most, entries), better)


def binned(channel: Channel, binning: Binning | None) -> Any:
    """The finite channel that stands in for a checked one, if one is named."""
    noise: Any = channel._gaussian
    return channel if binning is None else channel._through(noise._matrices(binning))


def on_either_side(channel: Channel, bins: int, **limits: Any) -> tuple[Any, Any]:
    """The quantiser and the better channel. Only the first moves with a traced channel."""
    worse, better = (binning_like(channel, bins, side, **limits) for side in (False, True))
    return binned(channel, worse), binned(jax.lax.stop_gradient(channel), better)


def bins_for(tol: Any) -> int:
    """For two points. A tolerance that is traced gets the bins of the default."""
    known = None if tol is None else known_value(tolerance(tol))
    wanted = CLOSING_TOL if known is None else max(float(known), 1e-16)
    return 2 ** max(math.ceil(math.log2(_GAP / wanted) / 2), 4)


def between(worse: Result, better: Result, *, quote: Quote = "lower", tol: Any = None) -> Result:
    """The lower end and the optimiser of one result, and the upper end of the other."""
    lower, upper = worse.lower, with_slope_of(better.upper, worse.upper)
    narrow = True if tol is None else upper - lower <= tol
    return Result(
        value=worse.value if quote == "lower" else upper,
        lower=lower,
        upper=upper,
        stderr=jnp.maximum(worse.stderr, better.stderr),
        converged=worse.converged & better.converged & (lower <= upper) & narrow,
        params=worse.params,
    )


def closes_for_real_outputs(
    quote: Quote, *, needs_kernel: bool = True
) -> Callable[[Solver[Args]], Solver[Args]]:
    """Extend a function with the keyword `tol`, whose value no further noise can raise."""

    def extend(function: Solver[Args]) -> Solver[Args]:
        @functools.wraps(function)
        def extended(channel: Any, *args: Args.args, **kwargs: Args.kwargs) -> Result:
            if getattr(channel, "_gaussian", None) is None:
                return function(channel, *args, **kwargs)
            tol, any_keywords = kwargs.pop("tol", None), cast(Callable[..., Result], function)

            def solve(finite: Channel, tol: Any) -> Result:
                return any_keywords(finite, *args, tol=tol, **kwargs)

            return _closed(solve, check_channel(channel), quote, tol, needs_kernel)

        return extended

    return extend


def _closed(
    solve: Callable[[Channel, Any], Result],
    channel: Channel,
    quote: Quote,
    tol: Any,
    needs_kernel: bool,
) -> Result:
    noise: Any = channel._gaussian
    wanted = CLOSING_TOL if tol is None else tolerance(tol)
    # Bins of the user's own choice set the width, which is then no failure.
    limit = None if tol is None and noise.bins else wanted
    binning = functools.partial(binning_like, channel, needs_kernel=needs_kernel)

    def on(bins: int) -> Result:
        sides = on_either_side(channel, bins, needs_kernel=needs_kernel)
        return between(*(solve(side, wanted) for side in sides), quote=quote, tol=limit)

    bins = bins_for(wanted)
    result = on(bins)
    for _ in range(_MOST_REFINEMENTS):
        too_wide = known_value(result.upper - result.lower > wanted)
        finer = binning(2 * bins, False) != binning(bins, False)
        if too_wide is None or not too_wide.any() or not finer:
            break
        result = on(bins := 2 * bins)
    return result
