"""Climbing the floor under a Markov source's rate, in pure JAX.

`_judge` gives the floor as the mean of a reward R(x) over the chain P of pairs x of a
history and a state. With that chain's stationary mass and its relative values v held fixed,
Σ mass × (R + Pv − v) has the floor's value and its slope in every input probability. Each step adds
that slope, per visit to the history, to the logits. This is the generalised Blahut–Arimoto step of
Vontobel, Kavčić, Arnold and Loeliger (2008, IEEE Transactions on Information Theory 54(5)), with
Nesterov's momentum, which is dropped whenever the floor falls.

Where the search for a Markov source starts, and how long a history it may have.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._channel import Channel
from ehjax.channels._source import LONGEST_HISTORY, MAX_SOURCE_ENTRIES
from ehjax.channels._strategies import eager_law, frozen
from ehjax.channels._views import listed_inputs
from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.finite_state.lower.source._judge import (
    Kernel,
    PerState,
    Probs,
    SourceProof,
    Windows,
    ceiling_rewards,
    extremes,
    floor_rewards,
    next_histories,
    one_slot_on,
    surplus,
)

# Up to this many pairs the chain is solved outright, however slowly it mixes.
_MOST_SOLVED = 400
# The chance per slot of a fresh start, which gives a reducible chain one stationary law.
_RESTART = 1e-11
# A larger chain is swept to these residuals, or for as long as these limits allow.
_MASS_SETTLED, _VALUES_SETTLED = 1e-12, 1e-10
_MOST_SWEEP_WORK, _MOST_SWEEPS = 2**30, 5000
_MOVE = 0.9  # the share of its change that a sweep takes; all of it could cycle
_LEAST_MASS = 1e-30  # the judge needs a positive mass

_LEAST_LOGIT = -16.0  # so that a rare input can come back
_STEEPEST = 2  # a slope is cut to this, so that no step moves a logit far
# Steps lengthen while the floor rises. A fall shortens them, by less after a streak of rises,
# where momentum may be to blame.
_LONGER, _SHORTER_AFTER_STREAK, _SHORTER = 1.02, 0.8, 0.5
_LEVEL = 1e-10  # nats per step at which the climb ends
_ROUNDING = _LEVEL / 100  # a smaller fall counts as a rise
_MOST_RISE = 1e-3  # that counts towards the pace; the first rise is infinite
_NEARLY_LEVEL, _STALLED = 1e-6, 1e-6  # a pace and a length below which a climb has levelled off


class _Climb(NamedTuple):
    trial: Float[Array, "h u"]  # the logits to try next
    stepped: Float[Array, "h u"]  # the same without momentum
    best: Float[Array, "h u"]
    slope: Float[Array, "h u"]  # at the best
    floor: Float[Array, ""]
    length: Float[Array, ""]
    streak: Int[Array, ""]  # of steps that rose
    pace: Float[Array, ""]  # the recent rise per step
    steps: Int[Array, ""]


@jit_loop(2)
def climb_source(
    kernel: Kernel, logits: Float[Array, "h u"], windows: Windows, steps: Int[ArrayLike, ""]
) -> tuple[Probs, Bool[Array, ""]]:
    """The source at the end of the climb, and whether the climb had levelled off."""

    def advance(climb: _Climb) -> _Climb:
        probs = jax.nn.softmax(climb.trial)
        mass = stationary_mass(kernel, probs)
        rewards, pull_back = jax.vjp(lambda p: floor_rewards(kernel, p, mass, windows), probs)
        values = relative_values(kernel, probs, mass, rewards)
        onward = jax.grad(lambda p: jnp.vdot(mass, one_slot_on(kernel, p, values)))(probs)
        slope = (pull_back(mass)[0] + onward) / mass.sum(1, keepdims=True)
        slope = jnp.clip(slope - (probs * slope).sum(1, keepdims=True), -_STEEPEST, _STEEPEST)

        floor = jnp.vdot(mass, rewards)
        rose = floor >= climb.floor - _ROUNDING
        best, slope = optax.tree.where(rose, (climb.trial, slope), (climb.best, climb.slope))
        streak = rose * (climb.streak + 1)
        shorter = jnp.where(climb.streak > 1, _SHORTER_AFTER_STREAK, _SHORTER)
        length = climb.length * jnp.where(rose, _LONGER, shorter)
        stepped = best + length * slope
        trial = stepped + jnp.maximum(streak - 1, 0) / (streak + 2) * (stepped - climb.stepped)
        rise = jnp.minimum(floor - climb.floor, _MOST_RISE)
        return _Climb(
            trial=jnp.maximum(trial - trial.max(1, keepdims=True), _LEAST_LOGIT),
            stepped=stepped,
            best=best,
            slope=slope,
            floor=jnp.where(rose, floor, climb.floor),
            length=length,
            streak=streak,
            pace=jnp.where(rose, (climb.pace + rise) / 2, climb.pace),
            steps=climb.steps + 1,
        )

    one, zero = jnp.ones(()), jnp.zeros((), int)
    start = _Climb(logits, logits, logits, 0 * logits, -jnp.inf * one, one, zero, one, zero)
    end = jax.lax.while_loop(lambda c: (c.pace > _LEVEL) & (c.steps < steps), advance, start)
    return jax.nn.softmax(end.best), (end.pace < _NEARLY_LEVEL) | (end.length < _STALLED)


@jit_brief(2)
def floor_and_proof(
    kernel: Kernel, probs: Probs, windows: Windows
) -> tuple[Float[Array, ""], SourceProof]:
    """The floor that the judge gives this source, in nats, and its proof."""
    mass = stationary_mass(kernel, probs)
    rewards = floor_rewards(kernel, probs, mass, windows)
    proof = SourceProof(probs, mass, relative_values(kernel, probs, mass, rewards))
    return extremes(kernel, proof, rewards)[0], proof


@jit_brief(2)
def source_ceiling(kernel: Kernel, proof: SourceProof, windows: Windows) -> Float[Array, ""]:
    rewards = ceiling_rewards(kernel, proof.probs, proof.mass, windows)
    values = relative_values(kernel, proof.probs, proof.mass, rewards)
    return extremes(kernel, proof._replace(values=values), rewards)[1]


def stationary_mass(kernel: Kernel, probs: Probs) -> PerState:
    """Nearly the stationary law of the pairs, and positive."""
    uniform = jnp.full((len(probs), len(kernel)), 1 / (len(probs) * len(kernel)))
    if uniform.size <= _MOST_SOLVED:
        mass = jnp.linalg.solve(_leaky_generator(kernel, probs).T, uniform.ravel())
    else:
        forward = jax.linear_transpose(lambda values: one_slot_on(kernel, probs, values), uniform)
        tol = _MASS_SETTLED / uniform.size
        mass = _swept(lambda mass: forward(mass)[0] - mass, uniform, kernel, tol)
    mass = jnp.abs(mass).reshape(uniform.shape)
    return mass / mass.sum() + _LEAST_MASS


def relative_values(kernel: Kernel, probs: Probs, mass: PerState, rewards: PerState) -> PerState:
    """The v that makes R + Pv − v nearly constant."""
    excess = rewards - jnp.vdot(mass, rewards)
    if mass.size > _MOST_SOLVED:
        return _swept(
            lambda v: surplus(kernel, probs, excess, v), 0 * excess, kernel, _VALUES_SETTLED
        )
    values = jnp.linalg.solve(_leaky_generator(kernel, probs), excess.ravel()).reshape(mass.shape)
    return values - jnp.vdot(mass, values)


def _leaky_generator(kernel: Kernel, probs: Probs) -> Float[Array, "x x"]:
    shifts = jax.nn.one_hot(next_histories(probs), len(probs))
    size = len(probs) * len(kernel)
    moves = jnp.einsum("hu,hug,sut->hsgt", probs, shifts, kernel.sum(2)).reshape(size, size)
    return jnp.eye(size) - (1 - _RESTART) * moves


def _swept(
    change: Callable[[PerState], PerState], start: PerState, kernel: Kernel, tol: float
) -> PerState:
    """Add most of the `change` until it is within `tol`."""
    most = min(_MOST_SWEEP_WORK // (start.size * kernel[0, :, 0].size), _MOST_SWEEPS)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = change(carry[0])
        return carry[0] + _MOVE * step, jnp.abs(step).max(), carry[2] + 1

    first = (start, jnp.asarray(jnp.inf), jnp.asarray(0))
    return jax.lax.while_loop(lambda c: (c[1] > tol) & (c[2] < most), sweep, first)[0]


# The size of the irregular logits that leave a symmetric saddle.
_TILT = 0.05
# A source that sends more rarely would start at the edge, where the floor has no slope.
_RAREST_SENDING = 1e-4


def first_logits(channel: Channel, strategies: Any) -> Float[Array, "1 u"]:
    """Spend energy about as fast as it comes. Without energy, start nearly uniform."""
    symbols = channel._symbol_shape[1]
    if (energy := channel._mean_energy) is None:
        inputs = symbols if strategies is None else len(strategies)
        return jnp.asarray(_TILT * np.sin(np.arange(1.0, inputs + 1) ** 2)[None])
    return _eager_logits(energy, frozen(np.array(strategies)), symbols)


@jit_brief(1, 2)
def _eager_logits(energy: Float[Array, ""], strategies: Any, symbols: int) -> Float[Array, "1 u"]:
    sending = jnp.clip(energy, _RAREST_SENDING, 1 - 1 / symbols)
    return jnp.log(eager_law(np.array(strategies), symbols, sending))[None]


def highest_order(channel: Channel) -> int:
    """Of a source that can still be written down over the listed inputs."""
    digits = math.log(MAX_SOURCE_ENTRIES) / math.log(max(listed_inputs(channel), 2))
    return min(int(digits) - 1, LONGEST_HISTORY)
