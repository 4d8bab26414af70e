"""The best rate of a code at a finite blocklength and a given error probability."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from ehjax.channels._batching import Channel, check_channel, each_q, grid_shape
from ehjax.channels._finite_state import checked_start, first_states
from ehjax.channels._source import Source, is_hidden, probs_per_q
from ehjax.channels.noise._real_output import on_either_side
from ehjax.core._checks import check_key, float_array, known_value, whole_number, within_limit
from ehjax.core._derivatives import refuse_derivative, with_gradient_of
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._precision import require_float64
from ehjax.core._result import Result, bracket
from ehjax.methods._memoryless import is_memoryless
from ehjax.packets import _random_coding as sampling
from ehjax.packets._dispersion import default_source
from ehjax.packets._meta_converse import (
    MAX_INPUTS_TIMES_SLOTS,
    MAX_MATRIX_ENTRIES,
    memoryless_converses,
)
from ehjax.packets._optimal_input import checked_shape, letters_of, moments, optimal_inputs
from ehjax.packets._state_converse import state_converses
from ehjax.packets._sums import Scalar, room_for
from ehjax.packets._union_bound import log_rivals
from ehjax.simulation._hidden_chain import build_model
from ehjax.simulation._models import check_model
from ehjax.simulation._sampling import seeds

MAX_BLOCKLENGTH, MAX_LENGTHS = 2**14, 1024
LEAST_ERROR = 1e-30
MAX_PACKETS, MAX_SAMPLED_SLOTS = 2**24, 2**34

_WHOLE = 1e-9  # covers the rounding of log M, before M is cut to a whole number


@require_float64
def coding_rate(
    channel: Channel,
    blocklength: int | Sequence[int],
    error: Float[ArrayLike, ""],
    source: Source | None = None,
    key: PRNGKeyArray | None = None,
    *,
    start: int | None = None,
    packets: int | None = None,
    effort: int = 0,
) -> Result:
    """A bracket on log₂ M / n for the largest code of n slots and this mean error probability.

    There is no feedback, and with a budget every codeword must meet it. On a memoryless channel
    both ends are computed. On any other the lower end is sampled, and holds with a confidence of
    99.95%; one code then works from every first state, unless the channel or `start` names one.
    Both ends carry the gradient of the lower one, with any default source held fixed.

    Args:
        channel: Any channel.
        blocklength: The number of slots n, up to 16,384. A list of them adds a last axis to the
            result, and shares the searches for a source and a converse.
        error: The most that the mean error probability may be, strictly between 0 and 1.
        source: The distribution of the codewords; it changes only the lower end. By default the
            one that attains a memoryless capacity, or else a source from `markov_rate`.
        key: If sampled, the random key; by default `jax.random.key(0)`.
        start: The first state, which both sides know; 0 is an empty battery.
        packets: If sampled, how many packets to draw, at least. By default enough for about 200 to
            fail, within 2²⁷ slots in all; with a traced `error`, 65,536.
        effort: On a channel with a state, what the converse spends, as in `capacity`.

    Returns:
        The `value` is the lower end. `params["normal"]` is the normal approximation, which is no
        bound, and `params["bounds"]` holds the candidates for the upper end. If sampled, `params`
        also holds the `source`, the `packets` drawn and the `fewest_packets` that can show so
        small an error. With fewer, the lower end is 0 and `converged` is false.
    """
    channel, key = check_channel(channel), jax.random.key(0) if key is None else key
    check_key(key)
    listed = isinstance(blocklength, list | tuple | range) or np.ndim(blocklength) == 1
    given: Any = blocklength if listed else [blocklength]
    whole_number(len(given), "the number of blocklengths", 1, MAX_LENGTHS)
    lengths = [whole_number(slots, "blocklength", 1, MAX_BLOCKLENGTH) for slots in given]
    error, effort = _checked(error), whole_number(effort, "effort", 0, 3)
    first = _first_states(channel, start)
    if packets is not None:
        packets = sampling.whole_batches(whole_number(packets, "packets", 1, MAX_PACKETS))
        within_limit(
            (packets, max(lengths)), MAX_SAMPLED_SLOTS, "the sample (packets × blocklength)"
        )
    channel, better = _finite_sides(channel)
    if source is not None:
        channel, source, _ = check_model(channel, source)
    grid, fixed_error = grid_shape(channel), jax.lax.stop_gradient(error)
    most_variance = fixed_error > 0.5  # above an error of ½, variance helps
    if is_memoryless(channel):
        inputs, outputs = checked_shape(better)
        within_limit((inputs, outputs), MAX_MATRIX_ENTRIES, "the matrix")
        within_limit((inputs, max(lengths)), MAX_INPUTS_TIMES_SLOTS, "inputs × blocklength")
        better = jax.lax.stop_gradient(better)
        best = optimal_inputs(better, most_variance)
        bounds = [memoryless_converses(better, best, fixed_error, n, room_for(n)) for n in lengths]
    else:
        if source is None:
            channel, source, _ = check_model(channel, default_source(channel, key))
        bounds = state_converses(better, first, lengths, fixed_error, effort)

    if source is None:
        probs = optimal_inputs(channel, most_variance).p_x[..., None, :]
    else:
        probs = probs_per_q(source, grid)
    is_computed = is_memoryless(channel) and probs.shape[-2] == 1

    def at(slots: int, bounds: dict[str, Array]) -> Result:
        if is_computed:
            rivals, params = _computed(channel, probs[..., 0, :], error, slots, room_for(slots))
            return _bracket(rivals, params, bounds, slots)
        return _sampled_bracket(channel, probs, first, error, slots, key, packets, bounds)

    result, *others = (at(*one) for one in zip(lengths, bounds, strict=True))
    if listed:
        result = jax.tree.map(lambda *parts: jnp.stack(parts, len(grid)), result, *others)
    if is_computed or source is None:
        return result
    if listed:  # so that indexing the result indexes the source too
        own = source.probs.shape[-2 - is_hidden(source) :]
        tables = jnp.expand_dims(source.probs, -len(own) - 1)
        source = jax.tree.map(lambda _: jnp.broadcast_to(tables, result.value.shape + own), source)
    return dataclasses.replace(result, params=result.params | {"source": source})


def _finite_sides(channel: Channel) -> tuple[Channel, Channel]:
    """For a real output, a quantiser and a better channel, which bound each code's error."""
    if channel._gaussian is None:
        return channel, channel
    bins = 64 if is_memoryless(channel) else 16  # they widen a bracket by about 2 / bins² bits
    wanted = 4 * bins if channel._gaussian._axes == 1 else bins**2
    return on_either_side(
        channel, bins, outputs=min(wanted, MAX_MATRIX_ENTRIES // channel._gaussian._symbols)
    )


def _first_states(channel: Channel, start: int | None) -> tuple[int, ...]:
    states = 1 if is_memoryless(channel) else len(channel.feasible)
    first = channel._first_states or tuple(range(states))
    chosen = first_states(checked_start(start, states)) or first
    if not set(chosen) <= set(first):
        raise ValueError(f"start must be among the channel's own first states {first}, got {start}")
    return chosen


def _checked(error: Any) -> Scalar:
    array = float_array(error, "error")
    if array.ndim:
        raise ValueError(f"error must be a single number, got shape {array.shape}; use jax.vmap")
    known = known_value(array)
    if known is None:
        return array * jnp.where((array >= LEAST_ERROR) & (array < 1), 1.0, jnp.nan)
    if not LEAST_ERROR <= known < 1:
        raise ValueError(f"error must be at least {LEAST_ERROR:g} and below 1, got {error!r}")
    return array


def _bracket(rivals: Array, params: dict[str, Any], bounds: dict[str, Array], slots: int) -> Result:
    """From log(M − 1) for a code that exists, and bounds on log M, all in nats."""
    reached = with_gradient_of(_whole(jnp.logaddexp(rivals - _WHOLE, 0)), jnp.logaddexp(rivals, 0))
    reached /= slots * LN2
    bounds = {
        name: jnp.broadcast_to(_whole(nats + _WHOLE) / (slots * LN2), reached.shape)
        for name, nats in jax.lax.stop_gradient(bounds).items()
    }
    return bracket(
        envelope(reached, reached),
        envelope(functools.reduce(jnp.minimum, bounds.values()), reached),
        quote="lower",
        tol=math.inf,
        params=params | {"bounds": refuse_derivative(bounds, reached)},
        ceiling=jnp.inf,
    )


def _whole(log_words: Array) -> Array:
    """A code has a whole number of words, and at least one."""
    words = jnp.exp(jnp.minimum(jax.lax.stop_gradient(log_words), 40))
    return jnp.where(log_words < 40, jnp.log(jnp.maximum(jnp.floor(words), 1)), log_words)


@functools.partial(jax.jit, static_argnums=4)
def _computed(
    channel: Channel, p_x: Array, error: Scalar, slots: int, room: int
) -> tuple[Array, dict[str, Any]]:
    def solve(single: Channel, p_x: Array) -> tuple[Array, dict[str, Any]]:
        rows, overspent = letters = letters_of(single)
        means, variances = moments(rows, p_x @ rows)
        variance = p_x @ (variances + ((means - p_x @ means) ** 2 if overspent is None else 0))
        # ½ log n is added unless each output is equally likely from all inputs that cause it.
        causes = (rows > 0) & (p_x > 0)[:, None]
        most, least = rows.max(0, where=causes, initial=0), rows.min(0, where=causes, initial=1)
        third = (most > least * (1 + _WHOLE)).any() * jnp.log(slots) / 2
        normal = _normal(slots * p_x @ means + third, slots * variance, error, slots)
        return log_rivals(letters, p_x, error, slots, room), {"normal": normal, "p_x": p_x}

    return each_q(solve, channel, p_x)


def _normal(mean: Scalar, variance: Scalar, error: Scalar, slots: int) -> Scalar:
    spread = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return (mean + spread * ndtri(error)) / (slots * LN2)


def _sampled_bracket(
    channel: Channel,
    probs: Float[Array, "*q h u"],
    first: tuple[int, ...],
    error: Scalar,
    slots: int,
    key: PRNGKeyArray,
    packets: int | None,
    bounds: dict[str, Array],
) -> Result:
    # A code that errs this rarely from a random first state errs at most `error` from each.
    share = error / len(first)
    packets, failures = sampling.sample_size(packets, known_value(share), slots, MAX_PACKETS)
    rivals, stderr, normal = _sampled(
        channel, probs, error, seeds(key, 2), first, slots, packets, failures
    )
    fewest = jnp.ceil(sampling.SURPRISE / -jnp.log1p(-jax.lax.stop_gradient(share)))
    counts = {"packets": packets, "fewest_packets": fewest}
    params = {name: jnp.full(rivals.shape, count, float) for name, count in counts.items()}
    result = _bracket(rivals, params | {"normal": normal}, bounds, slots)
    return dataclasses.replace(
        result, stderr=stderr / (slots * LN2), converged=result.converged & jnp.isfinite(rivals)
    )


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _sampled(
    channel: Channel,
    probs: Array,
    error: Scalar,
    seeds: UInt32[Array, "2 2"],
    first: tuple[int, ...],
    slots: int,
    packets: int,
    failures: int,
) -> tuple[Array, Array, Array]:
    def sample(single: Channel, probs: Array) -> tuple[Array, Array, Array]:
        model = build_model(probs, single._driven_kernel)
        start = jnp.zeros(model.shape).at[0, np.array(first)].set(1 / len(first))
        drawn, rivals = sampling.sample_code(model, start, seeds, slots, packets, failures)
        mean = (drawn.weights * drawn.whole).sum()
        variance = (drawn.weights * (drawn.whole - mean) ** 2).sum()
        log_m, stderr = sampling.sampled_log_rivals(drawn, rivals, error / len(first))
        return log_m, stderr, _normal(mean, variance, error, slots)

    return each_q(sample, channel, probs)
