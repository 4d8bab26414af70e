"""The rate of a Markov source on any small channel, between its floor and its ceiling."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import Channel, each_q, kernel_shape
from ehjax.channels._source import unchecked_source
from ehjax.core._checks import known_value, whole_number, within_limit
from ehjax.core._derivatives import refuse_derivative
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._result import Result, bracket
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES
from ehjax.finite_state.lower.source._judge import Windows, mean_floor
from ehjax.finite_state.lower.source._search import (
    climb_source,
    first_logits,
    floor_and_proof,
    source_ceiling,
)
from ehjax.finite_state.lower.source._sizes import source_sizes
from ehjax.methods._ceiling import trivial_bits

# In bits. A wider bracket says less than a simulation of the default length.
DEFAULT_TOL = 4e-3
_FINE = 3e-4  # what is worth one longer window even without a `tol`

# The sizes of the windows, as `source_sizes` counts them; the first that meets `tol` is used.
_SECONDS = (0.06, 1.0, 8.0)
_CLIMBING_SECONDS, _MOST_STEPS = 0.12, 600
_MOST_STATES = 32
_LONGEST_WINDOW = 64


def suits_windows(channel: Channel, order: int) -> bool:
    """Whether windows can be long enough, for a source of this order, to beat a simulation."""
    shape = kernel_shape(channel)
    if shape[0] > _MOST_STATES or shape[1] ** order * math.prod(shape) > MOST_TABLE_ENTRIES // 16:
        return False
    windows = source_sizes(shape, False, _SECONDS[1], order=order).judging
    return shape[0] + order == 1 or (windows.outputs > order + 2 and windows.noise > 2)


def window_source_rate(
    channel: Channel, probs: Float[Array, "*q h u"], order: int, tol: Any, horizon: int | None
) -> Result:
    """The bracket on a given source's rate. Both ends carry the slope of the floor."""
    shape = _checked_shape(channel, order)

    def bracket_for(seconds: float) -> Result:
        windows = source_sizes(shape, False, seconds, order=order).judging
        if horizon is not None:
            slots = whole_number(horizon, "horizon", 1, _LONGEST_WINDOW) + 1
            table = (shape[1] ** order, shape[0], shape[2] ** slots)
            within_limit(table, MOST_TABLE_ENTRIES, f"the table for a horizon of {horizon}")
            windows = Windows(slots, min(windows.noise, slots))
        return _bracket(channel, probs, DEFAULT_TOL if tol is None else tol, windows)

    result = bracket_for(_SECONDS[0])
    for seconds, aim in zip(_SECONDS[1:], (_FINE, DEFAULT_TOL), strict=True):
        too_wide = known_value(result.upper - result.lower > (aim if tol is None else tol))
        if too_wide is not None and too_wide.any():
            result = bracket_for(seconds)
    return result


def window_markov_rate(channel: Channel, order: int, tol: Any) -> Result:
    """Climb the floor on short windows, and bracket the source found on longer ones."""
    shape = _checked_shape(channel, order)
    seconds = _CLIMBING_SECONDS * shape[1] ** max(order - 3, 0)
    windows = source_sizes(shape, False, min(seconds, _SECONDS[-1]), order=order).climbing
    probs, levelled = _climb(jax.lax.stop_gradient(channel), order, windows)
    result = window_source_rate(channel, probs, order, tol, None)
    return dataclasses.replace(
        result,
        converged=result.converged & levelled,
        params=refuse_derivative(result.params, channel),
    )


def _checked_shape(channel: Channel, order: int) -> tuple[int, ...]:
    shape = kernel_shape(channel)
    name = "the source's histories × the kernel"
    within_limit((shape[1] ** order, *shape), MOST_TABLE_ENTRIES, name, "; use simulation")
    return shape


@functools.partial(jax.jit, static_argnums=(1, 2))
def _climb(
    channel: Channel, order: int, windows: Windows
) -> tuple[Float[Array, "*q h u"], Bool[Array, "*q"]]:
    def climb(single: Channel) -> tuple[Array, Array]:
        first = first_logits(single, single._driven_strategies)
        return climb_source(
            single._driven_kernel, jnp.tile(first, (first.size**order, 1)), windows, _MOST_STEPS
        )

    return each_q(climb, channel)


@functools.partial(jax.jit, static_argnums=3)
def _bracket(channel: Channel, probs: Float[Array, "*q h u"], tol: Any, windows: Windows) -> Result:
    def evaluate(single: Channel, probs: Array) -> Result:
        kernel = jnp.asarray(single._driven_kernel)
        fixed = jax.lax.stop_gradient(kernel)
        floor, proof = floor_and_proof(fixed, jax.lax.stop_gradient(probs), windows)
        moving = mean_floor(kernel, proof._replace(probs=probs), windows)
        return bracket(
            envelope(floor, moving) / LN2,
            envelope(source_ceiling(fixed, proof, windows), moving) / LN2,
            quote="lower",
            tol=tol,
            params={"source": unchecked_source(probs)},
            magnitude=16 * windows.outputs * math.log2(kernel.shape[2] + 1),
            ceiling=trivial_bits(single, min(kernel.shape[1:3])),
        )

    return each_q(evaluate, channel, probs)
