"""The capacity of any channel, by the best method that covers it."""

import contextlib
import dataclasses
import logging
from typing import Any

from jaxtyping import PRNGKeyArray

from ehjax.channels._batching import Channel, check_channel
from ehjax.channels._unit_battery import stores_nothing, unit_battery_obstacle
from ehjax.core._checks import flag, tolerance, whole_number
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.exact._capacity import unit_battery_capacity
from ehjax.finite_state._effort import EFFORTS
from ehjax.finite_state._progress import showing_searches
from ehjax.methods._general import general_capacity
from ehjax.methods._genie import genie_bound
from ehjax.methods._memoryless import is_memoryless, memoryless_capacity
from ehjax.methods._storage import zero_storage_capacity


@require_float64
def capacity(
    channel: Channel,
    *,
    tol: float | None = None,
    horizon: int | None = None,
    feedback: bool = False,
    effort: int = 1,
    key: PRNGKeyArray | None = None,
    progress: bool = False,
) -> Result:
    """A proved bracket on the capacity: an achievable rate below, and a bound above.

    It closes to `tol` on the noiseless unit battery, on memoryless channels, and where the outputs
    reveal the state. On any other channel it is as tight as `effort` makes it, and both ends carry
    the gradient of the lower one. Under `jit` and `vmap` it is true, but usually wider.

    Args:
        channel: Any channel. Chosen strategies narrow the search for the lower end only.
        tol: The bracket width wanted, in bits; by default 1e-9 where the bracket closes, or 1e-5
            with a `GaussianNoise` (1e-3 past 16 complex points × gains). Elsewhere the search stops
            once it is met, and without a `tol`, `converged` means that the effort was spent.
        horizon: On the noiseless unit battery, the longest gap treated on its own.
        feedback: Whether the transmitter sees the outputs. Without noise it knows them anyway.
        effort: The most to spend, from 0 to 3: from seconds to about 10 minutes. More effort
            never gives a wider bracket.
        key: Not used, since nothing is simulated.
        progress: Whether to write the bracket so far to standard error, as each search begins.

    Returns:
        On the noiseless unit battery, `params["policy"]` attains the lower end and
        `params["rho"]` proves the upper end. Where the bracket stays open, `params["rates"]` and
        `params["bounds"]` hold the candidates for each end by name, beside the `"controller"` or
        the `"source"` that was found.
    """
    effort = whole_number(effort, "effort", 0, len(EFFORTS) - 1)
    feedback, progress = flag(feedback, "feedback"), flag(progress, "progress")
    tol = None if tol is None else tolerance(tol)
    closing: dict[str, Any] = {} if tol is None else {"tol": tol}
    channel = check_channel(channel)
    if is_memoryless(channel):
        return memoryless_capacity(channel, **closing)
    if not unit_battery_obstacle(channel):
        return unit_battery_capacity(channel, tol=1e-9 if tol is None else tol, horizon=horizon)
    if len(channel.feasible) == 1:
        best = genie_bound(channel, **closing)
        return dataclasses.replace(best, value=best.lower)
    if stores_nothing(channel):
        return zero_storage_capacity(channel, **closing)
    shown = showing_searches(logging.StreamHandler(), logging.DEBUG)
    with shown if progress else contextlib.nullcontext():
        return general_capacity(channel, feedback, effort, tol)
