"""The best Markov source of any channel, found by simulation."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ehjax.channels._batching import Channel, check_channel, each_q, kernel_shape
from ehjax.channels._source import Source, SourceClass
from ehjax.channels._strategies import eager_weights
from ehjax.core._checks import tolerance, whole_number
from ehjax.core._derivatives import refuse_derivative
from ehjax.core._entropy import LN2
from ehjax.core._optimize import MAX_STEPS, ascend, has_levelled_off
from ehjax.core._precision import prefer_float64
from ehjax.core._result import Result
from ehjax.simulation._hidden_chain import MAX_MIXING_STEPS, build_model, measure_mixing
from ehjax.simulation._information_rate import DEFAULT_SAMPLES, simulate, student_quantile
from ehjax.simulation._models import refuse_if_start_matters
from ehjax.simulation._rate_gradient import rate_gradient
from ehjax.simulation._sampling import BLOCK, seeds
from ehjax.simulation._sizes import (
    ENOUGH_STEPS,
    PATIENCE,
    AtMost,
    SearchSizes,
    estimate_sizes,
    plan_chains,
    search_sizes,
)

USUAL_SAMPLES, USUAL_STEPS = AtMost(DEFAULT_SAMPLES), AtMost(160)
# To meet `tol`, the final estimate takes up to this many times `samples`.
MOST_EXTRA_SAMPLES = 64

_LEARNING_RATE = 0.3
_WINDOW_REMAINDER = 0.05
_LEVELLED_OFF = 2e-3


@prefer_float64
def simulated_markov_rate(
    channel: Channel,
    sought: SourceClass,
    *,
    key: PRNGKeyArray,
    tol: float | None = None,
    samples: int = USUAL_SAMPLES,
    steps: int = USUAL_STEPS,
    optimizer: optax.GradientTransformation | None = None,
) -> Result:
    """Climb the simulated rate of a Markov source, then estimate it again on fresh samples.

    Args:
        channel: Any channel. A batch of channels is simulated from the same key.
        sought: The order of the source, or its number of hidden memories.
        key: A JAX random key, which fixes the result.
        tol: The width in bits that the 99.9% interval should have, at most.
        samples: The channel uses of the final estimate. The search's effort grows in proportion.
        steps: The steps of the search.
        optimizer: Any optax optimiser; by default Adam with a falling learning rate.

    Returns:
        The rate of the source found, which is `params["source"]`. It is achievable, and a local
        maximum up to noise. `converged` is false if the search was still climbing, or `tol` was
        missed.
    """
    channel = check_channel(channel)
    shape = kernel_shape(channel)
    table = sought.shape(shape[1])
    chains, blocks, patience = estimate_sizes(table, shape, samples)
    budgeted = isinstance(samples, AtMost) and isinstance(steps, AtMost) and optimizer is None
    samples, steps = int(samples), whole_number(steps, "steps", 1, MAX_STEPS)
    sizes = search_sizes(table, shape, samples, steps, budgeted=budgeted)
    tol = None if tol is None else tolerance(tol)
    search_seed, pilot_seed, final_seed = seeds(key, 3)

    fixed = jax.lax.stop_gradient(channel)
    # The blocks are traced, so that another number of samples compiles nothing.
    source, levelled = _search(
        fixed,
        sought,
        search_seed,
        jnp.asarray(sizes.blocks),
        sizes._replace(blocks=0),
        optimizer,
    )
    levelled &= sizes.steps >= min(steps, ENOUGH_STEPS)
    if tol is not None:
        patience = PATIENCE  # a width that was asked for comes before the budget
        pilot = simulate(fixed, source, pilot_seed, chains, blocks, patience)
        # Half as much again, since the pilot's own width is only an estimate.
        extra = 1.5 * (2 * student_quantile(chains - 1) * pilot.stderr / tol) ** 2
        most = MOST_EXTRA_SAMPLES * math.ceil(samples / (chains * BLOCK))
        blocks = jnp.ceil(jnp.clip(blocks * jnp.nan_to_num(extra), blocks, most)).astype(int)
    final = simulate(channel, source, final_seed, chains, blocks, patience)
    refuse_if_start_matters(final.value, source)
    narrow = True if tol is None else final.upper - final.lower <= tol
    return Result(
        value=final.value,
        lower=final.lower,
        upper=final.upper,
        stderr=final.stderr,
        converged=final.converged & levelled & narrow,
        params=refuse_derivative({"source": source}, channel),
    )


def check_simulation(key: PRNGKeyArray, samples: int, steps: int) -> None:
    """Refuse bad settings also where a simulation turns out not to be needed."""
    plan_chains(1, samples)
    whole_number(steps, "steps", 1, MAX_STEPS)
    seeds(key, 1)


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _search(
    channel: Channel,
    sought: SourceClass,
    seed: Array,
    blocks: Array,
    sizes: SearchSizes,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Source, Bool[Array, "*q"]]:
    if optimizer is None:
        schedule = optax.cosine_decay_schedule(
            _LEARNING_RATE / (sought.order + 1) ** 0.5, sizes.steps
        )
        optimizer = optax.adam(schedule, b1=0.7, b2=0.95)

    def at(single: Channel) -> tuple[Source, Array]:
        kernel = single._driven_kernel
        inputs = kernel.shape[1]
        start = [jnp.log(_first_guess(single))[None]]
        if sought.memories:
            start = [sought.first_logits(start[0])]
        start += [jnp.zeros((inputs**depth, inputs)) for depth in range(1, sought.order + 1)]
        objective = functools.partial(_rough_rate, kernel, seed, blocks, sizes)
        run = ascend(objective, start, optimizer, sizes.steps, -1.0)
        return sought.source(_probs(run.params)), has_levelled_off(run, _LEVELLED_OFF)

    return each_q(at, channel)


def _first_guess(channel: Channel) -> Float[Array, " u"]:
    """Spend energy about as fast as it comes."""
    _, inputs, _, _ = kernel_shape(channel)
    energy, strategies = channel._mean_energy, channel._driven_strategies
    if energy is None or strategies is None:
        return jnp.ones(inputs)
    # A source that hardly ever sends mixes slowly, so rarer pulses are left to the search.
    symbols = channel._symbol_shape[1]
    sending = jnp.clip(jnp.where(energy == 0, 1, energy), 0.01, 1 - 1 / symbols)
    return eager_weights(strategies, symbols, sending)


def _probs(logits: list[Float[Array, "_ u"]]) -> Float[Array, "h u"]:
    """Add up one table of logits for each order, over the newest symbols of the history.

    The lower orders, which every sample informs, then settle first, as if they had been solved
    beforehand and used as the start.
    """
    histories = len(logits[-1])
    tables = (jnp.tile(table, (histories // len(table), 1)) for table in logits)
    return jax.nn.softmax(sum(tables, jnp.zeros_like(logits[-1])))


def _rough_rate(
    kernel: Array, seed: Array, blocks: Array, sizes: SearchSizes, logits: Any, step: Array
) -> Float[Array, ""]:
    """A noisy rate in bits, with a noisy gradient in the logits."""
    probs = _probs(logits)
    fixed = jax.lax.stop_gradient(probs)
    mixing = measure_mixing(build_model(fixed, kernel), sizes.most_mixing_steps)
    window = jnp.clip(mixing.steps_until(_WINDOW_REMAINDER), BLOCK, sizes.longest_window)
    if sizes.most_mixing_steps < MAX_MIXING_STEPS:
        # A rough stationary distribution can steer. The last estimate finds the true one, or
        # refuses.
        cut_short = mixing.steps == sizes.most_mixing_steps
        mixing = mixing._replace(forgets=mixing.forgets | cut_short)
        window = jnp.where(cut_short, sizes.longest_window, window)
    gradient = rate_gradient(
        fixed,
        kernel,
        mixing,
        seed + step.astype(seed.dtype),
        chains=sizes.chains,
        blocks=jnp.maximum(blocks, window // BLOCK),
        window=window,
    )
    return (gradient.rough_rate + jnp.vdot(gradient.probs, probs - fixed)) / LN2
