"""The best Markov Shannon strategy on any channel."""

from typing import Literal

import jax
import optax
from jaxtyping import PRNGKeyArray

from ehjax.channels._batching import Channel
from ehjax.channels._source import MAX_ORDER, source_shape
from ehjax.channels._unit_battery import require_unit_battery, unit_battery_obstacle
from ehjax.core._checks import whole_number
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.simulation._information_rate import DEFAULT_SAMPLES
from ehjax.simulation._markov_simulated import DEFAULT_STEPS, simulated_markov_rate
from ehjax.timing._markov_exact import exact_markov_rate


@require_float64
def markov_rate(
    channel: Channel,
    order: int = 0,
    *,
    tol: float | None = None,
    method: Literal["auto", "exact", "simulate"] = "auto",
    horizon: int | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = DEFAULT_SAMPLES,
    steps: int = DEFAULT_STEPS,
    optimizer: optax.GradientTransformation | None = None,
) -> Result:
    """The rate of the best Markov source of Shannon strategies that a local search finds.

    The bracket is that of the source returned, so its lower end is achievable. On the noiseless
    unit battery it is exact. Elsewhere the source is optimised by simulation and its rate is
    estimated again on fresh samples.

    Args:
        channel: Any channel.
        order: How many past strategies the next depends on, from 0 (i.i.d.) to 8.
        tol: The bracket width wanted, in bits. By default 1e-7 if exact, and none if simulated.
        method: "simulate" forces simulation, and "exact" refuses it.
        horizon: If exact, how many past slots the receiver's prediction may use.
        key: If simulated, the random key; by default `jax.random.key(0)`.
        samples: If simulated, the channel uses of the last estimate.
        steps: If simulated, the steps of the search.
        optimizer: If simulated, any optax optimiser; by default Adam.

    Returns:
        `params["source"]` is the `MarkovSource`.
    """
    order = whole_number(order, "the Markov order", 0, MAX_ORDER)
    if method not in ("auto", "exact", "simulate"):
        raise ValueError(f"method must be 'auto', 'exact' or 'simulate', got {method!r}")
    if method == "simulate" or (method == "auto" and unit_battery_obstacle(channel)):
        key = jax.random.key(0) if key is None else key
        return simulated_markov_rate(
            channel, order, key=key, tol=tol, samples=samples, steps=steps, optimizer=optimizer
        )
    channel = require_unit_battery(channel, "the exact markov_rate", "method='simulate'")
    if optimizer is not None:
        raise ValueError(
            "the exact markov_rate has its own optimiser; pass method='simulate', or give yours "
            "to optimize with source_rate as the objective"
        )
    source_shape(channel.alphabet, order)
    return exact_markov_rate(channel, order, 1e-7 if tol is None else tol, horizon)
