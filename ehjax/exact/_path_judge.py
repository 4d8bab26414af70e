"""The judge of the capacity's upper end, in nats. docs/capacity.md proves the inequality.

For any real numbers ρ_t, let M be the longest path under the edge gains w (log w − ρ_t), where
w = (1 − q)^k − (1 − q)^t. If m Σ_t exp(ρ_t + M − λt) ≤ 1, then the capacity is at most λ.
"""

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float

from ehjax.exact._band import Index, Scalar, window
from ehjax.exact._root import falling_root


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
    rate = falling_root(excess)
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
