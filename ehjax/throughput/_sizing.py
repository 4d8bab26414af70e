"""The least battery that serves a load, and the least that earns a share of the throughput."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ehjax.channels._parameters import Shape
from ehjax.core._bisection import last_where
from ehjax.core._checks import known_value, probability
from ehjax.core._envelope import envelope
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.core._user_function import jit_bounded
from ehjax.throughput._arguments import (
    Batch,
    checked_energy,
    checked_node,
    mean_of_real,
    on_padded,
    over_grid,
    trace_grid,
)
from ehjax.throughput._node import Node, is_outage, or_zero, outage_margin
from ehjax.throughput._replay import simulate

_DIGITS = 4


@require_float64
def least_battery(
    energy: Any,
    load: Batch,
    outage: Batch = 0.0,
    harvest_first: bool = False,
    efficiency: Batch = 1.0,
    leak: Batch = 0.0,
) -> Result:
    """The least battery with which a node that sends nothing has at most a share of outages.

    The model and the options are those of `offline_throughput`, so the battery starts empty. Batch
    axes broadcast together, and the result has first derivatives in all numbers but `outage`.

    Args:
        energy: The harvest at the start of each interval.
        load: The energy that the node needs in each interval.
        outage: The share of the intervals that may fail to pay the load in full.

    Returns:
        A bracket in units of energy. Its `value` is the upper end, a battery that is enough, and
        `params["outage"]` is the share of outages with it. If no battery is enough, the value is
        `inf` and has not converged, and that share is the least possible.
    """
    options = {"efficiency": efficiency, "leak": leak, "load": load}
    grid = trace_grid({"energy": energy}, {}, outage=outage, **options)
    harvests, node = checked_energy(energy), checked_node(harvest_first, math.inf, **options)
    result = on_padded(_least_battery, grid, (harvests,), node, probability(outage, "outage"))
    sizes, shares = known_value(result.value), known_value(result.params["outage"])
    if sizes is not None and shares is not None and np.isinf(sizes).any():
        warnings.warn(
            "no battery is enough: an unlimited one, which starts empty, leaves outages in "
            f"{100 * shares[np.isinf(sizes)].max():.4g}% of the intervals",
            stacklevel=4,
        )
    return result


@jit_bounded
def _least_battery(grid: Shape, traces: tuple, is_real: Array, node: Node, outage: Array) -> Result:
    def margins(battery: Array, harvests: Array, node: Node) -> Array:
        node = dataclasses.replace(node, battery=battery)
        return simulate(node, lambda *_: (0.0, None), None, (harvests,))[2]

    def solve(harvests: Array, node: Node, outage: Array) -> Result:
        fixed = jax.lax.stop_gradient((harvests, node))
        load = jnp.asarray(or_zero(fixed[1].load))

        def outages(battery: Array) -> Array:
            return is_outage(-margins(battery, *fixed), load) & is_real

        def is_too_small(battery: Array) -> Array:
            return outages(battery).sum() > outage * is_real.sum() * (1 + 1e-12)

        # A larger battery never has a lower level, so outages only get fewer.
        ample = 2 * fixed[0].sum() + 1
        low = last_where(is_too_small, 0.0, ample)
        high = jnp.nextafter(low, jnp.inf)
        # One interval is just served by `high`. Keeping its margin at 0 gives the derivatives.
        critical = jnp.argmax(outages(low) & ~outages(high))
        _, growth = jax.jvp(lambda size: margins(size, *fixed)[critical], (high,), (1.0,))
        growth = jnp.where((low > 0) & (growth > 0), growth, jnp.inf)
        validity = node.validity(harvests, outage)
        moving = -validity * margins(high, harvests, node)[critical] / growth
        # A load that is short by rounding alone counts as paid. The upper end pays it in full.
        high = jnp.where(low > 0, high + 2 * outage_margin(load) / growth, 0)
        low, high = (validity * jnp.where(low == ample, jnp.inf, end) for end in (low, high))
        params = {"outage": validity * mean_of_real(outages(high), is_real)}
        lower, upper = envelope(low, moving), envelope(high, moving)
        return Result(upper, lower, upper, jnp.zeros(()), high - low <= 1e-6 * high, params)

    return over_grid(solve, grid, (*traces, node, outage), (1, 0, 0), turns=True)


class Sizing(NamedTuple):
    """Both sizes are proved. They are neighbours at four digits unless a bracket was too wide."""

    share: float
    too_small: float | None  # None if no battery is needed
    enough: float
    unlimited: Result


def battery_for_share(throughput: Callable[[float], Result], share: float, ample: float) -> Sizing:
    """Bisect on a throughput that never falls. An `ample` battery holds all that is harvested."""
    unlimited = throughput(math.inf)

    def verdict(battery: float) -> bool | None:
        result = throughput(battery)
        if result.lower >= share * unlimited.upper or ample == 0:
            return True
        return False if result.upper < share * unlimited.lower else None

    if verdict(0.0):
        return Sizing(share, None, 0.0, unlimited)
    low, high = 0.0, _short(ample * (1 + 10.0 ** (1 - _DIGITS)))
    while True:
        middle = _short(np.sqrt(low * high) if low else high / 16)
        if not low < middle < high:
            break
        if (reached := verdict(middle)) is None:
            # The answer is within the brackets' width of this size, so try its neighbours.
            below, above = (_short(middle * (1 + side * 10.0 ** (1 - _DIGITS))) for side in (-1, 1))
            low = max(low, below) if verdict(below) is False else low
            high = min(high, above) if verdict(above) else high
            break
        low, high = (low, middle) if reached else (middle, high)
    return Sizing(share, low, high, unlimited)


def _short(size: float) -> float:
    return float(f"{size:.{_DIGITS}g}")
