"""The search for the best flow where energy is scarce, in time linear in the horizon.

It maximises information − λ × time over the chances a_t of an attempt, which fix a monotone flow;
`_monotone_flow` has the symbols and the slopes. The entropy of the output makes most of the
curvature, about hit_t / a_t in a_t. So the step

    log a_t += slope_t / hit_t,

which is that of Blahut and Arimoto, is nearly Newton's. Ties add a curvature of up to 1 / blur
times as much, so the step is shortened by that factor and given momentum (Nesterov, "A method for
solving the convex programming problem with convergence rate O(1/k²)", 1983). Each step also
moves λ to the present rate.

The steps come in stages. Each keeps the leans that the last one found, which is the method of
multipliers (Hestenes, "Multiplier and gradient methods", 1969), and is twice as long. It has a
narrower blur if the ties made most of the error, and otherwise less friction.

The jump in slope at a tie is of the order of q², so few stages are needed exactly where the
interior-point method would be slow. Nothing here has to be right for a bracket to be true.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ehjax.exact._band import Index, Scalar, Times
from ehjax.exact._monotone_flow import Slopes, slopes_at
from ehjax.timing._modulo_judge import uniform_modulo_rate

_FIRST_BLUR = 0.5
_ENOUGH_STEPS = 8000  # no stage starts after this many; a few hundred are usual
_STEPS = 25.0  # in a stage, times the root of its blur
_FRICTION = 1.5  # the share of the momentum lost in a step, over the root of the step's length
_LONGEST_STEP = 0.5  # in log a_t
_PHASES = 64


class _Search(NamedTuple):
    log_attempts: Times
    velocity: Times
    rate: Scalar
    slopes: Slopes  # at the last point looked at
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
        length = blur / (1 + blur)
        momentum = 1 - _FRICTION * jnp.sqrt(length) / patience

        def step(_: Index, search: _Search) -> _Search:
            attempts = jnp.exp(search.log_attempts + momentum * search.velocity)
            slopes = slopes_at(q, m, last, attempts, search.rate, start.slopes.lean, blur)
            push = jnp.clip(slopes.of_attempts / slopes.hit, -_LONGEST_STEP, _LONGEST_STEP)
            velocity = momentum * search.velocity + length * push
            rate = search.rate + slopes.surplus / slopes.mean_gap
            return _Search(search.log_attempts + velocity, velocity, rate, slopes, attempts)

        steps = (_STEPS * patience / jnp.sqrt(blur)).astype(int)
        end = jax.lax.fori_loop(0, steps, step, start._replace(velocity=zeros))
        unevenness = _unevenness(end)
        ties_matter = end.slopes.tie_cost > unevenness
        return end, _Schedule(
            blur=jnp.where(ties_matter, blur / 4, blur),
            patience=jnp.where(ties_matter, patience, 2 * patience),
            steps_taken=steps_taken + steps,
            error=(end.slopes.tie_cost + unevenness) / end.slopes.mean_gap,
        )

    zeros, zero, rate = jnp.zeros(size), jnp.zeros(()), uniform_modulo_rate(q, m)
    slopes = Slopes(zeros, zeros, zeros, zeros + 0.5, zero, zero, zero)
    # The best frame of modulo encoding is about 2 / λ.
    start = _Search(zeros + jnp.log(rate / 2), zeros, rate, slopes, zeros)
    end, _ = jax.lax.while_loop(
        lambda state: (state[1].steps_taken < _ENOUGH_STEPS) & (state[1].error > tol),
        stage,
        (start, _Schedule(zero + _FIRST_BLUR, zero + 1, jnp.asarray(0), zero + jnp.inf)),
    )
    return end.looked_at, end.slopes.rho


def _unevenness(search: _Search) -> Scalar:
    """How much the gains of the flow's paths differ, which the path bound will charge for.

    As the uniform point that picks a path crosses A_t modulo 1, the gain changes by ∂/∂A_t.
    """
    phases = (jnp.cumsum(search.looked_at.at[0].set(0)) % 1 * _PHASES).astype(int)
    of_ends = -jnp.diff(search.slopes.of_attempts, append=0)
    return jnp.ptp(jnp.cumsum(jnp.zeros(_PHASES).at[phases].add(of_ends)))
