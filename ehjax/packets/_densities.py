"""Samples of a packet's information density log p(yⁿ | uⁿ) / p(yⁿ), by the forward recursions."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from ehjax.simulation._forward import Beliefs, Paths, advance, input_laws
from ehjax.simulation._hidden_chain import Model
from ehjax.simulation._sampling import BLOCK, Stream, draw, pick, uniforms

FEWEST_PACKETS = 4096

_MOST_CHAINS, _WORKING_ENTRIES = 1024, 2**20


class Densities(NamedTuple):
    """In nats, after the first half of a packet's blocks of slots and after all of them."""

    halfway: Float[Array, " packet"]
    whole: Float[Array, " packet"]
    # Each is 1 / packets, and has the slope of its packet's probability. So a weighted mean has
    # the slope of the expectation, which differentiating along fixed paths alone would miss.
    weights: Float[Array, " packet"]


def whole_batches(packets: float) -> int:
    """A number of packets, rounded up to one that `sample_densities` can draw."""
    return max(math.ceil(packets / _MOST_CHAINS) * _MOST_CHAINS, FEWEST_PACKETS)


def sample_densities(
    model: Model, start: Float[Array, "h s"], seed: UInt32[Array, "2"], slots: int, packets: int
) -> Densities:
    """`start` is the law of the first history and state. The receiver is told neither."""
    entries = max(model.probs.shape) * model.kernel[:, 0, :, 0].size
    chains = min(2 ** int(math.log2(max(_WORKING_ENTRIES / entries, 1))), _MOST_CHAINS)
    blocks = math.ceil(slots / BLOCK)
    start = jax.lax.stop_gradient(start)

    def step(carry: tuple[Paths, Array], slot: tuple[Array, Array]) -> tuple[tuple, None]:
        (paths, products), (noise, counts) = carry, slot
        after, (sent, received, given_outputs, given_inputs) = advance(model, paths, noise)
        likelihood = pick(given_inputs, received)
        chosen = pick(input_laws(model, paths.history), sent)
        factors = jnp.stack([likelihood / pick(given_outputs, received), likelihood * chosen])
        return (after, products * jnp.where(counts, factors, 1)), None

    @jax.checkpoint
    def run_batch(batch: Array) -> tuple[Array, Array, Array]:
        @jax.checkpoint
        def run_block(paths: Paths, block: Array) -> tuple[Paths, Array]:
            noise = uniforms(seed, Stream.VALUE, batch * blocks + block, (BLOCK, 2, chains))
            counts = block * BLOCK + jnp.arange(BLOCK) < slots
            (paths, products), _ = jax.lax.scan(
                step, (paths, jnp.ones((2, chains))), (noise, counts)
            )
            return paths, jnp.log(products)

        history = draw(start.sum(1)[:, None], uniforms(seed, Stream.START, batch, (chains,)))
        states = start[history].T
        untold = jnp.broadcast_to(start[..., None], (*start.shape, chains))
        paths = Paths(history, Beliefs(untold, states / states.sum(0)))
        logs = jax.lax.scan(run_block, paths, jnp.arange(blocks))[1]
        return logs[: blocks // 2, 0].sum(0), *logs.sum(0)

    sums = jax.lax.map(run_batch, jnp.arange(packets // chains))
    halfway, whole, log_chance = (part.ravel() for part in sums)
    weights = jnp.exp(log_chance - jax.lax.stop_gradient(log_chance))
    return Densities(halfway, whole, weights / weights.sum())
