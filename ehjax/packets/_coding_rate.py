"""The best rate of a code of given length and error probability."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from ehjax.channels._batching import Channel, check_channel, each_q, grid_shape
from ehjax.channels._finite_state import checked_start, first_states
from ehjax.channels._source import MarkovSource, probs_per_q
from ehjax.channels.noise._real_output import on_either_side
from ehjax.core._checks import check_key, float_array, known_value, whole_number, within_limit
from ehjax.core._derivatives import refuse_derivative, with_slope_of
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._precision import require_float64
from ehjax.core._result import Result, bracket
from ehjax.finite_state.memoryless._judge import Budget, MemorylessTables, judge_memoryless
from ehjax.methods._memoryless import is_memoryless
from ehjax.packets._best_law import BestLaw, Letters, best_laws, checked_shape, letters_of, moments
from ehjax.packets._default_source import default_source
from ehjax.packets._densities import FEWEST_PACKETS, sample_densities, whole_batches
from ehjax.packets._meta_converse import log_most_words
from ehjax.packets._sampled_bound import SURPRISE, sampled_bound
from ehjax.packets._state_converse import fano, state_converses
from ehjax.packets._sums import Scalar
from ehjax.packets._union_bound import log_rivals
from ehjax.simulation._hidden_chain import build_model
from ehjax.simulation._models import check_model
from ehjax.simulation._sampling import seeds

MAX_BLOCKLENGTH = 2**14
LEAST_ERROR = 1e-30
MAX_PACKETS, MAX_SAMPLED_SLOTS = 2**24, 2**34
# Without a cache of sums, each of a memoryless channel's bounds visits these many entries.
MAX_MATRIX_ENTRIES, MAX_INPUTS_TIMES_SLOTS = 2**14, 2**18

# By default enough packets are drawn to see about this many fail, if that takes at most these
# many slots. With a traced error probability the number of packets is fixed.
_FAILURES, _DEFAULT_SLOTS, _TRACED_PACKETS = 200, 2**27, 2**16
# For two points and a real output. They widen a bracket by about 2 / bins² bits.
_BINS, _BINS_WITH_A_STATE = 64, 16
_WHOLE = 1e-9  # covers the rounding of log M, before M is cut to a whole number


@require_float64
def coding_rate(
    channel: Channel,
    blocklength: int,
    error: Float[ArrayLike, ""],
    source: MarkovSource | None = None,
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
    Both ends carry the slope of the lower one, with any default source held fixed.

    Args:
        channel: Any channel.
        blocklength: The number of slots n, up to 16,384.
        error: The most that the mean error probability may be, strictly between 0 and 1.
        source: The law from which codewords are drawn; it changes only the lower end. By default
            the law that attains a memoryless capacity, or else a source from `markov_rate`.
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
    slots, error = whole_number(blocklength, "blocklength", 1, MAX_BLOCKLENGTH), _checked(error)
    effort = whole_number(effort, "effort", 0, 3)
    first = _first_states(channel, start)
    if packets is not None:
        packets = whole_batches(whole_number(packets, "packets", 1, MAX_PACKETS))
        within_limit((packets, slots), MAX_SAMPLED_SLOTS, "the sample (packets × blocklength)")
    channel, better = _finite_sides(channel)
    if source is not None:
        channel, source, _ = check_model(channel, source)
    fixed_error = jax.lax.stop_gradient(error)
    if is_memoryless(channel):
        inputs, outputs = checked_shape(better)
        within_limit((inputs, outputs), MAX_MATRIX_ENTRIES, "the matrix")
        within_limit((inputs, slots), MAX_INPUTS_TIMES_SLOTS, "inputs × blocklength")
        most_variance = fixed_error > 0.5  # above an error of ½, variance helps
        better = jax.lax.stop_gradient(better)
        bounds = _memoryless_bounds(better, best_laws(better, most_variance), fixed_error, slots)
        if source is None or source.order == 0:
            if source is None:
                law = best_laws(channel, most_variance).law
            else:
                law = probs_per_q(source, grid_shape(channel))[..., 0, :]
            rivals, params = _computed(channel, law, error, slots)
            return _bracket(rivals, params, bounds, slots)
    else:
        if source is None:
            channel, source, _ = check_model(channel, default_source(channel, key))
        bounds = state_converses(better, first, slots, fixed_error, effort)
    return _sampled_bracket(channel, source, first, error, slots, key, packets, bounds)


def _finite_sides(channel: Channel) -> tuple[Channel, Channel]:
    """For a real output, a quantiser and a better channel, which bound each code's error."""
    if channel._gaussian is None:
        return channel, channel
    bins = _BINS if is_memoryless(channel) else _BINS_WITH_A_STATE
    outputs = min(4 * bins, MAX_MATRIX_ENTRIES // channel._gaussian._symbols)
    return on_either_side(channel, bins, outputs=outputs)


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
    reached = with_slope_of(_whole(jnp.logaddexp(rivals - _WHOLE, 0)), jnp.logaddexp(rivals, 0))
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


@functools.partial(jax.jit, static_argnums=3)
def _memoryless_bounds(
    channel: Channel, best: BestLaw, error: Scalar, slots: int
) -> dict[str, Array]:
    def bounds(single: Channel, *parts: Array) -> dict[str, Array]:
        letters, best = letters_of(single), BestLaw(*parts)
        rows, overspent = letters
        budget = None if overspent is None else Budget(overspent, jnp.zeros(()))
        tables = MemorylessTables(best.law, best.law @ rows, best.multiplier)
        return {
            "meta_converse": log_most_words(letters, best, slots, error),
            "fano": fano(slots * judge_memoryless(rows, budget, tables).upper, error),
            "trivial": slots * math.log(min(rows.shape)) - jnp.log1p(-error),
        }

    return each_q(bounds, channel, *best)


@functools.partial(jax.jit, static_argnums=3)
def _computed(
    channel: Channel, law: Array, error: Scalar, slots: int
) -> tuple[Array, dict[str, Any]]:
    def solve(single: Channel, law: Array) -> tuple[Array, dict[str, Any]]:
        letters = letters_of(single)
        params = {"normal": _memoryless_normal(letters, law, error, slots), "p_x": law}
        return log_rivals(letters, law, slots, error), params

    return each_q(solve, channel, law)


def _memoryless_normal(letters: Letters, law: Array, error: Scalar, slots: int) -> Scalar:
    rows, overspent = letters
    means, variances = moments(rows, law @ rows)
    variance = law @ (variances + ((means - law @ means) ** 2 if overspent is None else 0))
    # The term ½ log n is there unless each output is equally likely from all inputs that cause it.
    causes = (rows > 0) & (law > 0)[:, None]
    highest, lowest = rows.max(0, where=causes, initial=0), rows.min(0, where=causes, initial=1)
    third = (highest > lowest * (1 + _WHOLE)).any() * math.log(slots) / 2
    return _normal(slots * law @ means + third, slots * variance, error, slots)


def _normal(mean: Scalar, variance: Scalar, error: Scalar, slots: int) -> Scalar:
    spread = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return (mean + spread * ndtri(error)) / (slots * LN2)


def _sampled_bracket(
    channel: Channel,
    source: MarkovSource,
    first: tuple[int, ...],
    error: Scalar,
    slots: int,
    key: PRNGKeyArray,
    packets: int | None,
    bounds: dict[str, Array],
) -> Result:
    # A code that errs this rarely from a random first state errs at most `error` from each.
    share = error / len(first)
    if packets is None:
        packets = _default_packets(known_value(share), slots)
    probs = probs_per_q(source, grid_shape(channel))
    seed = seeds(key, 1)[0]
    rivals, stderr, normal = _sampled(channel, probs, error, seed, first, slots, packets)
    fewest = jnp.ceil(SURPRISE / -jnp.log1p(-jax.lax.stop_gradient(share)))
    counts = {"packets": packets, "fewest_packets": fewest}
    params = {name: jnp.full(rivals.shape, count, float) for name, count in counts.items()}
    result = _bracket(rivals, params | {"normal": normal, "source": source}, bounds, slots)
    return dataclasses.replace(
        result, stderr=stderr / (slots * LN2), converged=result.converged & jnp.isfinite(rivals)
    )


def _default_packets(share: np.ndarray | None, slots: int) -> int:
    most = min(_DEFAULT_SLOTS // slots, MAX_PACKETS)
    if share is None:
        return whole_batches(min(_TRACED_PACKETS, most))
    # Where the most that can be afforded would show nothing, they are not drawn.
    return (
        whole_batches(min(_FAILURES / float(share), most))
        if most * share > SURPRISE
        else FEWEST_PACKETS
    )


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _sampled(
    channel: Channel,
    probs: Array,
    error: Scalar,
    seed: UInt32[Array, "2"],
    first: tuple[int, ...],
    slots: int,
    packets: int,
) -> tuple[Array, Array, Array]:
    def sample(single: Channel, probs: Array) -> tuple[Array, Array, Array]:
        model = build_model(probs, single._driven_kernel)
        start = jnp.zeros(model.shape).at[0, np.array(first)].set(1 / len(first))
        densities = sample_densities(model, start, seed, slots, packets)
        mean = densities.weights @ densities.whole
        variance = densities.weights @ (densities.whole - mean) ** 2
        rivals, stderr = sampled_bound(densities, error / len(first))
        return rivals, stderr, _normal(mean, variance, error, slots)

    return each_q(sample, channel, probs)
