"""The state-leakage upper bound: the gaps between pulses also tell the receiver of the harvests.

    capacity  ≤  max (H(T) − E[Δ_T] + log m) / E[T]   subject to   P(T ≤ s) ≤ 1 − (1 − q)^s

(Tutuncuoglu, Ozel, Yener and Ulukus, arXiv 1408.6504). T is the gap, Δ_t the least that a gap of t
slots reveals of the harvest's time, and m the number of paid symbols. This module searches for the
best p(t), by Dinkelbach's method, and for the prices that `_leakage_judge` needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import gap_horizon, require_unit_battery, sizing_q, sizing_tol
from ehjax.core._checks import whole_number
from ehjax.core._entropy import binary_entropy_nats, log2_of_count, xlogx
from ehjax.core._envelope import optimum_bracket
from ehjax.core._geometric import MAX_HORIZON
from ehjax.core._precision import require_float64
from ehjax.core._ratio import best_rate, rate_ceiling
from ehjax.core._result import Result
from ehjax.timing._grid import solve_unit_battery
from ehjax.timing._leakage_judge import dual_surplus, leaked_nats


@require_float64
def leakage_bound(channel: Channel, *, tol: float = 1e-9, horizon: int | None = None) -> Result:
    """The state-leakage upper bound of Tutuncuoglu, Ozel, Yener and Ulukus.

    Args:
        channel: The noiseless unit-battery channel, with any alphabet.
        tol: The bracket width wanted, in bits.
        horizon: The longest gap treated on its own. A short one widens the bracket.

    Returns:
        `params["p_t"]` is the best distribution of the gap, as `leakage_objective` takes it.
    """
    channel = require_unit_battery(channel, "leakage_bound", "genie_bound or capacity")
    shortcuts = (80, 160) if horizon is None else ()
    if horizon is None:
        horizon = leakage_shapes(sizing_q(channel), sizing_tol(tol))["horizon"]
    horizon = whole_number(horizon, "horizon", 1, MAX_HORIZON)
    return solve_unit_battery(_solve, channel, tol, lanes=50, shortcuts=shortcuts, horizon=horizon)


def leakage_shapes(q: float, tol: float) -> dict[str, int]:
    # The tail's error is its mass times Δ_t, and both fade, unless the switch point is far out.
    early, late = gap_horizon(q, tol**0.55 / 2, MAX_HORIZON), gap_horizon(0.1, tol / 2, MAX_HORIZON)
    return {"horizon": max(early, late)}


class _Gaps(NamedTuple):
    """p(t) = scale · exp(−Δ_t − λt) up to a switch point, and the harvest's own p(t) after it."""

    head: Float[Array, " t"]
    late: Float[Array, ""]  # P(T > horizon)
    tight: Bool[Array, " t"]  # whether t is past the switch point
    scale: Float[Array, ""]
    rate: Float[Array, ""]
    mean_gap: Float[Array, ""]


def _solve(q: Array, m: Array, tol: Array, *, horizon: int, slots: int | None = None) -> Result:
    slots = min(slots or horizon, horizon)
    gaps = jnp.arange(1.0, slots + 1)
    fixed_q = jax.lax.stop_gradient(q)
    log_stay = jnp.log1p(-fixed_q)
    leaked = leaked_nats(fixed_q, gaps)
    log_arrival = jnp.log(fixed_q) + (gaps - 1) * log_stay
    arrival, charged = jnp.exp(log_arrival), -jnp.expm1(gaps * log_stay)
    late_gap = slots + 1 / fixed_q
    late_nats = binary_entropy_nats(fixed_q) / fixed_q - leaked_nats(fixed_q, gaps[-1:] + 1)[0]

    def best_gaps(rate: Array) -> _Gaps:
        weight = jnp.exp(-leaked - rate * gaps)
        total = jnp.cumsum(weight)
        late_weight = jnp.exp(late_nats - rate * late_gap)
        scale = jnp.minimum((charged / total).min(), 1 / (total[-1] + late_weight))
        # The switch is where charged / total first rises. This test of it survives rounding.
        switch = jnp.where(arrival * total > charged * weight, gaps, jnp.inf)[1:].min(
            initial=jnp.inf
        )
        tight = gaps >= switch
        head = jnp.where(tight, arrival, scale * weight)
        late = jnp.maximum(1 - head.sum(), 0)
        surprise = jnp.where(tight, -log_arrival - leaked, rate * gaps - jnp.log(scale))
        nats = head @ surprise - xlogx(late) + late * late_nats + jnp.log(m)
        mean_gap = head @ gaps + late * late_gap
        return _Gaps(head, late, tight, scale, nats / mean_gap, mean_gap)

    rate = best_rate(lambda rate: best_gaps(rate).rate, fixed_q, m)
    best = best_gaps(rate)
    free_price = -jnp.log(best.scale)
    prices = jnp.where(best.tight, -leaked - rate * gaps - log_arrival, free_price)
    price_drop = jnp.where(best.tight[-1], jnp.maximum(rate + log_stay, 0), 0.0)
    surplus = dual_surplus(q, rate, prices, price_drop) + jnp.log(m)
    later = jnp.arange(horizon - slots + 1)
    tail = best.late * jnp.exp(later * log_stay) * jnp.where(later < horizon - slots, fixed_q, 1)
    return optimum_bracket(
        best.rate,
        rate_ceiling(rate, surplus, fixed_q),
        gradient_of=surplus / best.mean_gap,
        quote="upper",
        tol=tol,
        params={"p_t": jnp.append(best.head, tail)},
        magnitude=4 * rate,
        ceiling=log2_of_count(m + 1),
    )
