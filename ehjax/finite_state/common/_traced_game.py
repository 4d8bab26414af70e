"""`_soft_game` in JAX, for a traced channel. It need not be right.

The maximum over actions is soft, and its temperature falls while Adam descends the gain. Before
each step the values and the mass catch up for a few sweeps. The derivative of a sweep in the values
moves the mass, and that in the rewards gives the slope, so a process states only its forward maps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

# In nats. A high temperature smooths the descent, and a low one makes it that of the true bound.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.1, 0.0003
# Of the logits. The gain curves more sharply as it cools, so the steps shrink too.
_FIRST_RATE, _LAST_RATE = 0.2, 0.0005
# The slope of an impossible output fades as its logit falls, and a long memory would stall it.
_MOMENTUM, _SCALE_MEMORY = 0.8, 0.9
_LEAST_SLOPE = 1e-9  # a context with less is too rare for the mass to show which way is down
_SWEEPS = 4  # of the values and of the mass, before each step
_LEAST_EXPONENT = -60  # exponentials that underflow are slow
# A sweep takes only this share of its change, which removes any period.
_SOFT_MOVE, _HARD_MOVE = 0.9, 0.7
_PROOF_SETTLED, _MOST_PROOF_SWEEPS = 1e-8, 400  # where the values for the judge end

TestLaw = Float[Array, "y context"]
PerState = Float[Array, "*x"]
PerAction = Float[Array, "*xa"]


class Process(NamedTuple):
    """A decision process whose rewards a test law sets."""

    states: tuple[int, ...]
    rewards: Callable[[TestLaw], PerAction]
    onward: Callable[[PerState], PerAction]  # E v(x′)
    largest: Callable[[PerAction], PerState]  # over the actions of each state
    total: Callable[[PerAction], PerState]  # likewise
    for_actions: Callable[[PerState], PerAction]


class _Descent(NamedTuple):
    logits: Float[Array, "y context"]
    moments: Any
    values: PerState
    mass: PerState


def descend(process: Process, outputs: int, contexts: int, steps: int) -> tuple[TestLaw, PerState]:
    """A test law, from a uniform one, and the values for its judge."""
    adam = optax.scale_by_adam(_MOMENTUM, _SCALE_MEMORY, _LEAST_SLOPE)

    def step(count: Array, descent: _Descent) -> _Descent:
        done = count / steps
        temperature = _FIRST_TEMPERATURE * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** done
        rewards, to_logits = jax.vjp(
            lambda logits: process.rewards(jax.nn.softmax(logits, axis=0)), descent.logits
        )

        def sweep(rewards: PerAction, values: PerState) -> PerState:
            gains = rewards + process.onward(values)
            top = process.largest(jax.lax.stop_gradient(gains))
            exponents = (gains - process.for_actions(top)) / temperature
            weights = jnp.exp(jnp.maximum(exponents, _LEAST_EXPONENT))
            return top + temperature * jnp.log(process.total(weights))

        values = _caught_up(lambda values: sweep(rewards, values), descent.values)
        values -= values.max()
        back = jax.vjp(sweep, rewards, values)[1]
        mass = _caught_up(lambda mass: back(mass)[1], descent.mass)
        (slopes,) = to_logits(back(mass)[0])
        moves, moments = adam.update(slopes, descent.moments)
        rate = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** done
        logits = descent.logits - rate * jnp.asarray(moves)
        return _Descent(logits, moments, values, mass / mass.sum())

    logits, values = jnp.zeros((outputs, contexts)), jnp.zeros(process.states)
    start = _Descent(logits, adam.init(logits), values, values + 1 / values.size)
    end = jax.lax.fori_loop(0, steps, step, start)
    test_law = jax.nn.softmax(end.logits, axis=0)
    return test_law, _best_reply(process, process.rewards(test_law), end.values)


def _caught_up(sweep: Callable[[PerState], PerState], table: PerState) -> PerState:
    return jax.lax.fori_loop(0, _SWEEPS, lambda _, x: x + _SOFT_MOVE * (sweep(x) - x), table)


def _best_reply(process: Process, rewards: PerAction, values: PerState) -> PerState:
    """Value iteration with the true maximum."""

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, _, count = carry
        surplus = process.largest(rewards + process.onward(values)) - values
        return values + _HARD_MOVE * (surplus - surplus.max()), jnp.ptp(surplus), count + 1

    return jax.lax.while_loop(
        lambda carry: (carry[1] > _PROOF_SETTLED) & (carry[2] < _MOST_PROOF_SWEEPS),
        sweep,
        (values, jnp.asarray(jnp.inf), jnp.asarray(0)),
    )[0]
