"""The dispersion V: how fast the variance of a packet's information density grows with its length.

    log M  ≈  n I − √(nV) Q⁻¹(ε)

is the normal approximation at finite blocklength (Polyanskiy, Poor and Verdú, 2010), where I is the
information rate and Q the Gaussian tail function.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from ehjax.channels._batching import Channel, check_channel, each_q, grid_shape, kernel_shape
from ehjax.channels._source import MarkovSource, Source, probs_per_q
from ehjax.channels._unit_battery import power_of_two
from ehjax.core._checks import check_key, known_value, whole_number
from ehjax.core._derivatives import refuse_derivative, with_gradient_of
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._precision import require_float64
from ehjax.core._result import Result, bracket
from ehjax.methods._markov import markov_rate
from ehjax.methods._memoryless import is_memoryless
from ehjax.packets._optimal_input import (
    OptimalInput,
    checked_shape,
    letters_of,
    moments,
    optimal_inputs,
)
from ehjax.packets._random_coding import sample_packets, whole_batches
from ehjax.simulation._forward import burn_in, start_paths
from ehjax.simulation._hidden_chain import build_model, measure_mixing, stationary
from ehjax.simulation._information_rate import student_quantile
from ehjax.simulation._models import check_model, refuse_if_start_matters
from ehjax.simulation._sampling import BLOCK, Stream, seeds, uniforms

DEFAULT_SAMPLES, MAX_SAMPLES = 2**23, 2**29
TRACED_HORIZON, MAX_HORIZON = 128, 4096


class DispersionSettings(NamedTuple):
    remainder: float = 1e-3  # of the first state that the horizon leaves; the error includes it
    probing_chains: int = 256  # on which the memory is measured
    histories: int = 4  # of the default source; more slow every sample, and add little rate


SETTINGS = DispersionSettings()


@require_float64
def dispersion(
    channel: Channel,
    source: Source | None = None,
    key: PRNGKeyArray | None = None,
    *,
    samples: int = DEFAULT_SAMPLES,
    horizon: int | None = None,
) -> Result:
    """The variance of the information density per slot, in bits² per channel use.

    With the dispersion V, a code of n slots and error probability ε falls about √(V/n) Q⁻¹(ε)
    short of the information rate. On a memoryless channel with independent inputs it is exact.
    Elsewhere it is simulated, and its derivative is an estimate too.

    Args:
        channel: Any channel.
        source: The input distribution. On a memoryless channel the default is the one of least
            variance among those that attain the capacity, with every codeword within the budget.
            On any other it is a source of low order from `markov_rate`; the result is then that
            source's dispersion, not the channel's, and has no derivative.
        key: If simulated, the random key; by default `jax.random.key(0)`.
        samples: If simulated, how many channel uses to draw, at least.
        horizon: If simulated, the slots within which the channel and the source forget their past.
            By default it is measured; under `jit` or `vmap` it is 128.

    Returns:
        If exact, `params["p_x"]` is the input distribution. If simulated, the result has a standard
        error and a 99.9% interval, and `params` holds the `source` and the `memory` measured, in
        slots. `converged` is false if that memory is longer than the horizon.

    Raises:
        ValueError: If the source or the channel is reducible. Under `jit` or `vmap` the result is
            then NaN and not converged.
    """
    channel, key = check_channel(channel), jax.random.key(0) if key is None else key
    check_key(key)
    samples = whole_number(samples, "samples", 1, MAX_SAMPLES)
    if horizon is not None:
        horizon = BLOCK * math.ceil(whole_number(horizon, "horizon", 1, MAX_HORIZON) / BLOCK)
    if source is None and is_memoryless(channel):
        checked_shape(channel)
        return _at_capacity(channel, optimal_inputs(channel, np.False_))
    chosen = default_source(channel, key) if source is None else source
    channel, chosen, _ = check_model(channel, chosen)
    probs = probs_per_q(chosen, grid_shape(channel))
    if is_memoryless(channel) and probs.shape[-2] == 1:
        return _of_independent_inputs(channel, probs)

    probing_seed, seed = seeds(key, 2)
    memory = _memory(*jax.lax.stop_gradient((channel, probs)), probing_seed)
    refuse_if_start_matters(memory, chosen)
    if horizon is None:
        known = known_value(memory)
        longest = TRACED_HORIZON if known is None else known.max(initial=0)
        horizon = power_of_two(longest, BLOCK, MAX_HORIZON)
    result = _simulated(channel, probs, seed, memory, horizon, whole_batches(samples / 2 / horizon))
    result = dataclasses.replace(result, params={"source": chosen, "memory": memory})
    if source is not None:
        return result
    reason = "the dispersion moves with the default source too, so pass a source of your own"
    return refuse_derivative(result, channel, reason)


def default_source(channel: Channel, key: PRNGKeyArray) -> MarkovSource:
    """The best source of a low order for each point of the grid, without a derivative."""
    inputs = kernel_shape(channel)[1]
    order = max(order for order in range(3) if inputs**order <= SETTINGS.histories)
    found = markov_rate(jax.lax.stop_gradient(channel), order, key=jax.random.fold_in(key, 1))
    return jax.lax.stop_gradient(found.params["source"])


@jax.jit
def _at_capacity(channel: Channel, best: OptimalInput) -> Result:
    def solve(single: Channel, p_x: Array, fault: Array) -> Result:
        rows = letters_of(single).rows
        variances = moments(rows, p_x @ rows)[1]
        largest = jax.lax.stop_gradient(variances).max(where=p_x > 0, initial=0)
        return _exact(p_x @ variances, fault * (1 + largest), p_x)

    return each_q(solve, channel, best.p_x, best.fault)


@jax.jit
def _of_independent_inputs(channel: Channel, probs: Float[Array, "*q 1 x"]) -> Result:
    def solve(single: Channel, probs: Array) -> Result:
        rows, p_x = letters_of(single).rows, probs[0]
        means, variances = moments(rows, p_x @ rows)
        return _exact(p_x @ (variances + (means - p_x @ means) ** 2), jnp.zeros(()), p_x)

    return each_q(solve, channel, probs)


def _exact(variance: Array, error: Array, p_x: Array) -> Result:
    lower, upper = (envelope(variance + side, variance) / LN2**2 for side in (-error, error))
    params = {"p_x": p_x}
    return bracket(
        lower, upper, quote="upper", tol=1e-9, params=params, magnitude=1.0, ceiling=jnp.inf
    )


@jax.jit
def _memory(channel: Channel, probs: Array, seed: UInt32[Array, "2"]) -> Float[Array, "*q"]:
    """The slots until both the chain and its observers forget their start; NaN if it never does."""

    def measure(single: Channel, probs: Array) -> Array:
        model = build_model(probs, single._driven_kernel)
        mixing = measure_mixing(model)
        start = stationary(model, mixing)
        paths = start_paths(start, uniforms(seed, Stream.START, 0, (SETTINGS.probing_chains,)))
        # The observers' gap is a divergence, so it is about the square of their disagreement.
        gap, most = jnp.asarray(SETTINGS.remainder**2), jnp.asarray(2 * MAX_HORIZON)
        steps = burn_in(model, start, paths, seed, gap, most).steps
        steps = jnp.maximum(steps, mixing.steps_until(SETTINGS.remainder))
        return jnp.where(mixing.forgets, steps, jnp.nan)

    return each_q(measure, channel, probs)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _simulated(
    channel: Channel, probs: Array, seed: Array, memory: Int[Array, "*q"], horizon: int, count: int
) -> Result:
    """The variance is nV plus a constant, which cancels between one horizon and two."""

    def estimate(single: Channel, probs: Array, memory: Array) -> Result:
        model = build_model(probs, single._driven_kernel)
        fixed = jax.lax.stop_gradient(model)
        start = stationary(fixed, measure_mixing(fixed))
        drawn = sample_packets(model, start, seed, 2 * horizon, count)
        halfway, whole, weights = (part.ravel() for part in drawn[:3])
        terms = (whole - weights @ whole) ** 2 - (halfway - weights @ halfway) ** 2
        terms /= horizon * LN2**2
        moving = weights @ terms * count / (count - 1)
        value, terms = jax.lax.stop_gradient((moving, terms))
        # An event too rare to have been seen has a density of about log(slots).
        slots = count * horizon
        unseen = math.log2(slots) ** 2 / slots
        stderr = jnp.sqrt(terms.var() / count + (SETTINGS.remainder * value) ** 2 + unseen**2)
        margin = student_quantile(count - 1) * stderr
        lower, value, upper = (
            with_gradient_of(jnp.maximum(end, 0), envelope(value, moving))
            for end in (value - margin, value, value + margin)
        )
        return Result(value, lower, upper, stderr, (memory <= horizon) & (upper > 0), None)

    return each_q(estimate, channel, probs, memory)
