"""The input distribution that attains a memoryless capacity, with its derivative in the channel.

It solves the Karush–Kuhn–Tucker conditions: D(W_x ‖ r) − λ cost_x is the same for all inputs that
are used, and no larger for the rest. The dispersion is not stationary there, so the envelope
theorem does not give its gradient. And where several distributions attain the capacity, their
dispersions can differ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.channels._batching import Channel, each_q
from ehjax.core._checks import whole_number
from ehjax.core._derivatives import with_gradient_of
from ehjax.core._entropy import divergences_nats, fine_divergences_nats, steep_log
from ehjax.core._linear import in_turns
from ehjax.finite_state.memoryless._judge import Budget
from ehjax.finite_state.memoryless._search import best_rewarded_input, search_memoryless

Rows = Float[Array, "x y"]

MAX_INPUTS = 1024  # Newton's method inverts a square matrix of this size


class InputSettings(NamedTuple):
    newton_steps: int = 3
    solved: float = 1e-12  # what the search leaves of the conditions, relative to the divergences
    tie_weight: float = 1e-5  # of the variance in a tie: far above that, far below any real slack
    least_scale: float = 1e-28  # in place of the divergences of a useless channel


SETTINGS = InputSettings()


class Letters(NamedTuple):
    """One slot of a memoryless channel. A codeword's `overspent` may sum to at most 0."""

    rows: Rows
    overspent: Float[Array, " x"] | None


class OptimalInput(NamedTuple):
    p_x: Float[Array, " x"]
    multiplier: Float[Array, ""]  # nats per unit of `overspent`
    fault: Float[Array, ""]  # by how much the optimality conditions fail


def letters_of(channel: Any) -> Letters:
    """Of a single channel without a state."""
    if getattr(channel, "budget", None) is None:
        return Letters(jnp.asarray(channel.input_kernel)[0, :, :, 0], None)
    return Letters(jnp.asarray(channel._finite_matrix), jnp.asarray(channel.costs) - channel.budget)


def in_units_of_the_used(overspent: Array, used: Bool[Array, " x"]) -> tuple[Array, Array]:
    """The used inputs' costs, scaled into [−1, 1], and the unit. A dear idle input sets neither."""
    overspent = jnp.where(used, overspent, 0)
    largest = jax.lax.stop_gradient(jnp.abs(overspent).max())
    unit = jnp.where(largest == 0, 1, largest)
    return overspent / unit, unit


def checked_shape(channel: Channel) -> tuple[int, int]:
    """The inputs and outputs of a channel without a state, refused if past the limit."""
    inputs, outputs = jax.eval_shape(lambda: each_q(letters_of, channel)).rows.shape[-2:]
    return whole_number(inputs, "the number of inputs", 1, MAX_INPUTS), outputs


def moments(rows: Rows, outputs: Float[Array, " y"]) -> tuple[Array, Array]:
    """The mean and the variance of log W(y | x) / r(y), for each input."""
    means = with_gradient_of(
        jax.lax.stop_gradient(fine_divergences_nats(rows, outputs)),
        divergences_nats(rows, outputs),
    )
    deviations = steep_log(rows) - steep_log(outputs) - means[:, None]
    return means, (rows * deviations**2).sum(1)


@jax.jit
def optimal_inputs(channel: Channel, most_variance: Bool[ArrayLike, ""]) -> OptimalInput:
    """Of the distributions that attain each capacity, one of the least variance, or the most."""
    return each_q(lambda single: _optimal_input(letters_of(single), most_variance), channel)


def _optimal_input(letters: Letters, most_variance: Bool[ArrayLike, ""]) -> OptimalInput:
    rows, given = jax.lax.stop_gradient(letters)
    budget = None if given is None else Budget(given, jnp.zeros(()))
    overspent = jnp.zeros(len(rows)) if given is None else given
    p_x, outputs, multiplier = search_memoryless(rows, budget)
    means, variances = moments(rows, outputs)
    gains = means - multiplier * overspent
    scale = jnp.maximum(means.max(), SETTINGS.least_scale)
    used = gains.max() - gains <= (p_x + SETTINGS.solved) * scale
    scaled, unit = in_units_of_the_used(overspent, used)
    binding = multiplier * unit > -(p_x @ scaled) * scale

    weight = SETTINGS.tie_weight * scale / jnp.maximum(variances.max(where=used, initial=0), scale)
    rewards = jnp.where(most_variance, weight, -weight) * variances - multiplier * overspent
    favoured = best_rewarded_input(rows, rewards, used, SETTINGS.solved * scale)
    # An input that loses the tie keeps about `solved / tie_weight` of the probability.
    kept = favoured > SETTINGS.tie_weight
    constraints = jnp.where(used[:, None], jnp.column_stack([rows, binding * scaled]), 0)
    tied = (in_turns(jnp.linalg.svdvals)(constraints) > SETTINGS.solved).sum() < used.sum()
    p_x, used = jnp.where(tied, favoured, p_x), jnp.where(tied, kept, used)
    return _polished(letters, jnp.where(used, p_x, 0), multiplier, binding, scale)


def _polished(
    letters: Letters, p_x: Array, multiplier: Array, binding: Array, scale: Array
) -> OptimalInput:
    """Newton's method on the optimality conditions. Its last step carries the derivative."""
    used = p_x > 0
    rows = letters.rows
    given = jnp.zeros(len(rows)) if letters.overspent is None else letters.overspent
    overspent, unit = in_units_of_the_used(given, used)

    def advantages(point: Array, rows: Array, overspent: Array) -> Array:
        outputs = point[:-2] @ rows
        # An idle input may have an output of its own, which the optimum gives a trace of mass.
        divergences, _ = moments(rows, jnp.where(outputs == 0, SETTINGS.solved, outputs))
        return divergences / scale - point[-2] * overspent - point[-1]

    def conditions(point: Array, rows: Array, overspent: Array) -> Array:
        balance = jnp.where(used, advantages(point, rows, overspent), point[:-2])
        spending = jnp.where(binding, point[:-2] @ overspent, point[-2])
        return jnp.concatenate([balance, jnp.stack([spending, point[:-2].sum() - 1])])

    fixed = jax.lax.stop_gradient((rows, overspent))

    def step(point: Array, _: None) -> tuple[Array, Array]:
        inverse = in_turns(jnp.linalg.pinv)(jax.jacfwd(conditions)(point, *fixed))
        return mask * (point - inverse @ conditions(point, *fixed)), inverse

    mask = jnp.append(used, jnp.ones(2, bool))
    start = jnp.append(p_x, jnp.stack([multiplier * unit / scale, 0]))
    point, inverses = jax.lax.scan(step, start, length=SETTINGS.newton_steps)
    point = jnp.where(jnp.isfinite(point).all(), point, start)
    moved = mask * (point - inverses[-1] @ conditions(point, rows, overspent))
    p_x = jnp.maximum(point[:-2], 0)
    faults = [
        jnp.abs(jax.lax.stop_gradient(moved) - point)[:-2].sum(),
        -point[:-2].min(),
        point[:-2] @ fixed[1],
        advantages(point, fixed[0], jax.lax.stop_gradient(given) / unit).max(),
    ]
    return OptimalInput(
        p_x=with_gradient_of(p_x / p_x.sum(), moved[:-2]),
        multiplier=jnp.maximum(point[-2], 0) * scale / unit,
        fault=jnp.maximum(jnp.stack(faults).max(), 0) * jnp.minimum(scale, 1),
    )
