"""The capacity of the noiseless unit-battery channel. docs/capacity.md has the derivation."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import require_unit_battery, sizing_q
from ehjax.core._checks import known_value, tolerance, whole_number, within_limit
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._precision import require_float64
from ehjax.core._result import Result, bracket
from ehjax.exact._closed_forms import genie_ceiling, uniform_modulo_rate
from ehjax.exact._flow_solver import solve_flow
from ehjax.exact._path_bound import path_bound, propose_rho
from ehjax.exact._policy import rate_nats
from ehjax.exact._tridiagonal import COLUMNS_AT_ONCE
from ehjax.timing._grid import solve_unit_battery

DEFAULT_TOL = 1e-9
DEFAULT_HORIZON = 440  # serves q = 0.05 at a tolerance of 1e-10
MAX_HORIZON = 2**14
MAX_RETURNED_ENTRIES = 2**27
# Few horizons, because each is compiled anew.
_HORIZONS = (DEFAULT_HORIZON, 1024, 2048, 4096, 8192, MAX_HORIZON)
_DEFAULT_WIDTH = 32  # 24 is too narrow for q = 0.05, and 40 takes almost twice as long
# A policy gets L rows, where _TAIL × q (1 − q)^L = tol; a fit that leaves about a third of tol.
_TAIL = 12.0
_SPARE_ROWS = 2  # for large q, where that fit gives only a handful
# Added to either end, relative to it. Ball arithmetic finds errors of about 1% of this.
_ROUNDING = 2.0**-44
_LEAST_SOLVED_TOL = 4e-13  # asking for less only adds steps that rounding defeats
# Below this q the best waits do not fit in the widest band, so the closed forms stand in.
_LEAST_SOLVED_Q = 7e-4

Scalar = Float[Array, ""]


@require_float64
def unit_battery_capacity(
    channel: Channel, *, tol: float = DEFAULT_TOL, horizon: int | None = None
) -> Result:
    """The bracket from the best attempt policy and its dual vector ρ.

    `params["policy"]` has `horizon` rows. `params["rho"]` holds ρ₁, ρ₂, …, and its last entry
    stands for all later times too.
    """
    channel = require_unit_battery(channel, "unit_battery_capacity", "capacity")
    if horizon is None:
        known = known_value(tolerance(tol))
        sizing_tol = DEFAULT_TOL if known is None else float(known)
        least_q = sizing_q(channel)
        if least_q < _LEAST_SOLVED_Q:  # such a q must not size the arrays of the others
            grid = jax.device_get(known_value(channel.q))
            least_q = grid.min(initial=1.0, where=grid >= _LEAST_SOLVED_Q)
        horizon = capacity_shapes(least_q, sizing_tol)["horizon"]
    horizon = whole_number(horizon, "horizon", 1, MAX_HORIZON)
    shape = (channel.q.size, horizon, longest_wait(horizon))
    within_limit(shape, MAX_RETURNED_ENTRIES, "the policies", "; use sweep, which works in chunks")
    return solve_unit_battery(_capacity, channel, tol, horizon=horizon)


def capacity_shapes(q: float, tol: float) -> dict[str, int]:
    """The shortest of the usual horizons that reaches `tol` at this q, or else the longest."""
    if not _LEAST_SOLVED_Q <= q < 1:
        return {"horizon": DEFAULT_HORIZON}
    rows = math.log(_TAIL * q / max(tol, _LEAST_SOLVED_TOL)) / -math.log1p(-q)
    # However loose the tolerance, the band must hold the first wait, which is below this fit.
    fits = (h for h in _HORIZONS if h >= rows and longest_wait(h) >= 2 / q**0.8)
    return {"horizon": next(fits, MAX_HORIZON)}


def longest_wait(horizon: int) -> int:
    """The width of the band. The best waits grow more slowly than the horizon as q falls."""
    if horizon <= DEFAULT_HORIZON:
        return _DEFAULT_WIDTH
    return COLUMNS_AT_ONCE * math.ceil(0.564 * horizon**0.7 / COLUMNS_AT_ONCE)


def _capacity(q: Scalar, m: Scalar, tol: Scalar, *, horizon: int) -> Result:
    # One q after another, since in lockstep each would cost as much as the smallest.
    optimise = sequential_vmap(functools.partial(_optimise, horizon=horizon))
    policy, rho, upper = optimise(*jax.lax.stop_gradient((q, m, tol)))
    lower = rate_nats(q, m, policy)

    fell_short = ~(upper - lower <= tol * LN2)
    modulo, genie = uniform_modulo_rate(q, m), genie_ceiling(jax.lax.stop_gradient(q), m)
    lower = jnp.where(fell_short & (modulo > lower), modulo, lower) / LN2
    upper = jnp.where(fell_short, jnp.fmin(upper, genie), upper) / LN2
    return bracket(
        envelope(lower * (1 - _ROUNDING), lower),
        envelope(upper * (1 + _ROUNDING), lower),
        quote="lower",
        tol=tol,
        params={"policy": policy, "rho": rho},
    )


def _optimise(q: Scalar, m: Scalar, tol: Scalar, *, horizon: int) -> tuple[Array, Array, Scalar]:
    """A policy, a vector ρ and its bound. Only as many rows as this q needs are worked on."""
    width = longest_wait(horizon)
    tol = jnp.maximum(tol, _LEAST_SOLVED_TOL)
    solved_q = jnp.maximum(q, _LEAST_SOLVED_Q)
    needed = jnp.log(_TAIL * solved_q / tol) / -jnp.log1p(-solved_q)
    rows = jnp.clip(jnp.ceil(needed) + _SPARE_ROWS, 1, horizon).astype(int)
    # The solver gets a quarter of the tolerance; the tail and the repair of ρ take the rest.
    solution = solve_flow(solved_q, m, tol / 4, rows, math.ceil(horizon / width), width)
    size, last = horizon + width, rows + width - 1
    log_output = jnp.log(solution.output[:size] / m)
    rho = propose_rho(solved_q, log_output, solution.value[:size], solution.rate, rows, last)
    return solution.policy[:horizon], rho, path_bound(q, m, rho, last)
