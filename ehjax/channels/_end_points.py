"""Exact values at q = 0 and q = 1, where the solvers' formulas break down."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel, is_starved
from ehjax.core._result import Result


def override(
    result: Result,
    where: Bool[Array, ""],
    q: Float[Array, ""],
    *,
    bits: Float[ArrayLike, ""],
    extra_slope: Float[ArrayLike, ""],
) -> Result:
    """Replace a result by exact `bits` where asked, adding `extra_slope` to its slope in q."""
    exact = bits + _zero_with_slope(q, jnp.where(where, extra_slope, 0.0))

    def settle(end: Array) -> Array:
        return jnp.where(where, exact + (end - jax.lax.stop_gradient(end)), end)

    return Result(
        value=settle(result.value),
        lower=settle(result.lower),
        upper=settle(result.upper),
        stderr=jnp.where(where, 0.0, result.stderr),
        converged=jnp.where(where, jnp.isfinite(bits), result.converged),
        params=result.params,
    )


def zero_without_energy(solve: Callable[..., Result], channel: Channel) -> Result:
    """`solve(channel)` for a single q, but exactly 0 at q = 0 if only one symbol is free.

    The slope there depends on the variant and is not computed, so it is NaN.
    """
    if not isinstance(channel, EnergyHarvestingChannel) or 0 in channel.costs[1:]:
        return solve(channel)
    q = jnp.asarray(channel.q)
    starved = is_starved(q)
    result = solve(eqx.tree_at(lambda c: c.q, channel, jnp.where(starved, 0.5, q)))
    return override(result, starved, q, bits=0.0, extra_slope=jnp.nan)


@jax.custom_jvp
def _zero_with_slope(q: Float[Array, ""], slope: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.zeros_like(q)


_zero_with_slope.defjvps(lambda dq, _, q, slope: slope * dq, None)
