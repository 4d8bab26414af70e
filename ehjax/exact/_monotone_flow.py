"""Flows in which a later attempt is always followed by a later one, and the slope of their rate.

Let a_t be the chance of an attempt at time t, and lay the times end to end on a line, so that t
covers the interval (A_(t−1), A_t] with A_t = a_1 + … + a_t, and time 0 covers (−1, 0]. Draw one
uniform point in (−1, 0], and attempt at the times that hold it and its translates by 1, 2, ….
This gives a flow with the chances a_t, whose edge k → t carries the overlap of the interval of t
with that of k moved right by 1. The best flow has this form wherever it has been computed, so L
numbers describe it in place of L × W.

With x_k = (1 − q)^k, w = x_k − x_t and ρ_t = log p(t) + λt, the edge k → t gains

    gain(k, t) = w (log w − ρ_t),

and information − λ × time is log m plus the total of flow × gain. Raising A_t moves a sliver of
paths from k → t + 1 → n to k → t → n, where k holds the point A_t − 1 and n holds A_t + 1. So

    ∂/∂A_t = gain(k, t) − gain(k, t + 1) + gain(t, n) − gain(t + 1, n).

This slope jumps at a *tie* A_t − 1 = A_k, where the predecessor changes from k to k + 1. Near one,
a share `lean` of the sliver is taken to come from k + 1, and that share rises from 0 to 1 over a
short distance.

The time `last` + 1 stands for all later ones, with x = 0, as in the path bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.exact._band import Index, Scalar, Times


class Slopes(NamedTuple):
    """What the search needs to know about one choice of attempts, in nats."""

    of_attempts: Times  # the slope in a_t of information − λ × time
    hit: Times  # the chance that an attempt at t sends the pulse
    rho: Times
    lean: Times
    surplus: Scalar  # information − λ × time
    mean_gap: Scalar
    tie_cost: Scalar  # the part of the duality gap that is due to the smoothing of ties


def slopes_at(
    q: Scalar, m: Scalar, last: Index, attempts: Times, rate: Scalar, lean: Times, blur: Scalar
) -> Slopes:
    """The slopes, if an exact tie has the given `lean`, and ties are `blur` intervals wide."""
    times = jnp.arange(len(attempts))
    movable = (times >= 1) & (times <= last)
    log_stay = jnp.log1p(-q)
    empty = jnp.where(times <= last, jnp.exp(log_stay * times), 0)
    attempts = jnp.where(movable, attempts, 0)
    ends = jnp.cumsum(attempts)
    holder = jnp.searchsorted(ends, ends - 1)

    # The integral of x from the point A_t − 1 onwards, whose differences give the output law.
    failures = attempts * empty
    onwards = (jax.lax.cumsum(failures, reverse=True) - failures)[holder]
    onwards = jnp.where(times <= last, onwards + (ends[holder] - ends + 1) * empty[holder], 0)
    output = jnp.where(times <= last + 1, jnp.roll(onwards, 1) - onwards - failures, 0).at[0].set(0)
    rho = jnp.log(output) + rate * times + jnp.where(times > last, jnp.log(-jnp.expm1(-rate)), 0)
    rho = rho[jnp.clip(times, 1, last + 1)]

    middles = ends - attempts / 2
    tied = jnp.where((holder > 0) & (ends - 1 < middles[holder]), holder - 1, holder)
    past_tie = ends - 1 - ends[tied]
    lean = jnp.clip(lean + past_tie / (blur * attempts[jnp.maximum(tied, 1)]), 0, 1)
    lean = jnp.where(movable, lean, 0)
    # The successor of k follows the times whose predecessor is at most k, and is as fractional.
    counts = jnp.zeros(len(times)).at[jnp.stack([tied, tied + 1])]
    successor = 1 + jnp.cumsum(counts.add(movable * jnp.stack([1 - lean, lean])))
    whole = jnp.minimum(jnp.floor(successor).astype(int), last)

    hits = -jnp.expm1(log_stay * times)
    own_terms = jnp.where(times > 0, hits * jnp.log(hits), 0)

    def gain(k: Int[Array, " t"], t: Int[Array, " t"]) -> Times:
        wait, finite = jnp.maximum(t - k, 0), t <= last
        hit, own_term = jnp.where(finite, hits[wait], 1), jnp.where(finite, own_terms[wait], 0)
        return empty[k] * (hit * (log_stay * k - rho[t]) + own_term)

    later = jnp.minimum(times + 1, last + 1)
    entering = [gain(k, times) - gain(k, later) for k in (tied, tied + 1)]
    leaving = [gain(times, n) - gain(later, n) for n in (whole, whole + 1)]
    on_leaving = leaving[0] + (successor - whole) * (leaving[1] - leaving[0])
    jump = entering[1] - entering[0]
    of_ends = jnp.where(movable, entering[0] + lean * jump + on_leaving, 0)
    return Slopes(
        of_attempts=jax.lax.cumsum(of_ends, reverse=True),
        hit=jnp.where(movable, output / attempts, 1),
        rho=rho,
        lean=lean,
        surplus=(ends * of_ends + on_leaving).sum() + jnp.log(m),  # summation by parts
        mean_gap=(output * times).sum(),
        tie_cost=(movable * abs(jump) * (jnp.maximum(past_tie, 0) - lean * past_tie)).sum(),
    )


def monotone_policy(
    attempts: Times, rows: Index, horizon: int, width: int
) -> Float[Array, "horizon width"]:
    """The flow as a policy. Longer waits are cut to `width`, and later rows attempt every slot."""
    attempts = attempts.at[0].set(1)
    ends = jnp.cumsum(attempts)
    waits = jnp.arange(width + 1)

    def depart(k: Index) -> Float[Array, " width"]:
        start = ends[k] - attempts[k] + 1
        within = (jax.lax.dynamic_slice(ends, (k,), (width + 1,)) - start) / attempts[k]
        within = jnp.where(within > 0, jnp.minimum(within, 1), 0)
        return jnp.diff(jnp.where((waits == width) | (k >= rows), 1, within) * (waits > 0))

    return jax.lax.map(depart, jnp.arange(horizon))
