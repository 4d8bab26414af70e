"""Maximising over probability laws: Blahut–Arimoto steps of adaptive length."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

_MAX_STEPS = 20_000
# Inputs keep this much probability, so that every divergence stays finite.
_LEAST_LOG_PROBABILITY = -120.0


class SimplexOptimum(NamedTuple):
    law: Float[Array, " n"]
    price: Float[Array, ""]  # the multiplier of the cost constraint
    gap: Float[Array, ""]  # how far a concave objective can still be from its maximum


def maximize_on_simplex(
    gradient: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    size: int,
    tol: Float[ArrayLike, ""],
    budget: tuple[Float[Array, " n"], Float[Array, ""]] | None = None,
) -> SimplexOptimum:
    """Climb from the uniform law until no other law gains more than `tol` to first order.

    `budget` is (costs, most mean cost), for a constraint that some input must meet.
    """
    costs, allowance = budget or (jnp.zeros(size), 0.0)

    def gap_at(log_law: Array, slopes: Array, price: Array) -> Array:
        return (slopes - price * (costs - allowance)).max() - jnp.exp(log_law) @ slopes

    def move(log_law: Array, slopes: Array, length: Array) -> tuple[Array, Array]:
        logits = log_law + length * slopes
        tilt = jnp.zeros(()) if budget is None else _tilt_to_budget(logits, costs, allowance)
        return floored_log_softmax(logits - tilt * costs), tilt / length

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        log_law, slopes, _, length, _, count = carry
        new_log_law, price = move(log_law, slopes, length)
        new_slopes = gradient(jnp.exp(new_log_law))
        gap = gap_at(new_log_law, new_slopes, price)
        shift = jnp.exp(new_log_law) - jnp.exp(log_law)
        # The secant's inverse curvature, held back so that no probability grows more than e-fold.
        secant = (shift @ (new_log_law - log_law)) / (shift @ (slopes - new_slopes))
        length = jnp.where(secant > 0, secant, 2 * length)
        length = jnp.minimum(length, jnp.maximum(1 / jnp.abs(gap), 1.0))
        return new_log_law, new_slopes, price, length, gap, count + 1

    uniform = floored_log_softmax(jnp.zeros(size))
    log_law, _, price, _, gap, _ = jax.lax.while_loop(
        lambda carry: (carry[4] > tol) & (carry[5] < _MAX_STEPS),
        step,
        (uniform, gradient(jnp.exp(uniform)), *jnp.array([0.0, 1.0, jnp.inf]), jnp.asarray(0)),
    )
    return jax.lax.stop_gradient(SimplexOptimum(jnp.exp(log_law), price, jnp.maximum(gap, 0)))


def floored_log_softmax(logits: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    return jnp.maximum(jax.nn.log_softmax(logits), _LEAST_LOG_PROBABILITY)


def _tilt_to_budget(
    logits: Float[Array, " n"], costs: Float[Array, " n"], allowance: Float[ArrayLike, ""]
) -> Float[Array, ""]:
    """The least t ≥ 0 for which softmax(logits − t · costs) keeps to the budget."""

    def affordable(tilt: Array) -> Array:
        return jax.nn.softmax(logits - tilt * costs) @ costs <= allowance

    most = jnp.ptp(logits) - 2 * _LEAST_LOG_PROBABILITY
    tilt = bisect(affordable, jnp.zeros(()), most)
    return jnp.where(affordable(jnp.zeros(())), 0.0, tilt)


def bisect(
    is_past: Callable[[Array], Array], low: Float[Array, ""], high: Float[Array, ""]
) -> Float[Array, ""]:
    """The first point of [low, high] at which a monotone test holds, or `high` if none does."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = is_past(middle)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    return jax.lax.fori_loop(0, 64, halve, (low, high))[1]
