"""From the interior-point method's solution to a vector ρ for the path bound to judge."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._compiling import one_kernel
from ehjax.exact._band import Index, Scalar, window


@one_kernel
def propose_rho(
    q: Scalar,
    m: Scalar,
    output: Float[Array, " L+1"],
    value: Float[Array, " L+1"],
    rate: Scalar,
    rows: Index,
    last: Index,
) -> Float[Array, " L+1"]:
    """A good ρ from the solver's p(t) and values at t = 0 … L, the last entry being the tail's.

    At the optimum ρ_t = log(p(t) / m) + λt. The solver leaves some edges k → t gaining more than
    the values allow, above all the long ones it never saw. The excess is charged to the rarer end:
    here to ρ_t if t is rarer than k, and otherwise to the longest path.
    """
    size = len(value)
    log_stay = jnp.log1p(-q)
    times = jnp.arange(1, size + 1)
    in_tail = times > last
    potential = value - rate * (times - 1)
    arrival = jnp.pad(potential[1:], (0, 1))
    log_mass = jnp.where(in_tail, -rate * last, jnp.pad(jnp.log(output[1:] / m), (0, 1)))
    # With this much more than log (1 − q)^k, a time would stop being the rarer end.
    most = jnp.where(in_tail, rate * last + jnp.log(jnp.expm1(rate)), rate * times) - jnp.log(m)
    # Indexed by size + wait − 1. The clipped waits belong to edges that go back in time.
    hits = -jnp.expm1(log_stay * jnp.maximum(jnp.arange(1 - size, size + 1), 1))
    log_hits = jnp.log(hits)

    def cover(k: Index, rho: Array) -> Array:
        hit, log_hit = window(hits, size - k, size), window(log_hits, size - k, size)
        here, log_empty = window(potential, k, 1), log_stay * k
        needed = log_hit + ((1 - hit) * arrival - here) / hit
        needed = jnp.minimum(jnp.where(in_tail, -here, needed), most)
        charged = (times > k) & (log_mass <= log_empty)
        return jnp.where(charged, jnp.maximum(rho, needed + log_empty), rho)

    return jax.lax.fori_loop(0, rows, cover, jnp.where(in_tail, -jnp.inf, log_mass + rate * times))
