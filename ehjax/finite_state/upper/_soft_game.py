"""Descending the gain of a decision process in the test law that sets its rewards.

The gain is convex in the logits of the test law r, but the maximum over actions gives it corners.
So that maximum is replaced by a soft one,

    (Tv)(x) = temperature × log Σ_a reference(a | x) exp((R(x, a) + E v(x′)) / temperature),

and L-BFGS descends its gain. The slope in the logits is r's own prediction less the output law that
the soft policy really causes. After each descent the temperature falls and the policy becomes the
next reference, as in the exponential method of multipliers (Tseng and Bertsekas, 1993,
Mathematical Programming 60).

A game states only R and E v(x′). Their derivatives move the mass and give the law that it causes.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._checks import at_hand
from ehjax.core._compiling import jit_loop
from ehjax.finite_state.common._battery_search import in_parts
from ehjax.finite_state.common._q_graph import Report

_TEMPERATURES = (0.1, 0.03, 0.01, 0.003, 0.0015, 0.0007, 0.0003)
# A lower reference would hide an action from the descent until the judge finds it.
_LEAST_LOG_REFERENCE = -2.5
_LEAST_LOGIT = -60  # so that every surprise stays finite
_LEAST_EXPONENT = -200  # exponentials that underflow are slow

# The units of a descent, for a temperature of 1. In them the gain curves alike in all directions,
# and the first step is short.
_LOGIT_UNIT, _GAIN_UNIT = 0.1, 0.01
# The curvature comes from the law caused at this temperature or more. Shares of the context's
# chance and of the mean chance are added to it, or a rare output would take huge steps.
_WARM, _OF_CONTEXT, _OF_MEAN = 0.01, 1e-3, 0.03
# A descent ends at this slope, or when so many ever shorter steps have failed.
_LEAST_SLOPE, _MOST_TRIALS, _SHORTER = 1e-7, 6, 0.3
_MEMORY = 10

# A sweep takes only this share of its change, which removes any period.
_SOFT_MOVE, _HARD_MOVE = 0.9, 0.7
# Sweeps end at these residuals: of the soft values, of the mass, and of the values for the judge.
_SETTLED, _MASS_SETTLED, _PROOF_SETTLED = 1e-4, 3e-6, 1e-8
_MOST_SWEEPS = 200  # or after these, where the process mixes slowly

Logits = Float[Array, "y context"]
PerState = Float[Array, "*x"]
PerAction = Float[Array, "*xa"]


class SoftGame(eqx.Module):
    """A process that remembers `past` slots. By default the actions are on the first axis."""

    past: int = eqx.field(static=True)

    @abc.abstractmethod
    def rewards(self, surprise: Logits) -> PerAction:
        """R, from −log r."""

    @abc.abstractmethod
    def onward(self, values: PerState) -> PerAction:
        """E v(x′)."""

    def over_actions(self, combine: Callable[..., Array], table: PerAction) -> PerState:
        return combine(table, axis=0)

    def for_actions(self, table: PerState) -> PerAction:
        return table[None]


class Descent(NamedTuple):
    bound: Float[Array, ""]
    values: PerState
    test_law: Logits


class _Play(NamedTuple):
    """The soft policy's answer to a test law."""

    gain: Float[Array, ""]
    values: PerState
    mass: PerState
    caused: Logits


class _Cooling(NamedTuple):
    logits: Logits
    play: _Play
    log_reference: PerAction
    warm: Logits  # the law caused at the last temperature that was warm
    best: Descent


class _Line(NamedTuple):
    """The best point of a descent, in its units, and the step that is tried from there."""

    point: Logits
    play: _Play
    step: Logits
    memory: Any
    failures: Int[Array, ""]
    tried: Int[Array, ""]


def descend(
    game: SoftGame,
    states: tuple[int, ...],
    logits: tuple[int, int],
    evaluations: int,
    report: Report | None,
) -> Descent:
    """From a uniform test law. Given a `report`, it pauses after each temperature."""
    uniform, values = np.full(logits, 1 / logits[0]), np.zeros(states)
    play = _Play._make((np.float64(0), values, values + 1 / values.size, uniform / logits[1]))
    best = Descent._make((np.float64(np.inf), values, uniform))
    reference = np.zeros(jax.eval_shape(type(game).onward, game, values).shape)
    start = _Cooling._make((np.log(uniform), play, reference, play.caused, best))

    steps = len(_TEMPERATURES)

    def advance(cooling: _Cooling, first: int, last: int) -> _Cooling:
        return _cool(game, cooling, first, last, evaluations)

    return jax.tree.map(at_hand, in_parts(advance, start, steps, steps, report).best)


@jit_loop()
def _cool(game: SoftGame, cooling: _Cooling, first: int, last: int, evaluations: int) -> _Cooling:
    def colder(place: Array, cooling: _Cooling) -> _Cooling:
        temperature = jnp.array(_TEMPERATURES)[place]
        logits, play = _minimised(game, cooling, temperature, evaluations)
        rewards = game.rewards(-logits)
        gains = (rewards + game.onward(play.values)) / temperature + cooling.log_reference
        log_policy = gains - game.for_actions(_soft_maximum(game, gains)[0])
        found = Descent(*_best_reply(game, rewards, play.values), jnp.exp(logits))
        return _Cooling(
            logits,
            play,
            jnp.maximum(log_policy, _LEAST_LOG_REFERENCE),
            jnp.where(temperature >= _WARM, play.caused, cooling.warm),
            optax.tree.where(found.bound < cooling.best.bound, found, cooling.best),
        )

    return jax.lax.fori_loop(first, last, colder, cooling)


def _minimised(
    game: SoftGame, cooling: _Cooling, temperature: Array, evaluations: int
) -> tuple[Logits, _Play]:
    """One evaluation to each turn of the loop, so that it is compiled only once."""
    curvature = cooling.warm + _OF_CONTEXT * cooling.warm.sum(0) + _OF_MEAN / cooling.warm.size
    scale = _LOGIT_UNIT * temperature / jnp.sqrt(curvature)
    lbfgs = optax.scale_by_lbfgs(_MEMORY)

    def logits_at(point: Logits) -> Logits:
        return jnp.maximum(jax.nn.log_softmax(cooling.logits + scale * point, axis=0), _LEAST_LOGIT)

    def attempt(line: _Line) -> _Line:
        point = line.point + line.step
        logits = logits_at(point)
        play = _played(game, logits, line.play, cooling.log_reference, temperature)
        slope = jnp.exp(logits) * play.caused.sum(0) - play.caused
        slope *= scale / (_GAIN_UNIT * temperature)

        def taken() -> _Line:
            step, memory = lbfgs.update(slope, line.memory, point)
            is_level = jnp.abs(slope).max() < _LEAST_SLOPE
            return _Line(point, play, -jnp.asarray(step), memory, is_level * _MOST_TRIALS, tried)

        def shortened() -> _Line:
            return line._replace(step=_SHORTER * line.step, failures=line.failures + 1, tried=tried)

        # By convexity a step that still leads down has gained, whatever the noise in the gain.
        gained = (play.gain < line.play.gain) | (jnp.vdot(slope, line.step) <= 0)
        tried = line.tried + 1
        return jax.lax.cond(gained, taken, shortened)

    def unfinished(line: _Line) -> Bool[Array, ""]:
        return (line.tried < evaluations) & (line.failures < _MOST_TRIALS)

    origin, zero = jnp.zeros_like(scale), jnp.zeros((), int)
    start = _Line(origin, cooling.play, origin, lbfgs.init(origin), zero, zero)
    end = jax.lax.while_loop(unfinished, attempt, start)
    return logits_at(end.point), end.play


def _played(
    game: SoftGame, logits: Logits, last: _Play, log_reference: PerAction, temperature: Array
) -> _Play:
    rewards, to_surprise = jax.vjp(game.rewards, -logits)
    rewards = rewards / temperature + log_reference

    def surplus_and_policy(values: PerState) -> tuple[PerState, PerAction]:
        improved, policy = _soft_maximum(game, rewards + game.onward(values))
        return improved - values, policy

    def move_values(values: PerState) -> tuple[PerState, Array]:
        surplus = surplus_and_policy(values)[0]
        residual = surplus - jnp.vdot(last.mass, surplus)
        return _SOFT_MOVE * residual, jnp.vdot(last.mass, jnp.abs(residual)) > _SETTLED

    def move_mass(mass: PerState) -> tuple[PerState, Array]:
        (arrived,) = jax.linear_transpose(game.onward, mass)(game.for_actions(mass) * policy)
        return _SOFT_MOVE * (arrived - mass), jnp.abs(arrived - mass).sum() > _MASS_SETTLED

    values = _swept(move_values, last.values / temperature, game.past + 1, _MOST_SWEEPS)
    surplus, policy = surplus_and_policy(values)
    mass = _swept(move_mass, last.mass, game.past + 1, _MOST_SWEEPS)
    (caused,) = to_surprise(game.for_actions(mass) * policy)
    return _Play(temperature * jnp.vdot(mass, surplus), temperature * values, mass, caused)


def _soft_maximum(game: SoftGame, gains: PerAction) -> tuple[PerState, PerAction]:
    """log Σ exp over the actions, and the policy."""
    top = game.over_actions(jnp.max, gains)
    weights = jnp.exp(jnp.maximum(gains - game.for_actions(top), _LEAST_EXPONENT))
    total = game.over_actions(jnp.sum, weights)
    return top + jnp.log(total), weights / game.for_actions(total)


def _best_reply(game: SoftGame, rewards: PerAction, values: PerState) -> tuple[Array, PerState]:
    """max(Tv − v) with the true maximum, and the values."""

    def surplus(values: PerState) -> PerState:
        return game.over_actions(jnp.max, rewards + game.onward(values)) - values

    def move(values: PerState) -> tuple[PerState, Array]:
        gains = surplus(values)
        return _HARD_MOVE * (gains - gains.max()), jnp.ptp(gains) > _PROOF_SETTLED

    values = _swept(move, values, 0, 2 * _MOST_SWEEPS)
    return surplus(values).max(), values


def _swept(
    move: Callable[[PerState], tuple[PerState, Array]], table: PerState, fewest: int, most: int
) -> PerState:
    """`move` gives the change, and whether the table is still unsettled."""

    def sweep(carry: tuple[PerState, Array, Array]) -> tuple[PerState, Array, Array]:
        change, unsettled = move(carry[0])
        return carry[0] + change, unsettled | (carry[2] < fewest), carry[2] + 1

    start = table, jnp.asarray(True), jnp.asarray(0)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < most), sweep, start)[0]
