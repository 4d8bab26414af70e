"""The search for the best flow where energy is scarce, in time linear in the horizon.

A flow is *monotone* if a later attempt is always followed by a later one. Let a_t be the chance of
an attempt at time t, and lay the times end to end on a line, so that t covers (A_(t−1), A_t] with
A_t = a_1 + … + a_t, and time 0 covers (−1, 0]. Draw one uniform point in (−1, 0], and attempt at
the times that hold it and its translates by 1, 2, …. The best flow has this form wherever it has
been computed, so the a_t alone describe it. The time `last` + 1 stands for all later ones.

With x_k = (1 − q)^k, w = x_k − x_t and ρ_t = log p(t) + λt, the edge k → t gains w (log w − ρ_t),
and the surplus, information − λ × time, is log m plus the total of flow × gain. Raising A_t moves a
sliver of paths from k → t + 1 → n to k → t → n, where k holds A_t − 1 and n holds A_t + 1. So

    ∂/∂A_t = gain(k, t) − gain(k, t + 1) + gain(t, n) − gain(t + 1, n).

This jumps, by about q², at a *tie* A_t − 1 = A_k, where the predecessor changes from k to k + 1.
Near one, a share `lean` of the sliver comes from k + 1, rising from 0 to 1 over the distance
`blur`.

The output's entropy makes most of the curvature, about hit_t / a_t in a_t, so the Blahut–Arimoto
step log a_t += gradient_t / hit_t is nearly Newton's. Ties add up to 1 / blur times as much, so the
step is shortened by that factor and given momentum (Nesterov, "A method for solving the convex
programming problem with convergence rate O(1/k²)", 1983). Each step moves λ to the present rate.

The steps come in stages. Each keeps the leans that the last one found, which is the method of
multipliers (Hestenes, "Multiplier and gradient methods", 1969), and is twice as long. It has a
narrower blur if the ties made most of the error, and otherwise less friction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.exact._flow_program import Index, Scalar, Times
from ehjax.timing._modulo_judge import uniform_modulo_rate


class MonotoneSettings(NamedTuple):
    first_blur: float = 0.5
    most_steps: int = 8000  # no stage starts after this many; a few hundred are usual
    stage_steps: float = 25.0  # in a stage, times the root of its blur
    friction: float = 1.5  # the momentum's share lost in a step, over the root of the step's length
    longest_step: float = 0.5  # in log a_t
    phases: int = 64  # bins of the uniform point, over which the paths' gains are compared


SETTINGS = MonotoneSettings()


class _Point(NamedTuple):
    """What the search needs to know about one choice of attempts, in nats."""

    gradient: Times  # of the surplus in a_t
    hit: Times  # the chance that an attempt at t sends the pulse
    rho: Times
    lean: Times
    surplus: Scalar  # information − λ × time
    mean_gap: Scalar
    tie_cost: Scalar  # the part of the duality gap that is due to the smoothing of ties


def _evaluate(
    q: Scalar, m: Scalar, last: Index, attempts: Times, rate: Scalar, lean: Times, blur: Scalar
) -> _Point:
    """The gradient, if an exact tie has the given `lean`, and ties are `blur` intervals wide."""
    times = jnp.arange(len(attempts))
    movable = (times >= 1) & (times <= last)
    log_stay = jnp.log1p(-q)
    empty = jnp.where(times <= last, jnp.exp(log_stay * times), 0)
    attempts = jnp.where(movable, attempts, 0)
    ends = jnp.cumsum(attempts)
    holder = jnp.searchsorted(ends, ends - 1)

    # The integral of x from the point A_t − 1 onwards, whose differences give the output
    # distribution.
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
    return _Point(
        gradient=jax.lax.cumsum(of_ends, reverse=True),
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


class _Search(NamedTuple):
    log_attempts: Times
    velocity: Times
    rate: Scalar
    point: _Point  # at the last point looked at
    looked_at: Times


class _Schedule(NamedTuple):
    blur: Scalar
    patience: Scalar  # multiplies the steps of a stage and divides the friction
    steps_taken: Index
    error: Scalar


def solve_monotone(
    q: Scalar, m: Scalar, tol: Scalar, last: Index, size: int
) -> tuple[Times, Times]:
    """The chances of an attempt and the vector ρ, for times below `size`, to about `tol`."""

    def stage(state: tuple[_Search, _Schedule]) -> tuple[_Search, _Schedule]:
        start, (blur, patience, steps_taken, _) = state
        length, longest = blur / (1 + blur), SETTINGS.longest_step
        momentum = 1 - SETTINGS.friction * jnp.sqrt(length) / patience

        def step(_: Index, search: _Search) -> _Search:
            attempts = jnp.exp(search.log_attempts + momentum * search.velocity)
            point = _evaluate(q, m, last, attempts, search.rate, start.point.lean, blur)
            push = jnp.clip(point.gradient / point.hit, -longest, longest)
            velocity = momentum * search.velocity + length * push
            rate = search.rate + point.surplus / point.mean_gap
            return _Search(search.log_attempts + velocity, velocity, rate, point, attempts)

        steps = (SETTINGS.stage_steps * patience / jnp.sqrt(blur)).astype(int)
        end = jax.lax.fori_loop(0, steps, step, start._replace(velocity=zeros))
        unevenness = _unevenness(end)
        ties_matter = end.point.tie_cost > unevenness
        return end, _Schedule(
            blur=jnp.where(ties_matter, blur / 4, blur),
            patience=jnp.where(ties_matter, patience, 2 * patience),
            steps_taken=steps_taken + steps,
            error=(end.point.tie_cost + unevenness) / end.point.mean_gap,
        )

    zeros, zero, rate = jnp.zeros(size), jnp.zeros(()), uniform_modulo_rate(q, m)
    point = _Point(zeros, zeros, zeros, zeros + 0.5, zero, zero, zero)
    # The best frame of modulo encoding is about 2 / λ.
    start = _Search(zeros + jnp.log(rate / 2), zeros, rate, point, zeros)
    end, _ = jax.lax.while_loop(
        lambda state: (state[1].steps_taken < SETTINGS.most_steps) & (state[1].error > tol),
        stage,
        (start, _Schedule(zero + SETTINGS.first_blur, zero + 1, jnp.asarray(0), zero + jnp.inf)),
    )
    return end.looked_at, end.point.rho


def _unevenness(search: _Search) -> Scalar:
    """How much the gains of the flow's paths differ, which the path bound will charge for.

    As the uniform point that picks a path crosses A_t modulo 1, the gain changes by ∂/∂A_t.
    """
    phases = (jnp.cumsum(search.looked_at.at[0].set(0)) % 1 * SETTINGS.phases).astype(int)
    of_ends = -jnp.diff(search.point.gradient, append=0)
    return jnp.ptp(jnp.cumsum(jnp.zeros(SETTINGS.phases).at[phases].add(of_ends)))
