"""The capacity of any channel, by the best method that covers it."""

import jax
from jaxtyping import PRNGKeyArray

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import unit_battery_obstacle
from ehjax.core._checks import flag, tolerance, whole_number
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.exact._capacity import unit_battery_capacity
from ehjax.finite_state._effort import EFFORTS
from ehjax.methods._general import general_capacity
from ehjax.methods._memoryless import is_memoryless, memoryless_capacity


@require_float64
def capacity(
    channel: Channel,
    *,
    tol: float | None = None,
    horizon: int | None = None,
    feedback: bool = False,
    effort: int = 1,
    key: PRNGKeyArray | None = None,
) -> Result:
    """A bracket on the capacity: an achievable rate below, and a proved bound above.

    On the noiseless unit battery and on memoryless channels the bracket closes to `tol`. On any
    other it is as tight as `effort` makes it, both ends carry the slope of the lower one, and a
    lower end that rests on simulation is a 99.9% confidence limit with `stderr` above 0.

    Args:
        channel: Any channel. Chosen strategies narrow the search for the lower end only.
        tol: The bracket width wanted, in bits; by default 1e-9 where the bracket closes.
            Elsewhere, without a `tol`, `converged` means that the effort asked for was done.
        horizon: On the noiseless unit battery, the longest gap treated on its own.
        feedback: Whether the transmitter sees the outputs. Without noise it knows them anyway.
        effort: From 0 to 3. Each step takes about six times as long, for a tighter bracket.
        key: The random key, where a lower end needs simulation; by default `jax.random.key(0)`.

    Returns:
        On the noiseless unit battery, `params["policy"]` attains the lower end and
        `params["rho"]` proves the upper end. Where the bracket stays open, `params["rates"]` and
        `params["bounds"]` hold the candidates for each end by name, beside the `"controller"` or
        the `"source"` that was found.
    """
    sizes = EFFORTS[whole_number(effort, "effort", 0, len(EFFORTS) - 1)]
    feedback = flag(feedback, "feedback")
    tol = None if tol is None else tolerance(tol)
    if is_memoryless(channel):
        return memoryless_capacity(channel, tol=1e-9 if tol is None else tol)
    if unit_battery_obstacle(channel):
        key = jax.random.key(0) if key is None else key
        return general_capacity(channel, feedback=feedback, effort=sizes, tol=tol, key=key)
    return unit_battery_capacity(channel, tol=1e-9 if tol is None else tol, horizon=horizon)
