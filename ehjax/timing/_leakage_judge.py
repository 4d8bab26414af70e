"""The two ends of the leakage bound, in nats. `_leakage` states it.

The lower end is the objective at any feasible distribution of the gap T. For the upper end take any
prices g_t that do not rise with t. By Gibbs' inequality, at any rate λ,

    H(T) − E[Δ_T] − λ E[T]  ≤  E[g_T] + log Σ exp(−Δ_t − λt − g_t),

and E[g_T] is largest for the earliest feasible T, which is the time of the harvest.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import require_unit_battery
from ehjax.core._checks import float_array, known_value, probability, probability_law
from ehjax.core._entropy import LN2, binary_entropy_nats, entropy_nats, safe_log
from ehjax.core._geometric import charged_within, still_empty
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._result import Result, bracket
from ehjax.timing._grid import just_inside


def dual_surplus(q: Array, rate: Array, prices: Float[Array, " t"], price_drop: Array) -> Array:
    """The right side above, with an allowance wherever g rises.

    Past the horizon g falls by `price_drop` a slot and Δ_t ≥ 0 is dropped, so both sums close.
    """
    horizon = len(prices)
    gaps = jnp.arange(1.0, horizon + 1)
    log_stay = jnp.log1p(-q)
    late_price = prices[-1] - price_drop / q
    mean_price = q * jnp.exp((gaps - 1) * log_stay) @ prices
    mean_price += jnp.exp(horizon * log_stay) * late_price
    rises = jnp.maximum(jnp.diff(prices), 0) @ -jnp.expm1(gaps[:-1] * log_stay)
    head = jnp.exp(-leaked_nats(q, gaps) - rate * gaps - prices).sum()
    tail = jnp.exp(-rate * horizon - prices[-1]) / jnp.expm1(rate - price_drop)
    return mean_price + rises + jnp.log(head + tail)


@prefer_float64
def feasible_gap_law(
    q: Float[ArrayLike, ""], angles: Float[ArrayLike, " L"]
) -> Float[Array, " L+1"]:
    """A distribution p(t) that never sends before it has harvested, from any real `angles`.

    A charged battery sends in slot t with probability sin²(π/4 + angles[t − 1]). The optimum has
    probabilities of exactly 1, which a sigmoid would reach only at infinity.

    Returns:
        P(T = 1), …, P(T = L), and last P(T > L).
    """
    rate, turns = probability(q, "q", scalar=True), float_array(angles, "angles")
    if turns.ndim != 1:
        raise ValueError(f"angles must be a vector, got shape {turns.shape}")
    return _gap_distribution(rate, turns)


@prefer_float64
def leakage_objective(channel: Channel, p_t: Float[ArrayLike, " L+1"]) -> Result:
    """(H(T) − leaked information + log m) / E[T] for one distribution of the gap T between pulses.

    Its maximum over feasible distributions is `leakage_bound`; short of that it bounds nothing.

    Args:
        channel: The noiseless unit-battery channel.
        p_t: P(T = 1), …, P(T = L), and last P(T > L), past which T − L is geometric with
            parameter q. It must satisfy P(T ≤ s) ≤ 1 − (1 − q)^s; see `feasible_gap_law`.
    """
    channel = require_unit_battery(channel, "leakage_objective", "genie_bound or capacity")
    p_t, q = probability_law(p_t, "p_t"), known_value(channel.q)
    if q is not None and (known := known_value(p_t)) is not None:
        early = known_value(_too_early(q.min(), jnp.asarray(known)))
        if early is not None and early.any():
            raise ValueError(
                f"p_t is not feasible at q = {q.min():g}: P(T ≤ s) exceeds 1 − (1 − q)^s at "
                f"s = {early.argmax() + 1}"
            )
    return _objective(channel, p_t)


def leaked_nats(q: Float[Array, ""], gaps: Float[Array, " t"]) -> Float[Array, " t"]:
    """Δ_t: the least that a gap of t slots tells the receiver about the harvest time."""
    empty, charged = still_empty(q, gaps), charged_within(q, gaps)
    log_empty = jnp.where(empty == 0, 0.0, gaps * jnp.log1p(-jnp.where(q == 1, 0.0, q)))
    return -empty * log_empty / charged - safe_log(charged)


@jax.jit
def _gap_distribution(q: Array, angles: Array) -> Array:
    def slot(waiting: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        arrival, send = now
        return (waiting + arrival) * (1 - send), (waiting + arrival) * send

    arrivals = q * still_empty(q, jnp.arange(len(angles)))
    waiting, p_t = jax.lax.scan(slot, jnp.zeros(()), (arrivals, jnp.sin(jnp.pi / 4 + angles) ** 2))
    return jnp.append(p_t, waiting + still_empty(q, len(angles)))


def _too_early(q: Array, p_t: Array) -> Array:
    slack = 4 * jnp.sqrt(len(p_t)) * jnp.finfo(jnp.asarray(p_t).dtype).eps
    return jnp.cumsum(p_t[:-1]) > charged_within(q, jnp.arange(1, len(p_t))) + slack


@jax.jit
@jax.default_matmul_precision("highest")
def _objective(channel: EnergyHarvestingChannel, p_t: Float[Array, " L+1"]) -> Result:
    def evaluate(single: EnergyHarvestingChannel) -> Result:
        q = just_inside(single.q)
        starved = q == 0
        q = jnp.where(starved, 0.5, q)
        gaps = jnp.arange(1.0, len(p_t) + 1)
        leaked, late = leaked_nats(q, gaps), p_t[-1]
        information = entropy_nats(p_t) + late * binary_entropy_nats(q) / q
        information += jnp.log(single.alphabet - 1.0)
        per_bit = 1 / (LN2 * (p_t @ gaps + late * (1 - q) / q))
        per_bit *= jnp.where(_too_early(single.q, p_t).any(), jnp.nan, ~starved)
        # Past the horizon Δ_t lies between 0 and its first value there.
        lower = (information - p_t @ leaked) * per_bit
        upper = lower + late * leaked[-1] * per_bit
        return bracket(
            lower,
            upper,
            quote="lower",
            tol=attainable(1e-6),
            params={"p_t": p_t},
            magnitude=information * per_bit,
        )

    return over_q(evaluate, channel)
