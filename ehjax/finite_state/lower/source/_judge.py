"""Both bounds on the information rate of a source, with no simulation, in nats.

The rate is the entropy rate of the outputs Y less their entropy rate given the inputs U. Let X be
the source's memory together with the channel's state. Conditioning on X some slots back can only
lower an entropy, and predicting by any test distribution can only raise it (Birch, 1962, Annals of
Mathematical Statistics 33(3)). So, with windows that end at slot k, for any Q and r,

    rate ≥ H(Y_k | Y_0 … Y_k−1, X_0) − E[−log Q(Y_k | Y_0 … Y_k−1, U_0 … U_k)],
    rate ≤ E[−log r(Y_k | Y_0 … Y_k−1)] − H(Y_k | Y_0 … Y_k−1, U_0 … U_k, X_0).

In the first, H(Y, S′ | S, U) may replace the second term, and is exact if inputs and outputs fix
the next state. Each bound is the mean of a reward R(X_0) over the Markov chain X.

A real output is resolved finely only in slot k, so that the windows can be long. There the lower
bound takes a quantiser, and the upper a channel of which the real one is a degraded version: that
is data processing on I(U; Y_k | the past). Before slot k, an entropy takes a coarse channel of the
second kind and a test distribution a coarse quantiser, which moves each term the safe way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._source import next_memories
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats, steep_log
from ehjax.finite_state.common._chain_judge import RewardChain, mean_reward, reward_bounds

Kernel = Float[Array, "s u y s"]
Probs = Float[Array, "h w"]  # a source's table of letters, as `channels/_source.py` defines it
PerState = Float[Array, "h s"]


class Windows(NamedTuple):
    """How many slots each term looks at: that of the outputs, and that given the inputs."""

    outputs: int
    noise: int


class Past(NamedTuple):
    """For a real output, the kernels of the slots before the last."""

    better: Kernel
    worse: Kernel


class SourceProof(NamedTuple):
    probs: Probs
    mass: PerState  # a positive distribution of X, best if stationary
    values: PerState


def lower_chain(
    kernel: Kernel, probs: Probs, windows: Windows, past: Past | None = None
) -> RewardChain:
    """The chain whose mean reward is the lower bound."""
    better, worse = past or (kernel, kernel)

    def rewards(mass: PerState) -> PerState:
        inputs = _input_blocks(kernel, probs, windows.noise)
        blocks = block_distributions(kernel, windows.noise, worse)
        noise = inputs @ _last_cross_entropy(blocks, mass.T @ inputs, (0,)).T
        with_states = _input_blocks(kernel, probs, 1) @ entropy_nats(kernel, (2, 3)).T
        noise = jnp.where(jnp.vdot(mass, with_states - noise) < 0, with_states, noise)
        return last_entropy(_output_blocks(kernel, probs, windows.outputs, better)) - noise

    return _chain(kernel, probs)._replace(rewards=rewards)


def upper_chain(
    kernel: Kernel, probs: Probs, windows: Windows, past: Past | None = None
) -> RewardChain:
    """The chain whose mean reward is the upper bound."""
    better, worse = past or (kernel, kernel)

    def rewards(mass: PerState) -> PerState:
        given_inputs = last_entropy(block_distributions(kernel, windows.noise, better))
        noise = _input_blocks(kernel, probs, windows.noise) @ given_inputs.T
        blocks = _output_blocks(kernel, probs, windows.outputs, worse)
        return _last_cross_entropy(blocks, mass, (0, 1)) - noise

    return _chain(kernel, probs)._replace(rewards=rewards)


@jit_brief(2)
def proved_rate(kernel: Kernel, proof: SourceProof, windows: Windows) -> Float[Array, ""]:
    probs, mass = jnp.maximum(proof.probs, 0), jnp.maximum(proof.mass, 0)
    chain = lower_chain(kernel, probs / probs.sum(1, keepdims=True), windows)
    return reward_bounds(chain, mass, proof.values)[0]


@jit_brief(2)
def mean_rate(kernel: Kernel, proof: SourceProof, windows: Windows) -> Float[Array, ""]:
    """A number with the lower bound's gradient in the kernel and in the source."""
    return mean_reward(lower_chain(kernel, proof.probs, windows), proof.mass, proof.values)


def block_distributions(
    kernel: Kernel, slots: int, earlier: Kernel | None = None
) -> Float[Array, "s inputs past y"]:
    """p(the outputs of some slots | the first state, their inputs), oldest slot first."""
    states, inputs, outputs, _ = kernel.shape
    blocks, earlier = kernel.sum(3), kernel if earlier is None else earlier
    for slot in range(2, slots + 1):
        blocks = jnp.einsum("suyt,tab->suayb", earlier, blocks).reshape(states, inputs**slot, -1)
    return blocks.reshape(states, inputs**slots, -1, outputs)


def last_entropy(blocks: Float[Array, "*start past y"]) -> Float[Array, "*start"]:
    """The entropy of the last output given those before it."""
    return entropy_nats(blocks, (-2, -1)) - entropy_nats(blocks.sum(-1))


def _last_cross_entropy(blocks: Array, weights: Array, axes: tuple[int, ...]) -> Array:
    """From each start, for the test distribution that Bayes' rule gives with these weights."""
    mixed = jax.lax.stop_gradient((blocks * weights[..., None, None]).sum(axes))
    test = mixed / jnp.maximum(mixed.sum(-1, keepdims=True), jnp.finfo(float).tiny)
    return -(blocks * steep_log(test)).sum((-2, -1))


def _chain(kernel: Kernel, probs: Probs) -> RewardChain:
    """The moves of X, with no reward yet."""
    (memories, _), (states, inputs, _, _) = probs.shape, kernel.shape
    moves, by_input = kernel.sum(2), probs.reshape(memories, inputs, -1)
    following = next_memories(probs).reshape(by_input.shape)

    def expectation(values: PerState) -> PerState:
        return jnp.einsum("sut,hut->hs", moves, _after_each_input(probs, inputs, values))

    def drift(values: PerState) -> tuple[PerState, PerState]:
        """On a slow chain the values are huge, and only their differences keep their digits."""
        changes = values[following][:, None] - values[..., None, None, None]
        terms = (by_input[:, None, ..., None] * moves[:, :, None] * changes).reshape(
            memories, states, -1
        )
        return terms.sum(2), 4 * terms.shape[2] * jnp.finfo(float).eps * jnp.abs(terms).sum(2)

    return RewardChain(jnp.zeros_like, expectation, drift=drift)


def _after_each_input(
    probs: Probs, inputs: int, table: Float[Array, "h k"]
) -> Float[Array, "h u k"]:
    """Σ p(u, h′ | h) table[h′], over the next memory h′."""
    if probs.shape[1] == inputs:
        return probs[..., None] * table[next_memories(probs)]
    return probs.reshape(len(probs), inputs, -1) @ table


def _input_blocks(kernel: Kernel, probs: Probs, slots: int) -> Float[Array, "h inputs"]:
    blocks = jnp.ones((len(probs), 1))
    for _ in range(slots):
        blocks = _after_each_input(probs, kernel.shape[1], blocks).reshape(len(probs), -1)
    return blocks


def _output_blocks(
    kernel: Kernel, probs: Probs, slots: int, earlier: Kernel
) -> Float[Array, "h s past y"]:
    """The distribution of the outputs of some slots from each start, from the last slot back."""
    memories, (states, inputs, outputs, _) = len(probs), kernel.shape
    if memories == 1 or probs.shape[1] > inputs:
        steps = jnp.einsum("hug,suyt->hsygt", probs.reshape(memories, inputs, -1), earlier)
        steps = steps.reshape(1, -1, memories * states)
    else:
        # Histories that differ only in their oldest input have the same few successors.
        steps = jnp.einsum("hu,suyt->hsyut", probs, earlier)
        steps = steps.reshape(inputs, memories // inputs, -1, inputs * states).swapaxes(0, 1)
        steps = steps.reshape(len(steps), -1, inputs * states)
    groups = len(steps)
    blocks = jnp.einsum("hu,suyt->hsy", _input_blocks(kernel, probs, 1), kernel)
    for _ in range(slots - 1):
        longer = steps @ blocks.reshape(groups, steps.shape[2], -1)
        blocks = longer.reshape(groups, memories // groups, -1).swapaxes(0, 1)
    return blocks.reshape(memories, states, -1, outputs)
