"""The capacity of the noiseless unit-battery channel. docs/capacity.md has the derivation.

`_search` proposes an attempt policy and a vector ρ. The two ends come only from the judges:
`_policy_judge` for the policy, and `_path_judge` for ρ.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import require_unit_battery, sizing_q
from ehjax.core._checks import known_value, tolerance, whole_number, within_limit
from ehjax.core._entropy import LN2, log2_of_count
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.exact._band import Scalar
from ehjax.exact._closed_forms import genie_ceiling, good_frame, uniform_modulo_rate
from ehjax.exact._path_judge import path_bound
from ehjax.exact._policy_judge import rate_nats
from ehjax.exact._search import (
    LEAST_SOLVED_Q,
    MAX_HORIZON,
    band_for,
    capacity_shapes,
    longest_wait,
    propose,
)
from ehjax.timing._grid import solve_unit_battery

DEFAULT_TOL = 1e-9
MAX_RETURNED_ENTRIES = 2**27
# Added to either end, relative to it. Ball arithmetic finds errors of about 1% of this.
_ROUNDING = 2.0**-44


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
        if least_q < LEAST_SOLVED_Q:  # such a q must not size the arrays of the others
            grid = jax.device_get(known_value(channel.q))
            least_q = grid.min(initial=1.0, where=grid >= LEAST_SOLVED_Q)
        horizon = capacity_shapes(least_q, known_tol or DEFAULT_TOL, channel.alphabet - 1)[
            "horizon"
        ]
    horizon = whole_number(horizon, "horizon", 1, MAX_HORIZON)
    band = band_for(horizon, known_tol)
    shape = (channel.q.size, horizon, longest_wait(horizon, band))
    within_limit(shape, MAX_RETURNED_ENTRIES, "the policies", "; use sweep, which works in chunks")
    return solve_unit_battery(_capacity, channel, tol, horizon=horizon, band=band)


def _capacity(q: Scalar, m: Scalar, tol: Scalar, *, horizon: int, band: int) -> Result:
    # One q after another, since in lockstep each would cost as much as the smallest.
    @sequential_vmap
    def search(q: Scalar, m: Scalar, tol: Scalar) -> tuple[Array, Array, Scalar]:
        (policy, rho), last = propose(q, m, tol, horizon, band)
        return policy, rho, path_bound(q, m, rho, last)

    policy, rho, upper = search(*jax.lax.stop_gradient((q, m, tol)))
    lower = rate_nats(q, m, policy)

    fell_short = ~(upper - lower <= tol * LN2)
    modulo, genie = uniform_modulo_rate(q, m), genie_ceiling(jax.lax.stop_gradient(q), m)
    replaced = fell_short & (modulo > lower)
    lower = jnp.where(replaced, modulo, lower)
    upper = jnp.where(fell_short, jnp.fmin(upper, genie), upper)
    return optimum_bracket(
        lower * (1 - _ROUNDING),
        upper * (1 + _ROUNDING),
        slope_of=lower,
        quote="lower",
        tol=tol,
        params={"policy": policy, "rho": rho, "uniform_frame": replaced * good_frame(q, m)},
        ceiling=log2_of_count(m + 1),
    )
