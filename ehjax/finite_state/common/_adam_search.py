"""Adam on the long-run mean reward of a chain, whose solution follows the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jaxtyping import Array, PyTree


class Adam(NamedTuple):
    """The settings of a descent. The step sizes fall along a cosine.

    Attributes:
        rates: The first step size of each parameter, as a pytree like them.
        project: Brings the parameters back into their range after each step.
        last_rate: The last step size, as a share of the first.
        decays: Of the two moments. They forget quickly, as the gradient changes with the chain.
    """

    rates: PyTree
    project: Callable[[PyTree], PyTree] = lambda params: params
    last_rate: float = 0.02
    decays: tuple[float, float] = 0.8, 0.95


class AdamState(NamedTuple):
    params: PyTree
    moments: Any
    carried: Any  # from one gradient to the next, such as a distribution and values to start from


def adam_start(adam: Adam, params: PyTree, carried: Any) -> AdamState:
    return AdamState(adam.project(params), optax.scale_by_adam().init(params), carried)


def adam_steps(
    adam: Adam,
    gradient: Callable[[PyTree, Any, Array], tuple[PyTree, Any]],
    state: AdamState,
    first: int,
    last: int,
    steps: int,
) -> AdamState:
    """The steps from `first` to `last` of a descent of so many, all of which may be traced.

    `gradient(params, carried, share done)` gives the gradient of the loss, and what it carries on.
    """
    schedule = optax.cosine_decay_schedule(1.0, 1, adam.last_rate)
    scaling = optax.scale_by_adam(*adam.decays, eps=1e-9)

    def step(count: Array, state: AdamState) -> AdamState:
        gradients, carried = gradient(state.params, state.carried, count / steps)
        moves, moments = scaling.update(gradients, state.moments)
        size: Any = schedule(count / steps)
        moves = jax.tree.map(lambda rate, move: -size * rate * move, adam.rates, moves)
        return AdamState(adam.project(optax.apply_updates(state.params, moves)), moments, carried)

    return jax.lax.fori_loop(first, last, step, state)
