"""The rates of Markov sources on any channel, by the best method that covers it."""

import contextlib
import dataclasses
from typing import Any, Literal

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from ehjax.channels._batching import Channel, check_channel, grid_shape, kernel_shape
from ehjax.channels._source import MAX_ORDER, MarkovSource, check_source, probs_per_q, source_shape
from ehjax.channels._unit_battery import (
    as_unit_battery,
    require_unit_battery,
    unit_battery_obstacle,
)
from ehjax.channels.noise._real_output import (
    CLOSING_TOL,
    between,
    binned,
    binning_like,
    bins_for,
    on_either_side,
)
from ehjax.core._checks import known_value, tolerance, whole_number
from ehjax.core._derivatives import refuse_derivative
from ehjax.core._precision import check_float64, prefer_float64, require_float64
from ehjax.core._result import Result
from ehjax.methods._window_rate import (
    DEFAULT_TOL,
    suits_windows,
    window_markov_rate,
    window_source_rate,
)
from ehjax.simulation._information_rate import information_rate
from ehjax.simulation._markov_simulated import (
    MOST_EXTRA_SAMPLES,
    USUAL_SAMPLES,
    USUAL_STEPS,
    check_simulation,
    simulated_markov_rate,
)
from ehjax.timing._markov import exact_markov_rate, unit_battery_source_rate

# For a real output: the bins on which a source is sought, and the most on which it is bracketed.
_SEARCHED_BINS, _MOST_BINS_IN_WINDOWS = 16, 128


@require_float64
def markov_rate(
    channel: Channel,
    order: int = 0,
    *,
    tol: float | None = None,
    method: Literal["auto", "exact", "floor", "simulate"] = "auto",
    horizon: int | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = USUAL_SAMPLES,
    steps: int = USUAL_STEPS,
    optimizer: optax.GradientTransformation | None = None,
) -> Result:
    """The rate of the best Markov source of Shannon strategies that a local search finds.

    The bracket is that of the source returned, so its lower end is achievable. On the noiseless
    unit battery it is exact. On other small channels the search climbs a proved floor. Where that
    floor would be loose, the source is optimised by simulation and its rate is estimated again on
    fresh samples, which shows as `stderr` above 0. On a large channel the default simulation is cut
    to about 25 seconds; giving `samples` or `steps` lifts that limit from the search, and `samples`
    from the last estimate too.

    Args:
        channel: Any channel.
        order: How many past strategies the next depends on, from 0 (i.i.d.) to 8.
        tol: The bracket width wanted, in bits. By default 1e-7 if exact, 4e-3 for the floor, and
            none if simulated.
        method: Forces one of the three methods. "exact" covers the noiseless unit battery only.
        horizon: If exact, how many past slots the receiver's prediction may use.
        key: If simulated, the random key; by default `jax.random.key(0)`.
        samples: If simulated, the channel uses of the last estimate.
        steps: If simulated, the steps of the search.
        optimizer: Any optax optimiser for the simulated search, which it selects; by default Adam.

    Returns:
        `params["source"]` is the `MarkovSource`.
    """
    order = whole_number(order, "the Markov order", 0, MAX_ORDER)
    if method not in ("auto", "exact", "floor", "simulate"):
        raise ValueError(f"method must be 'auto', 'exact', 'floor' or 'simulate', got {method!r}")
    channel = check_channel(channel)
    if channel._gaussian is not None and method != "exact":
        search = {"key": key, "samples": samples, "steps": steps, "optimizer": optimizer}
        return _markov_rate_for_real_output(channel, order, method, tol, search)
    if channel._gaussian is None:
        source_shape(kernel_shape(channel)[1], order)
    if method == "auto" and not unit_battery_obstacle(channel):
        method = "exact"
    if optimizer is not None and method in ("exact", "floor"):
        raise ValueError(
            f"the {method} markov_rate has its own optimiser; pass method='simulate', or give "
            "yours to optimize with source_rate as the objective"
        )
    if method == "exact":
        channel = require_unit_battery(channel, "the exact markov_rate", "method='auto'")
        return exact_markov_rate(channel, order, 1e-7 if tol is None else tol, horizon)
    key = jax.random.key(0) if key is None else key
    options = {"key": key, "tol": tol, "samples": samples, "steps": steps, "optimizer": optimizer}
    if (
        method == "simulate"
        or optimizer
        or (method == "auto" and not suits_windows(channel, order))
    ):
        return simulated_markov_rate(channel, order, **options)
    check_simulation(key, samples, steps)
    result = window_markov_rate(channel, order, None if tol is None else tolerance(tol))
    width = known_value(result.upper - result.lower)
    met = known_value(result.converged)
    if method == "auto" and width is not None and ((width > DEFAULT_TOL) & ~np.asarray(met)).any():
        # A simulation refuses a chain that is reducible or very slow, and then the width is real.
        with contextlib.suppress(ValueError):
            return simulated_markov_rate(channel, order, **options)
    return result


@prefer_float64
def source_rate(
    channel: Channel,
    source: MarkovSource,
    *,
    tol: float | None = None,
    horizon: int | None = None,
    contexts: int | None = None,
) -> Result:
    """The information rate of a Markov source, bracketed without simulation.

    `MarkovSource.from_logits` is a feasible parametrisation of the source. The bracket is narrow
    if the channel forgets its state within a few slots; `information_rate` serves the others.

    Args:
        channel: Any small channel. All but the noiseless unit battery need float64.
        source: A law on its inputs, which for a harvesting channel are its strategies. One source,
            or one for each point of the grid as `markov_rate` returns them.
        tol: The bracket width wanted, in bits. On the noiseless unit battery it is 1e-6 by default,
            or 1e-3 in float32. Elsewhere it is 4e-3, and the bracket is often far narrower.
        horizon: How many past slots the receiver's prediction may use.
        contexts: On the noiseless unit battery, how many output histories of each length are
            followed further back.
    """
    channel = check_channel(channel)
    if channel._gaussian is not None:
        wanted = DEFAULT_TOL if tol is None else tolerance(tol)
        sides = on_either_side(channel, _bins_for_windows(channel, source, wanted))
        ends = (source_rate(one, source, tol=wanted / 2, horizon=horizon) for one in sides)
        # Either side may use up more than its half of the width, if the other leaves room.
        ends = (dataclasses.replace(end, converged=end.lower <= end.upper) for end in ends)
        return between(*ends, tol=wanted)
    source = check_source(source, kernel_shape(channel)[1], grid_shape(channel))
    if (unit := as_unit_battery(channel)) is not None:
        return unit_battery_source_rate(unit, source, tol, horizon, contexts)
    check_float64("source_rate on this channel")
    probs = probs_per_q(source, grid_shape(channel))
    tol = None if tol is None else tolerance(tol)
    return window_source_rate(channel, probs, source.order, tol, horizon)


def _bins_for_windows(channel: Channel, source: Any, tol: Any) -> int:
    """Without memory a window is one slot, and can afford many. Otherwise they shorten it."""
    known = known_value(tol)
    wanted = DEFAULT_TOL if known is None else float(known)
    if len(channel.feasible) == 1 and getattr(source, "order", None) == 0:
        return bins_for(min(wanted / 2, CLOSING_TOL))
    return min(bins_for(wanted / 2), _MOST_BINS_IN_WINDOWS)


def _markov_rate_for_real_output(
    channel: Channel, order: int, method: Any, tol: Any, search: dict[str, Any]
) -> Result:
    """Find the source on a coarse quantiser, and then bracket its rate on the real output."""
    tol = None if tol is None else tolerance(tol)
    fixed = jax.lax.stop_gradient(channel)
    coarse = binned(fixed, binning_like(fixed, _SEARCHED_BINS, False))
    found = markov_rate(coarse, order, method=method, **search)
    source = found.params["source"]
    result = None
    if method == "floor" or (
        method == "auto" and not search["optimizer"] and suits_windows(coarse, order)
    ):
        result = source_rate(channel, source, tol=tol)
        width = known_value(result.upper - result.lower)
        if method == "auto" and width is not None and (width > DEFAULT_TOL).any():
            with contextlib.suppress(ValueError):
                result = _simulated_within(channel, source, tol, search)
    if result is None:
        result = _simulated_within(channel, source, tol, search)
    return dataclasses.replace(
        result,
        converged=result.converged & found.converged,
        params=refuse_derivative({"source": source}, channel),
    )


def _simulated_within(
    channel: Channel, source: MarkovSource, tol: Any, search: dict[str, Any]
) -> Result:
    """On samples that the search has not seen, and on more of them if `tol` needs that."""
    key = jax.random.fold_in(jax.random.key(0) if search["key"] is None else search["key"], 1)
    result = information_rate(channel, source, key=key, samples=search["samples"])
    if tol is None:
        return result
    excess = known_value((result.upper - result.lower).max() / tol)
    if excess is not None and excess > 1:
        samples = round(search["samples"] * min(2 * excess**2, MOST_EXTRA_SAMPLES))
        result = information_rate(channel, source, key=key, samples=samples)
    return dataclasses.replace(
        result, converged=result.converged & (result.upper - result.lower <= tol)
    )
