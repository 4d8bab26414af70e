"""Climbing the lower bound on a source's rate, in pure JAX.

`_judge` gives the bound as the mean reward of a Markov chain. With that chain's stationary
distribution and relative values held fixed, the mean of R + Pv − v has the bound's gradient in the
source. Each step adds that gradient, per visit to the memory, to the logits. This is the
generalised Blahut–Arimoto step of Vontobel, Kavčić, Arnold and Loeliger (2008, IEEE Transactions on
Information Theory 54(5)), with Nesterov's momentum, which is dropped whenever the bound falls.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._channel import Channel
from ehjax.channels._source import LONGEST_HISTORY, MAX_SOURCE_ENTRIES
from ehjax.channels._strategies import eager_weights, frozen
from ehjax.channels._views import listed_inputs
from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.finite_state.common._chain_judge import RewardChain, reward_bounds
from ehjax.finite_state.common._chain_solver import ChainSolver, LongRun, Sweeps, long_run
from ehjax.finite_state.lower.source._judge import Kernel, Probs, SourceProof, Windows, lower_chain


class Climbing(NamedTuple):
    """The settings of the climb.

    Attributes:
        least_logit: Below the largest of its row, so that a rare input can come back.
        steepest: A gradient is cut to this, so that no step moves a logit far.
        longer: The factor by which steps lengthen while the bound rises.
        shorter: The factor by which a fall shortens them.
        shorter_after_streak: The same after several rises, where momentum may be to blame.
        level: The climb ends at this rise, in nats per step.
        nearly_level: It has converged once its rise, or the length of its step, is below this.
        most_factorised: A chain of up to so many states is solved exactly, however slowly it mixes.
        sweep_work: A larger one is iterated, for at most so many operations.
    """

    least_logit: float = -16.0
    steepest: float = 2.0
    longer: float = 1.02
    shorter: float = 0.5
    shorter_after_streak: float = 0.8
    level: float = 1e-10
    nearly_level: float = 1e-6
    most_factorised: int = 400
    sweep_work: int = 2**30


CLIMBING = Climbing()


class _Climb(NamedTuple):
    trial: Probs  # the logits to try next
    stepped: Probs  # the same without momentum
    best: Probs
    gradient: Probs  # at the best
    rate: Float[Array, ""]
    length: Float[Array, ""]
    streak: Int[Array, ""]  # of steps that rose
    pace: Float[Array, ""]  # the recent rise per step
    steps: Int[Array, ""]


@jit_loop(2)
def climb_source(
    kernel: Kernel, logits: Probs, windows: Windows, steps: Int[ArrayLike, ""]
) -> tuple[Probs, Bool[Array, ""]]:
    """The source at the end of the climb, and whether the climb had levelled off."""

    def advance(climb: _Climb) -> _Climb:
        rate, gradient = _rate_and_gradient(kernel, jax.nn.softmax(climb.trial), windows)
        rose = rate >= climb.rate - CLIMBING.level / 100  # a smaller fall is rounding
        best, gradient = optax.tree.where(
            rose, (climb.trial, gradient), (climb.best, climb.gradient)
        )
        streak = rose * (climb.streak + 1)
        shorter = jnp.where(climb.streak > 1, CLIMBING.shorter_after_streak, CLIMBING.shorter)
        length = climb.length * jnp.where(rose, CLIMBING.longer, shorter)
        stepped = best + length * gradient
        trial = stepped + jnp.maximum(streak - 1, 0) / (streak + 2) * (stepped - climb.stepped)
        rise = jnp.minimum(rate - climb.rate, 1e-3)  # the first is infinite
        return _Climb(
            trial=jnp.maximum(trial - trial.max(1, keepdims=True), CLIMBING.least_logit),
            stepped=stepped,
            best=best,
            gradient=gradient,
            rate=jnp.where(rose, rate, climb.rate),
            length=length,
            streak=streak,
            pace=jnp.where(rose, (climb.pace + rise) / 2, climb.pace),
            steps=climb.steps + 1,
        )

    one, zero = jnp.ones(()), jnp.zeros((), int)
    start = _Climb(logits, logits, logits, 0 * logits, -jnp.inf * one, one, zero, one, zero)
    end = jax.lax.while_loop(
        lambda climb: (climb.pace > CLIMBING.level) & (climb.steps < steps), advance, start
    )
    return jax.nn.softmax(end.best), jnp.minimum(end.pace, end.length) < CLIMBING.nearly_level


@jit_brief(2)
def rate_and_proof(
    kernel: Kernel, probs: Probs, windows: Windows
) -> tuple[Float[Array, ""], SourceProof]:
    """The lower bound that the judge gives this source, in nats, and its proof."""
    chain = lower_chain(kernel, probs, windows)
    _, mass, values = solved(chain, kernel, probs)
    return reward_bounds(chain, mass, values)[0], SourceProof(probs, mass, values)


def solved(chain: RewardChain, kernel: Kernel, probs: Probs) -> LongRun:
    return long_run(chain, LongRun.uniform((len(probs), len(kernel))), _sweeps(kernel, probs))


def first_logits(channel: Channel, strategies: Any) -> Float[Array, "1 u"]:
    """Spend energy about as fast as it comes. Without energy, start nearly uniform."""
    symbols = channel._symbol_shape[1]
    if (energy := channel._mean_energy) is None:
        inputs = symbols if strategies is None else len(strategies)
        # Slightly irregular, since the uniform source may be a saddle point.
        return jnp.asarray(0.05 * np.sin(np.arange(1.0, inputs + 1) ** 2)[None])
    return _eager_logits(energy, frozen(np.array(strategies)), symbols)


def highest_order(channel: Channel) -> int:
    """Of a source that can still be written down over the listed inputs."""
    digits = math.log(MAX_SOURCE_ENTRIES) / math.log(max(listed_inputs(channel), 2))
    return min(int(digits) - 1, LONGEST_HISTORY)


@jit_brief(1, 2)
def _eager_logits(energy: Float[Array, ""], strategies: Any, symbols: int) -> Float[Array, "1 u"]:
    # A source that never sent would start at the edge, where the bound has no gradient.
    sending = jnp.clip(energy, 1e-4, 1 - 1 / symbols)
    return jnp.log(eager_weights(np.array(strategies), symbols, sending))[None]


def _rate_and_gradient(kernel: Kernel, probs: Probs, windows: Windows) -> tuple[Array, Probs]:
    def chain_of(probs: Probs) -> RewardChain:
        return lower_chain(kernel, probs, windows)

    expectation, start = chain_of(probs).expectation, LongRun.uniform((len(probs), len(kernel)))
    solver = ChainSolver(expectation, start.values, _sweeps(kernel, probs))
    mass = solver.stationary(start.distribution) + 1e-30  # Bayes' rule needs it positive
    rewards, pull_back = jax.vjp(lambda probs: chain_of(probs).rewards(mass), probs)
    values = solver.relative_values(lambda v: rewards + expectation(v), mass, start.values)
    onward = jax.grad(lambda probs: jnp.vdot(mass, chain_of(probs).expectation(values)))(probs)
    gradient = (pull_back(mass)[0] + onward) / mass.sum(1, keepdims=True)
    gradient -= (probs * gradient).sum(1, keepdims=True)
    return jnp.vdot(mass, rewards), jnp.clip(gradient, -CLIMBING.steepest, CLIMBING.steepest)


def _sweeps(kernel: Kernel, probs: Probs) -> Sweeps | None:
    # Under an i.i.d. source the chain is dense, and a sweep saves nothing.
    if len(probs) == 1 or len(probs) * len(kernel) <= CLIMBING.most_factorised:
        return None
    most = min(CLIMBING.sweep_work // (probs.size * len(kernel) ** 2), 5000)
    return Sweeps(most, distribution_tol=1e-12, value_tol=1e-10)
