"""The window bound on the capacity without feedback, in nats.

Let a test law r predict each output from the classes of the k outputs before it, and from the node
n of a graph that all older ones have walked. For a fixed input sequence the outputs diverge from r
by −H(Yⁿ) − E Σ log r, and the largest such divergence bounds the information. Conditioning on the
state j slots back lowers each term of H(Yⁿ). So a slot adds at most

    R(s, n, u_0 … u_k) = E[−log r(Y_k | n, Y_0 … Y_k−1) | s, u_0 … u_k]
                         − H(Y_j | Y_0 … Y_j−1, s, u_0 … u_j).

Let the transmitter learn s and n, k slots late. That is a decision process on (s, n, u_0 … u_k−1),
and every fixed sequence is one of its policies. For any v, max(Tv − v) bounds its gain.

The inputs must be all that the transmitter controls. One that sees the state also remembers it,
so this is no bound on its kernel of strategies.

Tables over a window are flat, with the newest symbol as the highest digit and n as the lowest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.core._compiling import jit_brief
from ehjax.core._reductions import strict_max
from ehjax.finite_state.lower.source._judge import Kernel, block_laws, last_entropy


class WindowProof(NamedTuple):
    classes: Int[Array, " y"]  # what the test law remembers of each output
    successors: Int[Array, "n class"]
    test_law: Float[Array, "y context"]
    values: Float[Array, "s n inputs"]


class Window(NamedTuple):
    past: int  # k
    noise: int  # j + 1, at most k + 1
    classes: int


def members(classes: Int[Array, " y"], window: Window) -> Float[Array, "y class"]:
    """Whether each output is in each class. It is in exactly one, whatever the table holds."""
    return jax.nn.one_hot(classes % window.classes, window.classes)


def clean_surprises(
    noise: Float[Array, "z y"], proof: Any, window: Window
) -> tuple[Float[Array, "z class"], Float[Array, "window n"]]:
    """For clean outputs z before the noise: the law of the class, and E[−log r | z_0 … z_k, n]."""
    by_class = noise @ members(proof.classes, window)
    surprise = -jnp.log(proof.test_law / proof.test_law.sum(0))
    surprise = before_noise(noise, by_class, surprise, window.past)
    return by_class, surprise.reshape(-1, len(proof.successors))


def before_noise(
    noise: Float[Array, "z y"], by_class: Float[Array, "z class"], table: Array, past: int
) -> Array:
    """The mean of a table on an output and its context, given the clean outputs."""
    table = noise @ table
    for slot in range(1, past + 1):
        table = by_class @ table.reshape(len(noise) ** slot, by_class.shape[1], -1)
    return table


@jit_brief(1)
def noise_entropies(kernel: Kernel, slots: int) -> Float[Array, "s inputs"]:
    """The entropy of the last output of some slots, given the rest and the first state."""
    states, inputs = kernel.shape[:2]
    oldest_first = last_entropy(block_laws(kernel, slots)).reshape(states, *[inputs] * slots)
    return oldest_first.transpose(0, *range(slots, 0, -1)).reshape(states, -1)


@jit_brief(2)
def window_bound(kernel: Kernel, proof: WindowProof, window: Window) -> Float[Array, ""]:
    """max(Tv − v)."""
    states, inputs, _, _ = kernel.shape
    by_class = jnp.einsum("suyt,yc->suct", kernel, members(proof.classes, window))
    surprise = -jnp.log(proof.test_law / proof.test_law.sum(0))
    rewards = jnp.einsum("suy,yr->sru", kernel.sum(3), surprise)
    for _ in range(window.past):
        rewards = jnp.einsum("suct,tcr->sru", by_class, rewards.reshape(states, window.classes, -1))
    noise = noise_entropies(kernel, window.noise)
    rewards = rewards.reshape(states, -1, noise.shape[1]) - noise[:, None]

    onward = jnp.einsum("suct,tncr->snru", by_class, proof.values[:, proof.successors])
    gains = (rewards.reshape(onward.shape) + onward).reshape(*onward.shape[:2], inputs, -1)
    return strict_max(gains - proof.values[:, :, None])
