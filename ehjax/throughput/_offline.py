"""The throughput when all harvests are known ahead."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._parameters import Shape
from ehjax.core._checks import tolerance
from ehjax.core._entropy import LN2
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.core._user_function import jit_bounded
from ehjax.throughput._arguments import (
    Batch,
    RateLike,
    checked_energy,
    checked_gains,
    checked_node,
    checked_rate,
    mean_of_real,
    most_received,
    on_padded,
    over_grid,
    trace_grid,
)
from ehjax.throughput._node import Node, Radio
from ehjax.throughput._offline_judge import (
    OfflineEnds,
    Trace,
    Tunnel,
    judge_offline,
    room_prices,
    tunnel_of,
)
from ehjax.throughput._offline_search import search_offline
from ehjax.throughput._rates import Rate, concavity_factor


@require_float64
def offline_throughput(
    energy: Any,
    battery: Batch,
    *,
    rate: RateLike = None,
    harvest_first: bool = False,
    efficiency: Batch = 1.0,
    leak: Batch = 0.0,
    load: Batch = 0.0,
    circuit: Batch = 0.0,
    peak: Batch | None = None,
    gains: Any = None,
    tol: float | None = None,
) -> Result:
    """The best mean rate over a trace whose harvests are all known ahead.

    An interval holds very many channel uses, and spending the energy g in it earns `rate(g)`. The
    battery starts empty. No policy that serves as much of the load earns more. Batch axes of all
    numbers broadcast together, and the result has first derivatives in them and in the rate.

    Args:
        energy: The harvest at the start of each interval, along the last axis: an array, a pandas
            Series or what `read_trace` returns. In a gap (NaN) nothing is harvested.
        battery: How much energy can be stored; `inf` for no limit.
        rate: A concave JAX function that never falls, by default ½ log₂(1 + g). Or a
            `MemorylessChannel` with costs, for its capacity with g in place of its budget.
        harvest_first: Whether a harvest can be spent before it has to fit in the battery.
        efficiency: The share that is kept of what is stored.
        leak: The share of what stays in the battery that is lost before the next interval.
        load: The energy that the node needs in each interval before it sends. An interval that
            cannot pay it uses what there is, and is an outage. The schedule serves as much of the
            load as a node that sends nothing.
        circuit: What the radio burns if it is on throughout an interval. On for the share τ, with
            the energy g, it earns τ · rate(gain · (g/τ − circuit)).
        peak: The most that g/τ − circuit may be.
        gains: The channel's power gain in each interval, which the transmitter knows.
        tol: The widest bracket, in bits, that counts as converged; by default 1e-9, or 1e-5 if
            the rate's channel has a `GaussianNoise`.

    Returns:
        A bracket in bits per channel use. The schedule that attains its lower end gives the radio
        the energy `params["power"]`, and has it on for the share `params["duty_cycle"]` of each
        interval. `params["outage"]` is the share of the intervals that are outages.
    """
    options = {"battery": battery, "efficiency": efficiency, "leak": leak, "load": load}
    options |= {"circuit": circuit, "peak": peak}
    grid = trace_grid({"energy": energy, "gains": gains}, {}, **options)
    harvests, node = checked_energy(energy), checked_node(harvest_first, **options)
    gains, checked = checked_gains(gains, harvests.shape[-1]), checked_rate(rate)
    reach = most_received(node, gains, harvests, harvests.sum(-1).max())
    soundness = concavity_factor(checked, reach, node.circuit is not None)
    tol = max(1e-9, checked.closing_tol) if tol is None else tolerance(tol)
    numbers = jax.tree.map(jnp.asarray, (reach, tol, soundness))
    return on_padded(_solve, grid, (harvests, gains), node, checked, *numbers)


@jit_bounded
def _solve(
    grid: Shape,
    traces: tuple,
    is_real: Array,
    node: Node,
    rate: Rate,
    reach: Array,
    tol: Array,
    soundness: Array,
) -> Result:
    quick = jax.lax.stop_gradient(rate).quick(reach if node.circuit is None else jnp.inf)

    def solve(harvests: Trace, gains: Trace | None, node: Node) -> Result:
        tunnel, radio = tunnel_of(harvests, is_real, node), Radio.of(quick, node, gains)
        fixed, fixed_radio, fixed_rate = jax.lax.stop_gradient((tunnel, radio, rate))
        schedule = search_offline(fixed, fixed_radio)
        ends = judge_offline(fixed, fixed_radio.with_rate(fixed_rate), schedule)
        to_nats = LN2 * soundness * node.validity(harvests, gains)
        return optimum_bracket(
            to_nats * ends.lower,
            to_nats * ends.upper,
            gradient_of=to_nats * _lagrangian(tunnel, radio, rate, schedule.prices, ends),
            quote="lower",
            tol=tol,
            params={
                "power": ends.spending,
                "duty_cycle": fixed_radio.duty_cycle(ends.spending),
                "outage": mean_of_real(tunnel.is_outage, is_real),
            },
            magnitude=ends.magnitude,
        )

    return over_grid(solve, grid, (*traces, node), (1, 1, 0), turns=True)


def _lagrangian(
    tunnel: Tunnel, radio: Radio, rate: Rate, prices: Trace, ends: OfflineEnds
) -> Float[Array, ""]:
    """A number with the throughput's derivatives: the upper end, at fixed prices and schedule."""
    node, (fixed, fixed_radio) = tunnel.node, jax.lax.stop_gradient((tunnel, radio))
    slopes = fixed.node.spending_price(fixed_radio, fixed.outside, prices)
    direct = jnp.minimum(ends.spending, fixed.outside)
    terms = (
        radio.with_rate(rate).lagrangian(ends.spending, slopes)
        + prices * (node.retained * ends.levels + tunnel.inflow - node.kept * direct)
        + (slopes - fixed.node.kept * prices) * tunnel.outside
        + room_prices(fixed.node, prices) * tunnel.room
    )
    return mean_of_real(terms, tunnel.is_real)
