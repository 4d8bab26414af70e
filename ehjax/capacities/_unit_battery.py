"""The capacity of the noiseless unit-battery channel. docs/capacity.md has the derivation."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from ehjax.capacities._flow_solver import solve_flow
from ehjax.capacities._path_bound import path_bound, propose_rho
from ehjax.capacities._policy import rate_nats
from ehjax.capacities._tridiagonal import COLUMNS_AT_ONCE
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import require_unit_battery, sizing_q, solve_unit_battery
from ehjax.core._checks import known_value, tolerance, whole_number, within_limit
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._precision import require_float64
from ehjax.core._result import Result, bracket

DEFAULT_HORIZON = 440
MAX_HORIZON = 2**14
MAX_RETURNED_ENTRIES = 2**27
_HORIZONS = (DEFAULT_HORIZON, 1024, 2048, 4096, 8192, MAX_HORIZON)
_LEAST_WIDTH = 40
_TAIL = 12.0
_ROUNDING = 2.0**-44
_LEAST_SOLVED_Q = 1e-6

Scalar = Float[Array, ""]


@require_float64
def unit_battery_capacity(
    channel: EnergyHarvestingChannel, *, tol: float = 1e-9, horizon: int | None = None
) -> Result:
    channel = require_unit_battery(channel, "unit_battery_capacity", "capacity")
    if horizon is None:
        known = known_value(tolerance(tol))
        horizon = capacity_shapes(sizing_q(channel), 1e-9 if known is None else float(known))[
            "horizon"
        ]
    horizon = whole_number(horizon, "horizon", 1, MAX_HORIZON)
    within_limit(
        (channel.q.size, horizon, longest_wait(horizon)), MAX_RETURNED_ENTRIES, "the policies"
    )
    return solve_unit_battery(_capacity, channel, tol, horizon=horizon)


def capacity_shapes(q: float, tol: float) -> dict[str, int]:
    if not 0 < q < 1:
        return {"horizon": DEFAULT_HORIZON}
    rows = math.log(_TAIL * q / tol) / -math.log1p(-q)
    return {"horizon": next((h for h in _HORIZONS if h >= rows), MAX_HORIZON)}


def longest_wait(horizon: int) -> int:
    width = _LEAST_WIDTH * (horizon / DEFAULT_HORIZON) ** 0.7
    return max(_LEAST_WIDTH, COLUMNS_AT_ONCE * math.ceil(width / COLUMNS_AT_ONCE))


def _capacity(q: Scalar, m: Scalar, tol: Scalar, *, horizon: int) -> Result:
    # One q after another, since in lockstep each would cost as much as the smallest.
    optimise = sequential_vmap(functools.partial(_optimise, horizon=horizon))
    policy, rho, upper, steps = optimise(*jax.lax.stop_gradient((q, m, tol)))
    rate = rate_nats(q, m, policy) / LN2
    return bracket(
        envelope(jnp.maximum(rate * (1 - _ROUNDING), 0), rate),
        envelope(upper / LN2 * (1 + _ROUNDING), rate),
        quote="lower",
        tol=tol,
        params={"policy": policy, "rho": rho, "steps": steps},
    )


def _optimise(q: Scalar, m: Scalar, tol: Scalar, *, horizon: int) -> tuple[Array, Array, Scalar]:
    width = longest_wait(horizon)
    tol = jnp.maximum(tol, 4e-13)
    solved_q = jnp.maximum(q, _LEAST_SOLVED_Q)
    needed = jnp.log(_TAIL * solved_q / tol) / -jnp.log1p(-solved_q)
    rows = jnp.clip(jnp.ceil(needed), 1, horizon).astype(int)
    solution = solve_flow(solved_q, m, tol / 4, rows, math.ceil(horizon / width), width)
    last = rows + width - 1
    log_output, value = (
        jnp.log(solution.output / m)[: horizon + width],
        solution.value[: horizon + width],
    )
    rho = propose_rho(solved_q, log_output, value, solution.rate, rows, last)
    return solution.policy[:horizon], rho, path_bound(q, m, rho, last), solution.steps
