"""The capacity of the noiseless unit-battery channel. docs/capacity.md has the derivation.

One of two solvers proposes an attempt policy and a vector ρ. The two ends come only from the
judges: `_policy_judge` for the policy, and `_path_judge` for ρ.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import require_unit_battery, sizing_q
from ehjax.core._checks import known_value, tolerance, whole_number, within_limit
from ehjax.core._entropy import LN2, log2_of_count
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.exact._flow_program import Index, Scalar
from ehjax.exact._flow_solver import solve_flow
from ehjax.exact._monotone_solver import monotone_policy, solve_monotone
from ehjax.exact._path_judge import genie_closed_form, path_bound
from ehjax.exact._policy_judge import rate_nats
from ehjax.timing._grid import solve_unit_battery
from ehjax.timing._modulo_judge import good_frame, uniform_modulo_rate

DEFAULT_TOL = 1e-9
MAX_RETURNED_ENTRIES = 2**27
# Added to either end, relative to it. Ball arithmetic finds errors of about 1% of this.
_ROUNDING = 2.0**-44
DEFAULT_HORIZON, MAX_HORIZON = 440, 2**14  # the first serves q = 0.05 at a tolerance of 1e-10

Proposal = tuple[Float[Array, "horizon width"], Float[Array, " horizon+width"]]


class CapacitySettings(NamedTuple):
    horizons: tuple[int, ...] = (DEFAULT_HORIZON, 1024, 2048, 4096, 8192)  # each compiles anew
    least_q: float = 7e-4  # below it the best waits fit in no policy, so closed forms are used
    least_tol: float = 4e-13  # asking for less only adds steps that rounding defeats
    # A policy of L rows loses about a third of tail × m^tail_power × q (1 − q)^L, by a fit.
    tail: float = 12.0
    tail_power: float = 0.15
    spare_rows: int = 2  # for large q, where that fit gives only a handful
    # Each solver's share of the tolerance, for its own estimate of its error.
    flow_share: float = 0.35
    monotone_share: float = 0.25
    wait_times_rate: float = 2.8  # where the best waits are long, they are below this over λ


SETTINGS = CapacitySettings()


@require_float64
def unit_battery_capacity(
    channel: Channel, *, tol: float = DEFAULT_TOL, horizon: int | None = None
) -> Result:
    """The bracket from the best attempt policy and its dual vector ρ.

    `params["policy"]` has `horizon` rows. `params["rho"]` holds ρ₁, ρ₂, …, and its last entry
    stands for all later times too. Where equally likely symbols modulo a frame beat the policy,
    they give the lower end, and `params["uniform_frame"]` is that frame; elsewhere it is 0.
    """
    channel = require_unit_battery(channel, "unit_battery_capacity", "capacity")
    known = known_value(tolerance(tol))
    known_tol = None if known is None else float(known)
    if horizon is None:
        least_q = sizing_q(channel)
        if least_q < SETTINGS.least_q:  # such a q must not size the arrays of the others
            grid = jax.device_get(known_value(channel.q))
            least_q = grid.min(initial=1.0, where=grid >= SETTINGS.least_q)
        shapes = capacity_shapes(least_q, known_tol or DEFAULT_TOL, channel.alphabet - 1)
        horizon = shapes["horizon"]
    horizon = whole_number(horizon, "horizon", 1, MAX_HORIZON)
    band = _band_for(horizon, known_tol)
    shape = (channel.q.size, horizon, _longest_wait(horizon, band))
    within_limit(shape, MAX_RETURNED_ENTRIES, "the policies", "; use sweep, which works in chunks")
    return solve_unit_battery(_capacity, channel, tol, horizon=horizon, band=band)


def _capacity(q: Scalar, m: Scalar, tol: Scalar, *, horizon: int, band: int) -> Result:
    # One q after another, since in lockstep each would cost as much as the smallest.
    @sequential_vmap
    def search(q: Scalar, m: Scalar, tol: Scalar) -> tuple[Array, Array, Scalar]:
        (policy, rho), last = _propose(q, m, tol, horizon, band)
        return policy, rho, path_bound(q, m, rho, last)

    policy, rho, upper = search(*jax.lax.stop_gradient((q, m, tol)))
    lower = rate_nats(q, m, policy)

    fell_short = ~(upper - lower <= tol * LN2)
    modulo, genie = uniform_modulo_rate(q, m), genie_closed_form(jax.lax.stop_gradient(q), m)
    replaced = fell_short & (modulo > lower)
    lower = jnp.where(replaced, modulo, lower)
    upper = jnp.where(fell_short, jnp.fmin(upper, genie), upper)
    return optimum_bracket(
        lower * (1 - _ROUNDING),
        upper * (1 + _ROUNDING),
        gradient_of=lower,
        quote="lower",
        tol=tol,
        params={"policy": policy, "rho": rho, "uniform_frame": replaced * good_frame(q, m)},
        ceiling=log2_of_count(m + 1),
    )


def capacity_shapes(q: float, tol: float, m: int = 1) -> dict[str, int]:
    """The shortest of the usual horizons that reaches `tol` at this q, or else the longest."""
    if not SETTINGS.least_q <= q < 1:
        return {"horizon": DEFAULT_HORIZON}
    tail = SETTINGS.tail * m**SETTINGS.tail_power * q
    rows = math.log(tail / max(tol, SETTINGS.least_tol)) / -math.log1p(-q)
    # However loose the tolerance, the policy must hold the longest waits, which are below this fit.
    fits = (h for h in SETTINGS.horizons if h >= rows and _longest_wait(h) >= 2 / q**0.8)
    return {"horizon": next(fits, MAX_HORIZON)}


def _longest_wait(horizon: int, band: int = 32) -> int:
    """The width of a policy. The best waits grow more slowly than the horizon as q falls."""
    if horizon <= DEFAULT_HORIZON:
        return band
    return max(band, 8 * math.ceil(0.564 * horizon**0.7 / 8))


def _band_for(horizon: int, tol: float | None) -> int:
    """The size of the interior-point method's band. A traced tolerance is None.

    Near q = 1 a band of B costs about 2^−B bits, so a tight tolerance needs a wider one. At small
    q, the interior-point method is slower than the monotone one but reaches more digits.
    """
    tight = tol is None or tol < DEFAULT_TOL
    if horizon <= DEFAULT_HORIZON:
        return 48 if tight else 32
    return min(_longest_wait(horizon, 48), 192 if tight else 72)


def _propose(q: Scalar, m: Scalar, tol: Scalar, horizon: int, band: int) -> tuple[Proposal, Index]:
    """A policy, a vector ρ, and the last time that has a ρ of its own.

    Only as many rows as this q needs are worked on.
    """
    width = _longest_wait(horizon, band)
    q, tol = jnp.maximum(q, SETTINGS.least_q), jnp.maximum(tol, SETTINGS.least_tol)
    needed = jnp.log(SETTINGS.tail * m**SETTINGS.tail_power * q / tol) / -jnp.log1p(-q)
    rows = jnp.clip(jnp.ceil(needed) + SETTINGS.spare_rows, 1, horizon).astype(int)

    def banded() -> tuple[Proposal, Index]:
        policy, rho = solve_flow(q, m, SETTINGS.flow_share * tol, rows, horizon, band)
        policy = jnp.pad(policy, ((0, 0), (0, width - band + 1)))
        return (policy, jnp.pad(rho, (0, width - band), constant_values=rho[-1])), rows + band - 2

    def monotone() -> tuple[Proposal, Index]:
        last = rows + width - 1
        attempts, rho = solve_monotone(
            q, m, SETTINGS.monotone_share * tol, last, horizon + width + 1
        )
        return (monotone_policy(attempts, rows, horizon, width), rho[1:] - jnp.log(m)), last

    if horizon <= DEFAULT_HORIZON:
        return banded()
    waits_fit = band * uniform_modulo_rate(q, m) > SETTINGS.wait_times_rate
    return jax.lax.cond(waits_fit, banded, monotone)


def unit_battery_tables(q: float, alphabet: int, tol: float) -> dict[str, Any]:
    """The policy and the vector ρ as a certificate holds them, without what they do not need."""
    params = unit_battery_capacity(EnergyHarvestingChannel(q, alphabet=alphabet), tol=tol).params
    policy, rho = [], np.asarray(params["rho"]).tolist()
    for k, row in enumerate(np.asarray(params["policy"])):
        # The rate is stationary at the best policy, so rare waits and late digits add nothing.
        kept = np.flatnonzero((row * (1 - q) ** k > 1e-4 * tol) | (row == row.max()))
        policy.append([[int(j) + 1, float(f"{row[j]:.8g}")] for j in kept])
    while len(policy) > 1 and policy[-1] == [[1, 1.0]]:  # which is what a missing row means
        policy.pop()
    while len(rho) > 1 and rho[-1] == rho[-2]:
        rho.pop()
    return {"policy": policy, "rho": rho}
