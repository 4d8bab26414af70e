"""The best Markov or hidden Markov source that a local search finds, on any channel."""

import contextlib
import dataclasses
import math
from typing import Any, Literal

import jax
import optax
from jaxtyping import Array, Bool, PRNGKeyArray

from ehjax.channels._batching import Channel, check_channel, each_q, kernel_shape, over_q
from ehjax.channels._source import MAX_MEMORIES, MAX_ORDER, Source, SourceClass
from ehjax.channels._unit_battery import (
    require_unit_battery,
    unit_battery_obstacle,
)
from ehjax.channels.noise._real_output import (
    binned,
    binning_like,
)
from ehjax.core._checks import known_value, tolerance, whole_number, within_limit
from ehjax.core._compiling import jit_loop
from ehjax.core._derivatives import refuse_derivative
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES
from ehjax.finite_state.lower.source._judge import Windows
from ehjax.finite_state.lower.source._search import climb_source, first_logits
from ehjax.finite_state.lower.source._sizes import hidden_sizes, table_entries, windows_within
from ehjax.methods._source_rate import DEFAULT_TOL, STAGES, Stage, window_rate
from ehjax.simulation._information_rate import information_rate
from ehjax.simulation._markov_simulated import (
    MOST_EXTRA_SAMPLES,
    USUAL_SAMPLES,
    USUAL_STEPS,
    check_simulation,
    simulated_markov_rate,
)
from ehjax.timing._markov import exact_markov_rate


@require_float64
def markov_rate(
    channel: Channel,
    order: int = 0,
    *,
    memories: int | None = None,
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
    unit battery it is exact. On other small channels the search climbs a proved lower bound, or
    "floor". Where that would be loose, the source is optimised by simulation and its rate is
    estimated again on fresh samples, which shows as `stderr` above 0.

    On a large channel the default simulation is cut
    to about 25 seconds; giving `samples` or `steps` lifts that limit from the search, and `samples`
    from the last estimate too.

    Args:
        channel: Any channel.
        order: How many past strategies the next depends on, from 0 (i.i.d.) to 8.
        memories: In place of `order`, the memories of a `HiddenMarkovSource`. One program trains
            it for the whole grid. A bracket that stays wide is then returned as it is, not
            converged; give a `tol` for longer windows.
        tol: The bracket width wanted, in bits. By default 1e-7 if exact, 4e-3 for the floor, and
            none if simulated.
        method: Forces one of the three methods. "exact" covers the noiseless unit battery only.
        horizon: If exact, how many past slots the receiver's prediction may use.
        key: If simulated, the random key; by default `jax.random.key(0)`.
        samples: If simulated, the channel uses of the last estimate.
        steps: If simulated, the steps of the search.
        optimizer: Any optax optimiser for the simulated search, which it selects; by default Adam.

    Returns:
        `params["source"]` is the `MarkovSource` or the `HiddenMarkovSource`.
    """
    sought = _sought(order, memories)
    if method not in ("auto", "exact", "floor", "simulate"):
        raise ValueError(f"method must be 'auto', 'exact', 'floor' or 'simulate', got {method!r}")
    channel, tol = check_channel(channel), None if tol is None else tolerance(tol)
    if method == "auto" and not (sought.memories or unit_battery_obstacle(channel)):
        method = "exact"
    if optimizer is not None and method in ("exact", "floor"):
        raise ValueError(
            f"the {method} markov_rate has its own optimiser; pass method='simulate', or give "
            "yours to optimize with source_rate as the objective"
        )
    if method == "exact":
        if sought.memories:
            raise ValueError("method='exact' takes an order, and no memories")
        channel = require_unit_battery(channel, "the exact markov_rate", "method='auto'")
        sought.shape(kernel_shape(channel)[1])
        return exact_markov_rate(channel, sought.order, 1e-7 if tol is None else tol, horizon)
    key = jax.random.key(0) if key is None else key
    check_simulation(key, samples, steps)
    # For a real output the source is sought on a coarse quantiser, and rated on the real thing.
    searched, is_real = jax.lax.stop_gradient(channel), channel._gaussian is not None
    searched = binned(searched, binning_like(searched, 16, False)) if is_real else searched
    sought.shape(kernel_shape(searched)[1])

    def simulated() -> Result:
        search = {"key": key, "samples": samples, "steps": steps, "optimizer": optimizer}
        if not is_real:
            return simulated_markov_rate(channel, sought, tol=tol, **search)
        found = simulated_markov_rate(searched, sought, **search)
        rated = _simulated_within(channel, found.params["source"], tol, key, samples)
        return _with_source(rated, found.params["source"], found.converged, channel)

    if method == "simulate" or optimizer or (method == "auto" and not _suits(searched, sought)):
        return simulated()
    source, levelled = _climb(searched, sought, _climbing_windows(searched, sought))
    result = window_rate(channel, source, tol, _stages(sought, tol))
    is_loose = known_value((result.upper - result.lower > DEFAULT_TOL) & ~result.converged)
    if method == "auto" and not sought.memories and is_loose is not None and is_loose.any():
        # A simulation refuses a chain that is reducible or very slow, and then the width is real.
        with contextlib.suppress(ValueError):
            if not is_real:
                return simulated()
            result = _simulated_within(channel, source, tol, key, samples)
    return _with_source(result, source, levelled, channel)


def _sought(order: Any, memories: Any) -> SourceClass:
    order = whole_number(order, "the Markov order", 0, MAX_ORDER)
    if memories is None:
        return SourceClass(order)
    if order:
        raise ValueError("give an order, or the memories of a hidden source, but not both")
    return SourceClass(memories=whole_number(memories, "memories", 1, MAX_MEMORIES))


def _with_source(result: Result, source: Source, levelled: Any, channel: Channel) -> Result:
    params = refuse_derivative({"source": source}, channel)
    return dataclasses.replace(result, converged=result.converged & levelled, params=params)


def _stages(sought: SourceClass, tol: Any) -> tuple[Stage, ...]:
    """The rate is found once, so it is worth more digits than a step of training is."""
    short, medium, long = STAGES
    if sought.memories and tol is None:  # the longest windows would cost more than all the rest
        return short, medium._replace(beyond=DEFAULT_TOL)
    return short, medium._replace(beyond=3e-4), long


def _suits(channel: Channel, sought: SourceClass) -> bool:
    """Whether windows can be long enough, for such a source, to beat a simulation."""
    shape = kernel_shape(channel)
    memories = sought.shape(shape[1])[0]
    if shape[0] > 32 or memories * math.prod(shape) > MOST_TABLE_ENTRIES // 16:
        return False
    windows = windows_within(shape, memories, 16 * table_entries(shape[0], STAGES[1].seconds))
    return shape[0] * memories == 1 or (windows.outputs > sought.order + 2 and windows.noise > 2)


def _climbing_windows(channel: Channel, sought: SourceClass) -> Windows:
    shape = kernel_shape(channel)
    memories = sought.shape(shape[1])[0]
    name, advice = "the source's memories × the kernel", "; use simulation"
    within_limit((memories, *shape), MOST_TABLE_ENTRIES, name, advice)
    if sought.memories:
        return hidden_sizes(shape, memories, seconds=0.6).climbing
    seconds = min(0.12 * shape[1] ** max(sought.order - 3, 0), STAGES[-1].seconds)
    return windows_within(shape, memories, table_entries(shape[0], seconds))


@jit_loop(1, 2)
def _climb(
    channel: Channel, sought: SourceClass, windows: Windows
) -> tuple[Source, Bool[Array, "*q"]]:
    def climb(single: Channel) -> tuple[Array, Array]:
        logits = sought.first_logits(first_logits(single, single._driven_strategies))
        return climb_source(single._driven_kernel, logits, windows, 600)

    # A hidden source's tables are small enough for the points of a grid to climb side by side.
    probs, levelled = (over_q if sought.memories else each_q)(climb, channel)
    return sought.source(probs), levelled


def _simulated_within(
    channel: Channel, source: Source, tol: Any, key: PRNGKeyArray, samples: int
) -> Result:
    """On samples that the search has not seen, and on more of them if `tol` needs that."""
    key = jax.random.fold_in(key, 1)
    result = information_rate(channel, source, key=key, samples=samples)
    if tol is None:
        return result
    excess = known_value((result.upper - result.lower).max() / tol)
    if excess is not None and excess > 1:
        samples = round(samples * min(2 * float(excess) ** 2, MOST_EXTRA_SAMPLES))
        result = information_rate(channel, source, key=key, samples=samples)
    return dataclasses.replace(
        result, converged=result.converged & (result.upper - result.lower <= tol)
    )
