"""The upper end of the capacity, in nats: one longest path and one root, for any vector ρ."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_MAX_NEWTON_STEPS = 100
_SETTLED = 4e-15  # the rounding error of the logarithm of the sum

Scalar = Float[Array, ""]
Index = Int[Array, ""]


def path_bound(q: Scalar, m: Scalar, rho: Float[Array, " L+1"], horizon: Index) -> Scalar:
    """The bound from ρ₁ … ρ_L and, last, the ρ of all later times.

    Entries for times past `horizon` must equal that last one, which lets the path skip them.
    """
    return _root(rho + longest_path(q, rho, horizon) + jnp.log(m))


def longest_path(q: Scalar, rho: Float[Array, " L+1"], horizon: Index) -> Scalar:
    """The largest Σ w (log w − ρ) over all sequences of attempts, with waits of any length."""
    size = len(rho)
    log_miss = jnp.log1p(-q)
    waits = jnp.arange(1, size + 1)
    hit, miss = -jnp.expm1(log_miss * waits), jnp.exp(log_miss * waits)
    log_hit = jnp.log(hit)
    padded = jnp.concatenate([rho, jnp.full(size, rho[-1])])

    # best[k] is the longest path from time k divided by (1 − q)^k, so that nothing underflows.
    def extend(done: Index, best: Array) -> Array:
        k = horizon - 1 - done
        gains = hit * (log_hit + log_miss * k - _window(padded, k, size))
        longest = jnp.maximum(
            (gains + miss * _window(best, k + 1, size)).max(), _window(best, k, 1)
        )
        return jax.lax.dynamic_update_slice(best, longest, (k,), allow_negative_indices=False)

    straight_to_the_end = log_miss * jnp.arange(2 * size) - rho[-1]
    return jax.lax.fori_loop(0, horizon, extend, straight_to_the_end)[0]


def propose_rho(
    q: Scalar,
    log_output: Float[Array, " L+1"],
    value: Float[Array, " L+1"],
    rate: Scalar,
    rows: Index,
    horizon: Index,
) -> Float[Array, " L+1"]:
    """A good ρ from the solver's log p(t) and values at t = 0 … L, the last entry being the tail's.

    At the optimum ρ_t = log p(t) + λt. The solver leaves some edges k → t gaining more than the
    values allow, above all the long ones it never saw. The excess is charged to the rarer end:
    here to ρ_t if t is rarer than k, and otherwise to the longest path.
    """
    size = len(value)
    log_miss = jnp.log1p(-q)
    times = jnp.arange(1, size + 1)
    in_tail = times > horizon
    potential = value - rate * (times - 1)
    arrival = jnp.pad(potential[1:], (0, 1))
    log_mass = jnp.where(in_tail, -rate * horizon, jnp.pad(log_output[1:], (0, 1)))
    # Indexed by size + wait − 1. The clipped waits belong to edges that go back in time.
    hits = -jnp.expm1(log_miss * jnp.maximum(jnp.arange(1 - size, size + 1), 1))
    log_hits = jnp.log(hits)

    def cover(k: Index, rho: Array) -> Array:
        hit, log_hit = _window(hits, size - k, size), _window(log_hits, size - k, size)
        here, log_empty = _window(potential, k, 1), log_miss * k
        needed = jnp.where(in_tail, -here, log_hit + ((1 - hit) * arrival - here) / hit)
        charged = (times > k) & (log_mass <= log_empty)
        return jnp.where(charged, jnp.maximum(rho, needed + log_empty), rho)

    return jax.lax.fori_loop(0, rows, cover, jnp.where(in_tail, -jnp.inf, log_mass + rate * times))


def _root(log_weights: Float[Array, " L+1"]) -> Scalar:
    """A λ, at or just above the root, with Σ_t weight_t exp(−λt) ≤ 1; the last weight repeats."""
    times = jnp.arange(1.0, len(log_weights) + 1)
    is_tail = times == len(times)

    def newton(state: tuple[Scalar, Scalar, Scalar, Index]) -> tuple[Scalar, Scalar, Scalar, Index]:
        rate, _, _, steps = state
        stop = -jnp.expm1(-rate)
        exponents = log_weights - rate * times - jnp.where(is_tail, jnp.log(stop), 0)
        largest = exponents.max()
        terms = jnp.exp(exponents - largest)
        total = jnp.vdot(terms, jnp.ones_like(terms))
        excess = largest + jnp.log(total)
        slope = jnp.vdot(terms, times + jnp.where(is_tail, 1 / stop - 1, 0)) / total
        # The excess falls at least as fast as λ rises, so this is a bound at every step.
        bound = rate + jnp.maximum(excess, 0)
        return jnp.maximum(rate + excess / slope, rate / 4), bound, excess, steps + 1

    def unsettled(state: tuple[Scalar, Scalar, Scalar, Index]) -> Array:
        return (jnp.abs(state[2]) > _SETTLED) & (state[3] < _MAX_NEWTON_STEPS)

    one = jnp.ones(())
    return jax.lax.while_loop(unsettled, newton, (one, one, one, jnp.asarray(0)))[1]


def _window(array: Array, start: Index, size: int) -> Array:
    return jax.lax.dynamic_slice(array, (start,), (size,), allow_negative_indices=False)
