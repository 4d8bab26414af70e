"""Both ends of the information rate of a Markov source, with no simulation, in nats.

The rate is the entropy rate of the outputs Y less their entropy rate given the inputs U. Let X be
the source's history together with the channel's state. Conditioning on X some slots back can only
lower an entropy, and predicting by any test law can only raise it (Birch, 1962, Annals of
Mathematical Statistics 33(3)). So, with windows that end at slot k,

    H(Y_k | Y_0 … Y_k−1, X_0) − E[−log Q(Y_k | Y_0 … Y_k−1, U_0 … U_k)]   is a floor, and
    E[−log r(Y_k | Y_0 … Y_k−1)] − H(Y_k | Y_0 … Y_k−1, U_0 … U_k, X_0)   is a ceiling,

for any Q and r. In the floor, H(Y, S′ | S, U) may replace the second term, and is exact if inputs
and outputs fix the next state. Each end is the mean of a reward R(X_0), so for any v it lies
between the least and the largest entry of R + Pv − v, from every starting state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats, steep_log
from ehjax.core._reductions import strict_max, strict_min

Kernel = Float[Array, "s u y s"]
Probs = Float[Array, "h u"]
PerState = Float[Array, "h s"]


class Windows(NamedTuple):
    """How many slots each term looks at: that of the outputs, and that given the inputs."""

    outputs: int
    noise: int


class SourceProof(NamedTuple):
    probs: Probs
    mass: PerState  # positive, and best if stationary
    values: PerState


def next_histories(probs: Probs) -> Array:
    return jnp.arange(probs.size).reshape(probs.shape) % len(probs)


def output_laws(kernel: Kernel, probs: Probs, slots: int) -> Float[Array, "h s past y"]:
    """The law of the outputs of some slots from each start, built from the last slot back."""
    histories, inputs = probs.shape
    states, _, outputs, _ = kernel.shape
    steps = jnp.einsum("hu,suyt->hsyut", probs, kernel)
    # Histories that differ only in their oldest input have the same successors.
    kept = max(histories // inputs, 1)
    steps = steps.reshape(-1, kept, states * outputs, inputs, states).swapaxes(0, 1)
    steps = steps.sum(3, keepdims=True) if histories == 1 else steps
    steps = steps.reshape(kept, -1, steps.shape[3] * states)
    laws = jnp.ones((histories, states, 1))
    for _ in range(slots):
        longer = steps @ laws.reshape(kept, steps.shape[2], -1)
        laws = longer.reshape(kept, histories // kept, -1).swapaxes(0, 1)
    return laws.reshape(histories, states, -1, outputs)


def input_laws(probs: Probs, slots: int) -> Float[Array, "h inputs"]:
    laws = jnp.ones((len(probs), 1))
    for _ in range(slots):
        laws = (probs[..., None] * laws[next_histories(probs)]).reshape(len(probs), -1)
    return laws


def block_laws(kernel: Kernel, slots: int) -> Float[Array, "s inputs past y"]:
    """p(the outputs of some slots | the first state, their inputs), oldest slot first."""
    states, inputs, outputs, _ = kernel.shape
    laws = jnp.ones((states, 1, 1))
    for slot in range(1, slots + 1):
        laws = jnp.einsum("suyt,tab->suayb", kernel, laws).reshape(states, inputs**slot, -1)
    return laws.reshape(states, inputs**slots, -1, outputs)


def last_entropy(laws: Float[Array, "*start past y"]) -> Float[Array, "*start"]:
    """The entropy of the last output given those before it."""
    return entropy_nats(laws, (-2, -1)) - entropy_nats(laws.sum(-1))


def last_surprise(laws: Array, weights: Array, axes: tuple[int, ...]) -> Array:
    """E[−log test law] from each start, for the test law that Bayes' rule gives with `weights`."""
    mixed = jax.lax.stop_gradient((laws * weights[..., None, None]).sum(axes))
    test_law = mixed / jnp.maximum(mixed.sum(-1, keepdims=True), jnp.finfo(float).tiny)
    return -(laws * steep_log(test_law)).sum((-2, -1))


def floor_rewards(kernel: Kernel, probs: Probs, mass: PerState, windows: Windows) -> PerState:
    """R for the floor. Any positive `mass` is valid, and the stationary one is best."""
    inputs = input_laws(probs, windows.noise)
    by_window = inputs @ last_surprise(block_laws(kernel, windows.noise), mass.T @ inputs, (0,)).T
    with_states = probs @ entropy_nats(kernel, (2, 3)).T
    noise = jnp.where(jnp.vdot(mass, with_states - by_window) < 0, with_states, by_window)
    return last_entropy(output_laws(kernel, probs, windows.outputs)) - noise


def ceiling_rewards(kernel: Kernel, probs: Probs, mass: PerState, windows: Windows) -> PerState:
    noise = input_laws(probs, windows.noise) @ last_entropy(block_laws(kernel, windows.noise)).T
    return last_surprise(output_laws(kernel, probs, windows.outputs), mass, (0, 1)) - noise


def one_slot_on(kernel: Kernel, probs: Probs, values: PerState) -> PerState:
    """Pv."""
    return jnp.einsum("hu,sut,hut->hs", probs, kernel.sum(2), values[next_histories(probs)])


def surplus(kernel: Kernel, probs: Probs, rewards: PerState, values: PerState) -> PerState:
    """R + Pv − v."""
    return rewards + one_slot_on(kernel, probs, values) - values


def extremes(kernel: Kernel, proof: SourceProof, rewards: PerState) -> tuple[Array, Array]:
    """Below and above the mean reward. On a slow chain only differences of v keep their digits."""
    moves = proof.probs[:, None, :, None] * kernel.sum(2)
    changes = moves * (
        proof.values[next_histories(proof.probs)][:, None] - proof.values[..., None, None]
    )
    gains = rewards + changes.sum((2, 3))
    rounding = 4 * moves[0, 0].size * jnp.finfo(float).eps * jnp.abs(changes).sum((2, 3))
    return strict_min(gains - rounding), strict_max(gains + rounding)


@jit_brief(2)
def source_floor(kernel: Kernel, proof: SourceProof, windows: Windows) -> Float[Array, ""]:
    probs, mass = jnp.maximum(proof.probs, 0), jnp.maximum(proof.mass, 0)
    probs /= probs.sum(1, keepdims=True)
    rewards = floor_rewards(kernel, probs, mass, windows)
    return extremes(kernel, proof._replace(probs=probs), rewards)[0]


@jit_brief(2)
def mean_floor(kernel: Kernel, proof: SourceProof, windows: Windows) -> Float[Array, ""]:
    """A number with the floor's slope in the kernel and in the source."""
    rewards = floor_rewards(kernel, proof.probs, proof.mass, windows)
    return jnp.vdot(proof.mass, surplus(kernel, proof.probs, rewards, proof.values))
