"""The throughput when only past harvests are known."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._parameters import Shape
from ehjax.channels.harvests._process import HarvestProcess, phase_distributions, phase_moves
from ehjax.core._checks import (
    finite_reals,
    is_traced,
    known_value,
    probability_rows,
    size_of,
    tolerance,
    whole_number,
    within_limit,
)
from ehjax.core._derivatives import refuse_derivative, with_gradient_of
from ehjax.core._entropy import LN2
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.core._user_function import jit_bounded
from ehjax.throughput._arguments import (
    MAX_ENTRIES,
    Batch,
    RateLike,
    amounts,
    checked_grid,
    checked_node,
    checked_rate,
    most_received,
    over_grid,
)
from ehjax.throughput._channel_rate import TabulatedRate
from ehjax.throughput._node import Node, Radio
from ehjax.throughput._online_gradient import online_lagrangian
from ehjax.throughput._online_judge import judge_online, plain_bounds
from ehjax.throughput._online_search import SETTINGS, search_online
from ehjax.throughput._policy import OnlinePolicy
from ehjax.throughput._rates import Rate, concavity_factor
from ehjax.throughput._value_function import OnlineProblem

FEWEST_CELLS, MAX_CELLS = 16, 2**17
# Of modes × harvest sizes × gains × cells, which is the work of one sweep.
MAX_CHOICES = 2**25
MAX_OUTAGE_PRICE = 1e12

_USUAL_TOL = 1e-6


@require_float64
def online_throughput(
    process: HarvestProcess,
    battery: Batch,
    unit: Batch = 1.0,
    *,
    rate: RateLike = None,
    harvest_first: bool = False,
    efficiency: Batch = 1.0,
    leak: Batch = 0.0,
    load: Batch = 0.0,
    circuit: Batch = 0.0,
    peak: Batch | None = None,
    gains: Any = None,
    gain_law: Any = None,
    outage_price: Batch | None = None,
    tol: float | None = None,
    cells: int | None = None,
) -> Result:
    """The best long-run mean rate of a transmitter that knows only the past harvests and modes.

    The model and the options are those of `offline_throughput`. Levels and spendings are real, and
    the bracket covers the grid on which they are found. Batch axes of the process and of all
    numbers broadcast together, and the result has first derivatives in them.

    With a `load`, the bracket is that of **the rate less the price of the unpaid load**, and may be
    negative. `replay` gives the rate and the outage themselves.

    Args:
        process: The distribution of the harvests, in whole units.
        battery: How much energy can be stored.
        unit: The energy of one unit. For a fitted process, give the `unit` of the fit.
        gains: The values of the power gain. The transmitter sees it before it spends.
        gain_law: Their probabilities, from which each interval draws anew.
        outage_price: The bits that are charged for an interval whose load is wholly unpaid, and in
            proportion for a part. The higher it is, the larger the policy's reserve. It must be at
            least the load times the radio's steepest slope, or it would pay to starve the load. By
            default it is ten times that.
        tol: The widest bracket, in bits, that counts as converged; by default 1e-6, or 1e-5 if
            the rate's channel has a `GaussianNoise`.
        cells: How finely the battery is divided; the width of the bracket falls like 1 / cells².
            By default `tol` sets it, and outside `jit` it is raised once if that helps.

    Returns:
        A bracket in bits per channel use. `params["policy"]` can be given to `replay`, where it
        infers the mode from the harvests, and `policy.to_c()` is the same policy in C.
        `policy.spending(available, harvest, mode, gain)` is what it spends when it knows the mode,
        and that earns at least the lower end. With a load, `params` also has the `"outage_price"`,
        and an estimate of the share of the load that stays `"unpaid"`.
    """
    if not isinstance(process, HarvestProcess):
        raise ValueError(
            f"process must be a HarvestProcess, got {type(process).__name__}; write "
            "HarvestProcess(units) for a distribution, or HarvestProcess.fit(trace) for a trace"
        )
    clock, process, checked = process._clock, process._checked(), checked_rate(rate)
    if process.transitions is None:
        probs, moves = process.units[..., None, :], np.ones((1, 1, 1))
    else:
        probs, moves = process.units, phase_moves(process.transitions)
    gain_count = math.prod(size_of(gains)[-1:])
    choices = math.prod(probs.shape[-2:]) * gain_count
    aim = max(_USUAL_TOL, checked.closing_tol) if tol is None else tolerance(tol)
    most_cells, may_refine = min(MAX_CELLS, MAX_CHOICES // choices), cells is None
    if cells is None:
        wanted = SETTINGS.cells_for(_USUAL_TOL if is_traced(aim) else aim)
        cells = max(min(wanted, most_cells), FEWEST_CELLS)
    cells = whole_number(cells, "cells", FEWEST_CELLS, MAX_CELLS)
    within_limit((choices, cells), MAX_CHOICES, "the table of choices", "; take fewer cells")

    options = {"efficiency": efficiency, "leak": leak, "load": load}
    options |= {"circuit": circuit, "peak": peak}
    own = {"process": process._grid, "gains": size_of(gains)[:-1]}
    own["gain_law"], tables = size_of(gain_law)[:-1], process.modes * gain_count
    numbers = {"battery": battery, "unit": unit, "outage_price": outage_price, **options}
    grid = checked_grid(own, tables * cells, "the policies", **numbers)
    node = checked_node(harvest_first, amounts(battery, "battery"), **options)
    unit = amounts(finite_reals(unit, "unit", positive=True), "unit")
    gains, gain_law = _checked_gains(gains, gain_law)
    reach = most_received(node, gains, unit * (probs.shape[-1] - 1), np.inf)
    unit = unit * concavity_factor(checked, reach, node.circuit is not None)
    price = None if outage_price is None else amounts(outage_price, "outage_price")
    arguments = probs, moves, gains, gain_law, unit, price, node
    arguments, reach, aim = jax.tree.map(jnp.asarray, (arguments, reach, aim))

    result = _solve(grid, cells, checked, arguments, reach, aim)
    _refuse_bad_price(result.params.pop("least_price"), result.params.get("outage_price"))
    finer = min(4 * cells, most_cells)
    fits = math.prod(grid) * tables * finer <= MAX_ENTRIES
    width, wanted = known_value(result.upper - result.lower), known_value(aim)
    if may_refine and fits and width is not None and wanted is not None:
        # Only where finer cells can close the bracket is it worth compiling them.
        within_reach = width < wanted * (finer / cells) ** 2
        if (within_reach & (width > wanted)).any():
            result = _solve(grid, finer, checked, arguments, reach, aim)
            del result.params["least_price"]
    result.params["policy"] = dataclasses.replace(result.params["policy"], clock=clock)
    return result


def _checked_gains(gains: Any, gain_law: Any) -> tuple[Any, Any]:
    if gains is None and gain_law is not None:
        raise ValueError("gain_law holds the probabilities of the gains, so it needs gains=")
    gains = amounts(1.0 if gains is None else gains, "gains")
    gains = gains.reshape(gains.shape or 1)
    if gain_law is None and gains.shape[-1] > 1:
        raise ValueError(
            "online, the gains are drawn anew, so give their probabilities as gain_law"
        )
    gain_law = probability_rows([1.0] if gain_law is None else gain_law, "gain_law")
    if gain_law.shape[-1] != gains.shape[-1]:
        raise ValueError(
            f"gain_law needs a probability for each of the {gains.shape[-1]} gains, got shape "
            f"{gain_law.shape}"
        )
    return gains, gain_law


def _refuse_bad_price(least: Any, price: Any) -> None:
    least, price = known_value(least), known_value(price)
    if least is None or price is None:
        return
    if (least > MAX_OUTAGE_PRICE).any():
        raise ValueError(
            "the rate is too steep at 0 for any outage_price to put the load first; give it a "
            "finite slope there, or give the radio a circuit power"
        )
    for place in np.argwhere(price < least)[:1]:
        raise ValueError(
            f"outage_price must be at least {least[tuple(place)] * (1 + 1e-5):.6g}, the load times "
            f"the radio's steepest slope, or it would pay to starve the load; "
            f"got {price[tuple(place)]:g}"
        )


@jit_bounded
def _solve(
    grid: Shape, cells: int, rate: Rate, arguments: tuple, reach: Array, tol: Array
) -> Result:
    quick = rate.quick(reach if arguments[-1].circuit is None else jnp.inf)

    def solve(
        probs: Array,
        moves: Array,
        gains: Array,
        gain_probs: Array,
        unit: Array,
        price: Any,
        node: Node,
    ) -> Result:
        radio, probs = Radio.of(quick, node, gains), probs.reshape(*moves.shape[:2], -1)
        harvests, mode_probs = (
            unit * jnp.arange(probs.shape[-1]),
            phase_distributions(moves) / len(moves),
        )
        validity, params, penalty = node.validity(unit, gains, gain_probs, price), {}, None
        params["least_price"] = None
        if node.load is not None:
            penalty, least = _penalty(radio, node.load, price)
            price = penalty * node.load if price is None else price
            validity *= jnp.where((least <= price) & (least <= MAX_OUTAGE_PRICE), 1, jnp.nan)
            params |= {"least_price": least, "outage_price": price}
        problem = OnlineProblem(
            harvests, probs, moves, mode_probs, gain_probs, radio, node, penalty
        )

        size = jnp.maximum(node.battery, SETTINGS.least_battery * jnp.minimum(unit, 1))
        size = with_gradient_of(size, node.battery)
        searched = problem._replace(node=dataclasses.replace(node, battery=size))
        fixed, fixed_searched = jax.lax.stop_gradient((problem, searched))
        mesh, slopes = search_online(fixed_searched, cells, jax.lax.stop_gradient(tol))
        levels = fixed.node.battery * jax.lax.cummax(mesh)
        ends, (least, most) = judge_online(fixed, levels, slopes), plain_bounds(fixed)
        lagrangian, unpaid = online_lagrangian(searched, fixed_searched.node.battery * mesh, slopes)
        params["policy"] = OnlinePolicy.of(fixed, levels, slopes, unit)
        if node.load is not None:
            params["unpaid"] = jnp.where(node.load > 0, unpaid / node.load, 0)
        return optimum_bracket(
            LN2 * validity * jnp.maximum(ends.lower, least),
            LN2 * validity * jnp.minimum(ends.upper, most),
            gradient_of=LN2 * validity * lagrangian,
            quote="lower",
            tol=tol,
            params=params,
        )

    return over_grid(solve, grid, arguments, (2, 3, 1, 1, 0, 0, 0), turns=True)


def _penalty(radio: Radio, load: Array, price: Array | None) -> tuple[Float[Array, ""], Array]:
    """The bits for each unit of unpaid load, and the least `outage_price`."""
    steepest = radio.slope(jnp.zeros(())).max()
    if price is not None:
        return jnp.where(load > 0, price / jnp.where(load > 0, load, 1), steepest), steepest * load
    if isinstance(radio.rate, TabulatedRate):
        reason = "the default outage_price moves with the rate's channel, so set one"
        steepest = steepest + 0 * refuse_derivative(steepest, radio.rate, reason)
    return 10 * steepest, steepest * load
