"""The judge of the capacity's upper end, in nats: a duality upper bound on the timing channel.

A path is a sequence of attempt times, and its edge k → t sends with probability
w = (1 − q)^k − (1 − q)^t. For any real numbers ρ_t, let M be the longest path under the edge gains
w (log w − ρ_t). Then, with m paid symbols,

    capacity ≤ λ      if the test distribution r(t) = m exp(ρ_t + M − λt) sums to at most 1.

docs/capacity.md proves it.
"""

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float

from ehjax.core._ratio import best_rate, newton_step
from ehjax.exact._flow_program import Index, Scalar, window


def path_bound(q: Scalar, m: Scalar, rho: Float[Array, " L+1"], last: Index) -> Scalar:
    """The bound from ρ₁ … ρ_last, with the final entry of `rho` for all later times."""
    times = jnp.arange(1.0, len(rho) + 1)
    rho = jnp.where(times > last, rho[-1], rho)
    log_weights = rho + longest_path(q, rho, last) + jnp.log(m)

    def excess(rate: Scalar) -> Scalar:
        """The logarithm of the sum. Its final term stands for a geometric series."""
        series = jnp.where(times == len(times), jnp.log(-jnp.expm1(-rate)), 0)
        return logsumexp(log_weights - rate * times - series)

    # Every t is at least 1, so the excess falls at least as fast as λ rises, and any λ will do.
    rate = best_rate(newton_step(excess), q, m)
    return jnp.where(jnp.isfinite(rho).all(), rate + jnp.maximum(excess(rate), 0), jnp.nan)


def longest_path(q: Scalar, rho: Float[Array, " L+1"], last: Index) -> Scalar:
    """The largest Σ w (log w − ρ) over all sequences of attempts, with waits of any length."""
    size = len(rho)
    log_stay = jnp.log1p(-q)
    waits = jnp.arange(1, size + 1)
    hit, miss = -jnp.expm1(log_stay * waits), jnp.exp(log_stay * waits)
    log_hit = jnp.log(hit)
    padded = jnp.concatenate([rho, jnp.full(size, rho[-1])])

    # best[k] is the longest path from time k divided by (1 − q)^k, so that nothing underflows.
    def extend(done: Index, best: Array) -> Array:
        k = last - 1 - done
        gains = hit * (log_hit + log_stay * k - window(padded, k, size))
        longest = jnp.maximum((gains + miss * window(best, k + 1, size)).max(), window(best, k, 1))
        return jax.lax.dynamic_update_slice(best, longest, (k,), allow_negative_indices=False)

    straight_to_the_end = log_stay * jnp.arange(2 * size) - rho[-1]
    return jax.lax.fori_loop(0, last, extend, straight_to_the_end)[0]


def genie_closed_form(q: Scalar, m: Scalar, refinements: int = 6) -> Scalar:
    """At least the genie bound, which is the fixed point of a decreasing map.

    Of any point and its image, the larger is therefore above it.
    """
    rate = image = q
    for _ in range(refinements):
        rate, image = image, q * (jnp.log(m) - jnp.log(-jnp.expm1(-image)))
    return jnp.maximum(rate, image)
