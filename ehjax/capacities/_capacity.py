"""The capacity of any channel, by the best method that covers it."""

from jaxtyping import PRNGKeyArray

from ehjax.capacities._general import general_capacity
from ehjax.capacities._unit_battery import unit_battery_capacity
from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import unit_battery_obstacle
from ehjax.core._precision import require_float64
from ehjax.core._result import Result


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

    On the noiseless unit battery the bracket closes to `tol`. On any other channel it is as tight
    as `effort` makes it, and a lower end that rests on simulation has `stderr` above 0.

    Args:
        channel: Any channel.
        tol: The bracket width wanted, in bits. By default 1e-9 on the noiseless unit battery.
            Elsewhere, without a `tol`, `converged` means that the effort asked for was done.
        horizon: On the noiseless unit battery, the longest gap treated on its own.
        feedback: Whether the transmitter sees the outputs. Without noise it knows them anyway.
        effort: On other channels, a higher effort takes longer and tightens the bracket.
        key: The random key, where a lower end needs simulation; by default `jax.random.key(0)`.

    Returns:
        On the noiseless unit battery, `params["policy"]` attains the lower end and
        `params["rho"]` proves the upper end.
    """
    if unit_battery_obstacle(channel):
        return general_capacity(channel, feedback=feedback, effort=effort, tol=tol, key=key)
    return unit_battery_capacity(channel, tol=1e-9 if tol is None else tol, horizon=horizon)
