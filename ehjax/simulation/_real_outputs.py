"""Drawing the real or complex output of AWGN, and the density of a sequence of them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Float, Inexact, Int, Shaped, UInt32

from ehjax.channels._channel import Channel
from ehjax.channels._noisy import before_the_noise
from ehjax.channels.noise._gaussian import GaussianNoise
from ehjax.simulation._hidden_chain import Model, push_by_output
from ehjax.simulation._sampling import Stream, draw, uniforms

# An amplitude that cannot occur adds only to the gradient, where its density must not overflow.
_MOST_EXPONENT = 60.0


def with_finite_outputs(channel: Channel) -> Channel:
    """The channel itself, or that before its Gaussian noise if one number is all that it gives."""
    if (noise := channel._gaussian) is None:
        return channel
    extras = {
        "the gain": noise.gain_known and noise._gain_count > 1,
        "a mark of erasure": noise.erasure is not None,
        "side information, the harvest or the battery": channel._seen_count > 1,
    }
    for extra in filter(extras.get, extras):
        raise ValueError(
            f"a sequence of outputs holds one number for each slot, but this receiver gets {extra} "
            "too. Put that into the outputs of a noise matrix made with gaussian_noise(points, "
            "sigma, thresholds=...)"
        )
    return before_the_noise(channel)


def through_noise(
    noise: GaussianNoise, clean: Int[Array, " c"], seed: UInt32[Array, "2"], slot: Int[Array, ""]
) -> Inexact[Array, " c"]:
    amplitudes, mixing = _mixture(noise)
    draws = uniforms(seed, Stream.NOISE, slot, (2 + noise._is_complex, len(clean)))
    normals = ndtri(jnp.maximum(draws[1:], jnp.finfo(draws.dtype).epsneg / 2))
    normal = jax.lax.complex(*normals) if noise._is_complex else normals[0]
    return amplitudes[draw(mixing[clean].T, draws[0])] + noise.sigma * normal


def log_density(
    model: Model,
    first: Float[Array, "h s"],
    noise: GaussianNoise,
    sequences: Shaped[Array, "b n"],
    lengths: Int[Array, " b"] | None,
) -> Float[Array, " b"]:
    """In nats, by the forward recursion. The model's outputs are those before the noise."""
    amplitudes, mixing = _mixture(noise)
    count, longest = sequences.shape
    volume = (noise.sigma * math.sqrt(2 * math.pi)) ** (1 + noise._is_complex)

    def step(beliefs: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        received, counts = slot
        joint = push_by_output(model, beliefs)
        predicted = mixing.T @ joint.sum((1, 2))
        distances = (received - amplitudes[:, None]) / noise.sigma
        exponents = -(distances * distances.conj()).real / 2
        # Scaled by the best amplitude that can occur, so that an outlier does not underflow.
        top = jax.lax.stop_gradient(logsumexp(exponents, 0, where=predicted > 0))
        densities = mixing @ jnp.exp(jnp.minimum(exponents - top, _MOST_EXPONENT))
        after = jnp.einsum("zhsb,zb->hsb", joint, densities)
        total = after.sum((0, 1))
        nats = top + jnp.log(total / volume)
        return jnp.where(counts, after / total, beliefs), jnp.where(counts, nats, 0)

    counted = jnp.arange(longest)[:, None] < (
        jnp.full(count, longest) if lengths is None else lengths
    )
    start = jnp.broadcast_to(first[..., None], (*first.shape, count))
    return jax.lax.scan(step, start, (sequences.T, counted))[1].sum(0)


def _mixture(noise: Any) -> tuple[Inexact[Array, " a"], Float[Array, "z a"]]:
    """Every product of a gain and a point, and its probability after each clean output."""
    before = jnp.eye(len(noise.points)) if noise.before is None else noise.before
    return jnp.ravel(noise._amplitudes()), jnp.kron(noise._gain_probs[None], before)
