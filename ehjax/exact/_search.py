"""Choosing a solver and its sizes, to propose a policy and a vector ρ for one value of q."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.exact._band import Index, Scalar
from ehjax.exact._closed_forms import uniform_modulo_rate
from ehjax.exact._dual_vector import propose_rho
from ehjax.exact._flow_solver import solve_flow
from ehjax.exact._monotone_flow import monotone_policy
from ehjax.exact._monotone_solver import solve_monotone

DEFAULT_HORIZON = 440  # serves q = 0.05 at a tolerance of 1e-10
MAX_HORIZON = 2**14
# Below this q the best waits do not fit in the widest policy, so the closed forms stand in.
LEAST_SOLVED_Q = 7e-4

# Few horizons, because each is compiled anew.
_HORIZONS = (DEFAULT_HORIZON, 1024, 2048, 4096, 8192, MAX_HORIZON)
# A policy gets L rows, where _TAIL × q (1 − q)^L = tol; a fit that leaves about a third of tol.
# A larger alphabet multiplies _TAIL by m to the power below.
_TAIL, _TAIL_POWER = 12.0, 0.15
_SPARE_ROWS = 2  # for large q, where that fit gives only a handful
_LEAST_SOLVED_TOL = 4e-13  # asking for less only adds steps that rounding defeats
# Of the tolerance, for each solver's own estimate of its error. The tail takes the rest.
_FLOW_SHARE, _MONOTONE_SHARE = 0.35, 0.25
_USUAL_TOL = 1e-9
_WAIT_TIMES_RATE = 2.8  # the best waits are below this over λ, where they are long

Proposal = tuple[Float[Array, "horizon width"], Float[Array, " horizon+width"]]


def capacity_shapes(q: float, tol: float, m: int = 1) -> dict[str, int]:
    """The shortest of the usual horizons that reaches `tol` at this q, or else the longest."""
    if not LEAST_SOLVED_Q <= q < 1:
        return {"horizon": DEFAULT_HORIZON}
    rows = math.log(_TAIL * m**_TAIL_POWER * q / max(tol, _LEAST_SOLVED_TOL)) / -math.log1p(-q)
    # However loose the tolerance, the policy must hold the longest waits, which are below this fit.
    fits = (h for h in _HORIZONS if h >= rows and longest_wait(h) >= 2 / q**0.8)
    return {"horizon": next(fits, MAX_HORIZON)}


def longest_wait(horizon: int, band: int = 32) -> int:
    """The width of a policy. The best waits grow more slowly than the horizon as q falls."""
    if horizon <= DEFAULT_HORIZON:
        return band
    return max(band, 8 * math.ceil(0.564 * horizon**0.7 / 8))


def band_for(horizon: int, tol: float | None) -> int:
    """The size of the interior-point method's band. A traced tolerance is None.

    Near q = 1 a band of B costs about 2^−B bits, so a tight tolerance needs a wider one. At small
    q, the interior-point method is slower than the monotone one but reaches more digits.
    """
    tight = tol is None or tol < _USUAL_TOL
    if horizon <= DEFAULT_HORIZON:
        return 48 if tight else 32
    return min(longest_wait(horizon, 48), 192 if tight else 72)


def propose(q: Scalar, m: Scalar, tol: Scalar, horizon: int, band: int) -> tuple[Proposal, Index]:
    """A policy, a vector ρ, and the last time that has a ρ of its own.

    Only as many rows as this q needs are worked on.
    """
    width = longest_wait(horizon, band)
    q, tol = jnp.maximum(q, LEAST_SOLVED_Q), jnp.maximum(tol, _LEAST_SOLVED_TOL)
    needed = jnp.log(_TAIL * m**_TAIL_POWER * q / tol) / -jnp.log1p(-q)
    rows = jnp.clip(jnp.ceil(needed) + _SPARE_ROWS, 1, horizon).astype(int)

    def banded() -> tuple[Proposal, Index]:
        last = rows + band - 2
        found = solve_flow(q, m, _FLOW_SHARE * tol, rows, horizon, band)
        rho = propose_rho(q, m, found.output, found.value, found.rate, rows, last)
        policy = jnp.pad(found.policy, ((0, 0), (0, width - band + 1)))
        return (policy, jnp.pad(rho, (0, width - band), constant_values=rho[-1])), last

    def monotone() -> tuple[Proposal, Index]:
        last = rows + width - 1
        attempts, rho = solve_monotone(q, m, _MONOTONE_SHARE * tol, last, horizon + width + 1)
        return (monotone_policy(attempts, rows, horizon, width), rho[1:] - jnp.log(m)), last

    if horizon <= DEFAULT_HORIZON:
        return banded()
    waits_fit = band * uniform_modulo_rate(q, m) > _WAIT_TIMES_RATE
    return jax.lax.cond(waits_fit, banded, monotone)
