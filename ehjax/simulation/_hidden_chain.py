"""The Markov chain of (source memory, channel state) that drives the outputs.

Arrays over it have the axes (history, state, chain), the independent chains last so that they fill
the vector lanes. A history has only |U| successors, so large models never form a dense transition.
A hidden source's "history" is its memory and "input" its letter (`channels/_source.py`).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels._source import for_each_letter, next_memories
from ehjax.core._reductions import strict_max, strict_min

# Up to this many joint states, one matrix product beats the two sparse stages.
DENSE_STATES = 32
MAX_MIXING_STEPS = 2**20

# Staying put for the rest of each step keeps the stationary distribution and removes any period.
_MOVE = 0.75
# For so many joint states, squaring the matrix fits in memory and beats the steps of a slow chain.
_FEWEST_SQUARED, _MOST_SQUARED = 128, 2048
# Squaring ends when a leap leaves this root of the rounding error of the start.
_LEAPS = 3


class Model(NamedTuple):
    """A source and a channel. `dense` is p(y, x′ | x) over joint states x, where that is small."""

    probs: Float[Array, "h u"]
    kernel: Float[Array, "s u y s"]
    dense: Float[Array, "x y x"] | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.probs.shape[0], self.kernel.shape[0]


class Mixing(NamedTuple):
    """How fast the chain forgets its start."""

    steps: Int[Array, ""]  # until it is forgotten to rounding
    forgets: Bool[Array, ""]  # false with several closed classes, or past MAX_MIXING_STEPS
    recurrent: Int[Array, ""]  # a joint state that the chain keeps returning to

    def steps_until(self, remainder: float) -> Int[Array, ""]:
        """About how many steps leave only `remainder` of the start."""
        return jnp.ceil(self.steps * math.log(remainder) / math.log(_forgotten())).astype(int)


def build_model(probs: Float[Array, "h u"], kernel: Float[Array, "s u y s"]) -> Model:
    histories, (states, _, outputs, _) = len(probs), kernel.shape
    kernel = for_each_letter(kernel, probs)
    size = histories * states
    if histories > 1 and size > DENSE_STATES:
        return Model(probs, kernel, None)
    follows = np.eye(histories)[next_memories(probs)]
    dense = jnp.einsum("hug,suyt->hsygt", probs[..., None] * follows, kernel)
    return Model(probs, kernel, dense.reshape(size, outputs, size))


def push_by_output(model: Model, distribution: Float[Array, "h s c"]) -> Float[Array, "y h s c"]:
    """The joint distribution of the next output and the next joint state."""
    chains = distribution.shape[-1]
    if model.dense is not None:
        flat = model.dense.reshape(len(model.dense), -1).T @ distribution.reshape(-1, chains)
        return flat.reshape(-1, *distribution.shape)
    states, inputs, outputs, _ = model.kernel.shape
    flows = input_flows(model.probs, distribution).transpose(1, 2, 0, 3).reshape(inputs, states, -1)
    moved = model.kernel.transpose(1, 2, 3, 0).reshape(inputs, -1, states) @ flows
    moved = moved.reshape(inputs, outputs, states, -1, chains)
    # Several letters of a hidden source lead to each memory.
    return moved.transpose(1, 3, 0, 2, 4).reshape(outputs, -1, *distribution.shape).sum(1)


def pull(model: Model, values: Float[Array, "#y h s c"]) -> Float[Array, "h s c"]:
    """E[values(next output, next joint state) | joint state]."""
    values = jnp.broadcast_to(values, (model.kernel.shape[2], *values.shape[1:]))
    return jax.vjp(lambda distribution: push_by_output(model, distribution), values[0])[1](values)[
        0
    ]


def input_flows(
    probs: Float[Array, "h u"], distribution: Float[Array, "h s c"]
) -> Float[Array, "r u s c"]:
    """The joint distribution of the kept part r of the history, the next input and the state."""
    oldest, inputs = min(probs.shape), probs.shape[1]
    weights = probs.reshape(oldest, -1, inputs).transpose(1, 2, 0)
    flows = weights @ distribution.reshape(oldest, len(weights), -1).swapaxes(0, 1)
    return flows.reshape(-1, inputs, *distribution.shape[1:])


def measure_mixing(model: Model, most_steps: int = MAX_MIXING_STEPS) -> Mixing:
    """Average an irregular function along the chain until it is flat.

    It flattens if and only if the chain has one closed class.
    """
    model = jax.lax.stop_gradient(model)
    size = math.prod(model.shape)
    irregular = jnp.asarray(np.random.default_rng(0).random(model.shape))

    def advance(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        steps, values, distribution, _ = carry
        change = _MOVE * (pull(model, values[None, ..., None])[..., 0] - values)
        values = values + change
        # Centring keeps the relative precision as the values shrink.
        values = values - values.mean()
        spread = jnp.ptp(values)
        moving = jnp.ptp(change) > 4 * jnp.finfo(spread.dtype).eps * spread
        return steps + 1, values, _lazy_step(model, distribution), moving & (spread > _forgotten())

    steps, values, distribution, _ = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[0] < most_steps),
        advance,
        (jnp.asarray(0), irregular, jnp.full(model.shape, 1 / size), jnp.asarray(True)),
    )
    return Mixing(
        steps, strict_max(values) - strict_min(values) <= _forgotten(), distribution.argmax()
    )


def stationary(model: Model, mixing: Mixing) -> Float[Array, "h s"]:
    """The differentiable stationary law: exactly 0 on transient states, NaN if not unique."""
    # Starting in the closed class keeps the iteration inside it.
    start = jnp.zeros(model.shape).ravel().at[mixing.recurrent].set(1).reshape(model.shape)
    # Improbable states far from the start must still be reached.
    steps = jnp.where(mixing.forgets, mixing.steps + sum(model.shape).bit_length(), 0)
    steps += model.shape[1]

    def balance(distribution: Array) -> Array:
        return distribution - _step(model, distribution) + distribution.sum() * start

    def solve(apply: Callable[[Array], Array], target: Array) -> Array:
        return jax.lax.fori_loop(0, steps, lambda _, x: x + _MOVE * (target - apply(x)), target)

    distribution = jax.lax.custom_linear_solve(balance, start, solve, solve)
    return distribution * jnp.where(mixing.forgets, 1, jnp.nan)


def mixing_and_stationary(model: Model) -> tuple[Mixing, Float[Array, "h s"]]:
    """`measure_mixing` and `stationary` by the quicker way, where no derivative is needed."""
    if _FEWEST_SQUARED <= math.prod(model.shape) <= _MOST_SQUARED:
        return _by_squaring(model)
    mixing = measure_mixing(model)
    return mixing, stationary(model, mixing)


def _by_squaring(model: Model) -> tuple[Mixing, Float[Array, "h s"]]:
    """Double a leap of the chain until it leads from every state to nearly the same distribution.

    What those distributions do not share bounds what each leap leaves of the start (Doeblin's
    condition).
    """
    size = math.prod(model.shape)
    unseen, stay = build_model(model.probs, model.kernel.sum(2, keepdims=True)), jnp.eye(size)
    moves = push_by_output(unseen, stay.reshape(*model.shape, size)).reshape(size, size).T
    enough = _forgotten() ** (1 / _LEAPS)

    def remainder(leap: Array) -> Array:
        return 1 - strict_min(leap, 0).sum()

    def double(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        leap = carry[1] @ carry[1]
        return 2 * carry[0], leap / leap.sum(1, keepdims=True)

    length, leap = jax.lax.while_loop(
        lambda carry: (remainder(carry[1]) > enough) & (carry[0] * _LEAPS < MAX_MIXING_STEPS),
        double,
        (jnp.asarray(1), (1 - _MOVE) * stay + _MOVE * moves),
    )
    left = remainder(leap)
    # Rounding hides a remainder below the square of `enough`.
    leaps = math.log(_forgotten()) / jnp.log(jnp.clip(jnp.nan_to_num(left), enough**2, enough))
    # A state that all others lead to is recurrent, and a start there stays in the closed class.
    mixing = Mixing(jnp.ceil(length * leaps).astype(int), left <= enough, leap.min(0).argmax())
    # Improbable states far from the start must still be reached.
    count = _LEAPS + size // length
    distribution = jax.lax.fori_loop(
        0, count, lambda _, distribution: distribution @ leap, leap[mixing.recurrent]
    )
    return mixing, jnp.where(mixing.forgets, distribution / distribution.sum(), jnp.nan).reshape(
        model.shape
    )


def stationary_with_restarts(
    model: Model, mixing: Mixing, restart: Float[Array, ""]
) -> Float[Array, "h s"]:
    """The stationary distribution if a step jumps to a uniform state with probability `restart`."""
    uniform = jnp.full(model.shape, 1 / math.prod(model.shape))

    def advance(_: Array, distribution: Array) -> Array:
        return distribution + _MOVE * (
            (1 - restart) * _step(model, distribution) + restart * uniform - distribution
        )

    return jax.lax.fori_loop(0, jnp.where(mixing.forgets, mixing.steps, 0), advance, uniform)


def _step(model: Model, distribution: Float[Array, "h s"]) -> Float[Array, "h s"]:
    return push_by_output(model, distribution[..., None]).sum((0, 3))


def _lazy_step(model: Model, distribution: Float[Array, "h s"]) -> Float[Array, "h s"]:
    return distribution + _MOVE * (_step(model, distribution) - distribution)


def _forgotten() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)
