"""Results for a real output, from the finite channels on either side of it.

A receiver can quantise the real output, and can draw it from that of the better channel. So a rate
or a capacity is at least that of the first, and at most that of the second.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Concatenate, Literal, ParamSpec

import jax
import jax.numpy as jnp

from ehjax.channels._batching import check_channel
from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel
from ehjax.channels._gaussian import Binning
from ehjax.core._checks import known_value, tolerance
from ehjax.core._result import Result
from ehjax.core._slopes import with_slope_of

Args = ParamSpec("Args")

CLOSING_TOL = 1e-5
# For two points, the gap between the two sides is at most about this many bits over bins².
_GAP = 2.0
_FEWEST_BINS = 32  # a kernel gets these even if it is then larger than is comfortable
_MOST_ENTRIES = 2**22  # of a kernel, or of the densities that make a matrix
_MOST_REFINEMENTS = 2


def binning_like(
    channel: Channel, bins: int, better: bool, entries: int = _MOST_ENTRIES, outputs: int = 2**30
) -> Binning:
    """What serves a checked channel as `bins` serve two points, in a kernel of about `entries`."""
    noise: Any = channel._gaussian
    states, symbols = channel.feasible.shape
    per_output = states**2 * symbols * channel._seen_count
    most = min(max(entries // per_output, _FEWEST_BINS), MAX_KERNEL_ENTRIES // per_output, outputs)
    return Binning(noise._bins_like(bins, most, _MOST_ENTRIES), better)


def binned(channel: Channel, binning: Binning | None) -> Any:
    """The finite channel that stands in for a checked one, if one is named."""
    noise: Any = channel._gaussian
    return channel if binning is None else channel._through(noise._matrices(binning))


def bins_for(tol: Any) -> int:
    """For two points. A tolerance that is traced gets the bins of the default."""
    known = None if tol is None else known_value(tolerance(tol))
    wanted = CLOSING_TOL if known is None else max(float(known), 1e-16)
    return 2 ** max(math.ceil(math.log2(_GAP / wanted) / 2), 4)


def between(worse: Result, better: Result, quote: Literal["lower", "upper"], tol: Any) -> Result:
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
    quote: Literal["lower", "upper"],
) -> Callable[[Callable[Concatenate[Any, Args], Result]], Callable[Concatenate[Any, Args], Result]]:
    """Extend a function with the keyword `tol`, whose value no further noise can raise."""

    def extend(
        function: Callable[Concatenate[Any, Args], Result],
    ) -> Callable[Concatenate[Any, Args], Result]:
        @functools.wraps(function)
        def extended(channel: Any, *args: Args.args, **kwargs: Args.kwargs) -> Result:
            if getattr(channel, "_gaussian", None) is None:
                return function(channel, *args, **kwargs)
            tol, solve = kwargs.pop("tol", None), functools.partial(function, **kwargs)
            return _closed(lambda *one, tol: solve(*one, *args, tol=tol), channel, quote, tol)

        return extended

    return extend


def _closed(
    solve: Callable[..., Result], channel: Channel, quote: Literal["lower", "upper"], tol: Any
) -> Result:
    channel = check_channel(channel)
    noise: Any = channel._gaussian
    wanted = CLOSING_TOL if tol is None else tolerance(tol)
    # Bins of the user's own choice set the width, which is then no failure.
    limit = None if tol is None and noise.bins else wanted

    def on(bins: int) -> Result:
        worse = binned(channel, binning_like(channel, bins, False))
        better = binned(jax.lax.stop_gradient(channel), binning_like(channel, bins, True))
        return between(solve(worse, tol=wanted), solve(better, tol=wanted), quote, limit)

    bins = bins_for(wanted)
    result = on(bins)
    for _ in range(_MOST_REFINEMENTS):
        too_wide = known_value(result.upper - result.lower > wanted)
        finer = binning_like(channel, 2 * bins, False) != binning_like(channel, bins, False)
        if too_wide is None or not too_wide.any() or not finer:
            break
        result = on(bins := 2 * bins)
    return result
