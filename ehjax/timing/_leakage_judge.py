"""The judge of the leakage bound's upper end, in nats."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.timing._leakage_objective import leaked_nats


def dual_surplus(q: Array, rate: Array, prices: Float[Array, " t"], price_drop: Array) -> Array:
    """A bound on H(T) − E[Δ_T] − λ E[T] over all feasible laws, for any prices g_t.

    Gibbs' inequality bounds it by E[g_T] + log Σ exp(−Δ_t − λt − g_t). Where g does not rise,
    the earliest feasible law, that of the harvest, maximises E[g_T]. Past the horizon g falls by
    `price_drop` a slot and Δ_t ≥ 0 is dropped, so both sums close.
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
