"""The simulated information rate of any finite-state channel."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from ehjax.channels._batching import Channel, check_channel, each_q, grid_shape, kernel_shape
from ehjax.channels._source import Source, letter_probs, probs_per_q
from ehjax.channels.noise._real_output import between, on_either_side
from ehjax.core._checks import whole_number
from ehjax.core._derivatives import with_gradient_of
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._precision import prefer_float64
from ehjax.core._result import Result
from ehjax.simulation._controls import controlled_mean, slot_controls
from ehjax.simulation._forward import Paths, advance, burn_in, start_paths
from ehjax.simulation._hidden_chain import Mixing, Model, build_model, mixing_and_stationary
from ehjax.simulation._models import check_model, kernel_for_gradients, refuse_if_start_matters
from ehjax.simulation._rate_gradient import rate_gradient
from ehjax.simulation._sampling import BLOCK, Stream, seeds, uniforms
from ehjax.simulation._sizes import MAX_SAMPLES, estimate_sizes

DEFAULT_SAMPLES = 2**19

_BINS = 64  # for a real output and the default number of samples
# The gradient's pasts and futures are long enough to leave this much of the state unforgotten.
_WINDOW_REMAINDER = 1e-3


@prefer_float64
def information_rate(
    channel: Channel, source: Source, *, key: PRNGKeyArray, samples: int = DEFAULT_SAMPLES
) -> Result:
    """Estimate the information rate lim I(Uⁿ; Yⁿ)/n of a Markov source by simulation.

    Independent chains start from the stationary distribution, and run the forward recursion after a
    burn-in that lasts until the start is forgotten. Memory does not grow with `samples`. The
    derivative of the value is an estimate of the true derivative, in the source and in the channel.

    Args:
        channel: Any channel. A batch of channels is simulated from the same key. With a
            `GaussianNoise`, a quantiser gives the value and the lower end, and a better channel
            the upper end.
        source: The distribution of the channel's inputs: one source, or one for each q as
            `markov_rate` returns them.
        key: A JAX random key, which fixes the result.
        samples: How many channel uses to average over, at least; the burn-in comes on top.

    Returns:
        The rate in bits per use, its standard error and a 99.9% interval. `params` holds the
        `samples` used and the `burn_in` of each chain. `converged` is false if the burn-in was cut
        short, in which case the error includes the bias that may remain.

    Raises:
        ValueError: If the source or the channel is reducible, so that the rate depends on the
            start. Under `jit` or `vmap` the result is then NaN and not converged.
    """
    if (channel := check_channel(channel))._gaussian is not None:
        # The gap between the sides falls like 1 / bins², and stays below the standard error.
        more = whole_number(samples, "samples", 1, MAX_SAMPLES) / DEFAULT_SAMPLES
        sides = on_either_side(channel, _BINS * 2 ** max(round(math.log2(more) / 4), 0))
        return between(*(information_rate(one, source, key=key, samples=samples) for one in sides))
    channel, source, _ = check_model(channel, source)
    sizes = estimate_sizes(letter_probs(source).shape[-2:], kernel_shape(channel), samples)
    result = simulate(channel, source, seeds(key, 1)[0], *sizes)
    refuse_if_start_matters(result.value, source)
    return result


@functools.partial(jax.jit, static_argnames=("chains", "patience"))
def simulate(
    channel: Channel,
    source: Source,
    seed: UInt32[Array, "2"],
    chains: int,
    blocks: Int[ArrayLike, "#*q"],
    patience: int,
) -> Result:
    """`information_rate` without the checks."""
    blocks = jnp.broadcast_to(blocks, grid_shape(channel))

    def at(single: Channel, probs: Array, blocks: Array) -> _Estimate:
        kernels = single._driven_kernel, kernel_for_gradients(single)
        return _estimate(chains, patience, probs, *kernels, seed, blocks)

    estimate = each_q(at, channel, probs_per_q(source, grid_shape(channel)), blocks)
    value, stderr = estimate.rate / LN2, estimate.stderr / LN2
    margin = student_quantile(chains - 1) * stderr
    ceiling = math.log2(min(kernel_shape(channel)[1:3]))
    lower, upper = value - margin, value + margin

    def possible(bits: Array) -> Array:
        return with_gradient_of(jnp.clip(bits, 0, ceiling), bits)

    return Result(
        value=possible(value),
        lower=possible(lower),
        upper=possible(upper),
        stderr=stderr,
        # An interval of impossible rates is a contradiction, which the clip must not hide.
        converged=estimate.settled & jnp.isfinite(upper) & (upper >= 0) & (lower <= ceiling),
        params={"samples": blocks * float(chains * BLOCK), "burn_in": estimate.burn_in},
    )


def student_quantile(freedom: int) -> float:
    """The two-sided 99.9% point of Student's t distribution."""
    return float(scipy.special.stdtrit(freedom, 0.9995))


class _Estimate(NamedTuple):
    """In nats."""

    rate: Float[Array, ""]
    stderr: Float[Array, ""]
    settled: Bool[Array, ""]
    burn_in: Int[Array, ""]
    mixing: Mixing


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@jax.default_matmul_precision("highest")
def _estimate(
    chains: int,
    patience: int,
    probs: Array,
    kernel: Array,
    inner: Array,
    seed: Array,
    blocks: Int[Array, ""],
) -> _Estimate:
    """Only the derivative uses `inner`, the kernel at which it is taken."""
    model = build_model(probs, kernel)
    mixing, distribution = mixing_and_stationary(model)
    samples, eps = blocks * float(chains * BLOCK), jnp.finfo(distribution.dtype).eps

    # Events too rare to have been seen can be worth about 1/samples, and the stationary
    # distribution collects one rounding error for each step of mixing.
    unseen, rounding = 1 / samples, eps * mixing.steps
    allowed_bias = jnp.maximum(unseen / 4, eps)
    most_steps = jnp.maximum(jnp.minimum(blocks, 2**20) * BLOCK, patience)
    paths = start_paths(distribution, uniforms(seed, Stream.START, 0, (chains,)))
    warm = burn_in(model, distribution, paths, seed, allowed_bias, most_steps)
    blocks = jnp.where(mixing.forgets, blocks, 0)
    terms, controls = _chain_means(model, distribution, warm.paths, seed, blocks)
    mean = controlled_mean(terms, controls)
    return _Estimate(
        rate=jnp.where(mixing.forgets, mean.value, jnp.nan),
        stderr=jnp.sqrt(mean.variance + warm.bias**2 + unseen**2 + rounding**2),
        settled=warm.bias <= jnp.maximum(allowed_bias, jnp.sqrt(mean.variance)),
        burn_in=warm.steps,
        mixing=mixing,
    )


@_estimate.defjvp
@jax.default_matmul_precision("highest")
def _estimate_jvp(
    chains: int, patience: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[_Estimate, _Estimate]:
    """Autodiff along fixed paths would give a gradient of mean 0, so it has its own estimate."""
    probs, kernel, inner, seed, blocks = jax.lax.stop_gradient(primals)
    estimate = _estimate(chains, patience, probs, kernel, inner, seed, blocks)
    gradient = rate_gradient(
        probs,
        inner,
        estimate.mixing,
        seed,
        chains=chains,
        blocks=blocks,
        window=jnp.maximum(estimate.burn_in, estimate.mixing.steps_until(_WINDOW_REMAINDER)),
    )

    def linearised(probs: Array, kernel: Array) -> _Estimate:
        probs = probs / probs.sum(1, keepdims=True)
        kernel = kernel / kernel.sum((2, 3), keepdims=True)
        plane = jnp.vdot(gradient.probs, probs) + jnp.vdot(gradient.kernel, kernel)
        return estimate._replace(rate=envelope(estimate.rate, plane))

    return jax.jvp(linearised, primals[:2], tangents[:2])


def _chain_means(
    model: Model,
    distribution: Float[Array, "h s"],
    paths: Paths,
    seed: Array,
    blocks: Int[Array, ""],
) -> tuple[Float[Array, " c"], Float[Array, "control c"]]:
    """Each chain's average information, and its average of each control."""
    chains = paths.history.size

    def measure(paths: Paths, noise: Array) -> tuple[Paths, list[Array]]:
        after, slot = advance(model, paths, noise)
        return after, [slot.information, *slot_controls(model, distribution, paths.beliefs, slot)]

    def step(carry: tuple[Paths, list], noise: Array) -> tuple[tuple[Paths, list], None]:
        paths, terms = measure(carry[0], noise)
        return (paths, jax.tree.map(jnp.add, carry[1], terms)), None

    def run_block(block: Array, carry: tuple[Paths, list]) -> tuple[Paths, list]:
        noise = uniforms(seed, Stream.VALUE, block, (BLOCK, 2, chains))
        (paths, sums), _ = jax.lax.scan(step, (carry[0], zeros), noise)
        # A running mean of blocks, since one long sum stalls in float32.
        return paths, [
            mean + (total / BLOCK - mean) / (block + 1)
            for mean, total in zip(carry[1], sums, strict=True)
        ]

    shapes = jax.eval_shape(measure, paths, jnp.zeros((2, chains)))[1]
    zeros = [jnp.zeros(term.shape) for term in shapes]
    information, *controls = jax.lax.fori_loop(0, blocks, run_block, (paths, zeros))[1]
    return information, jnp.concatenate(controls)
