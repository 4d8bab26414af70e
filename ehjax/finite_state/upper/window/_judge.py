"""The window bound on the capacity without feedback, in nats.

Let a test distribution r predict each output from the classes of the k outputs before it, and from
the node n of a Q-graph that all older ones have walked. For a fixed input sequence the outputs
diverge from r by −H(Yⁿ) − E Σ log r. Conditioning on the state s of j slots ago lowers each term of
H(Yⁿ). So a slot adds at most

    R(s, n, u_0 … u_k) = E[−log r(Y_k | n, Y_0 … Y_k−1) | s, u_0 … u_k]
                         − H(Y_j | Y_0 … Y_j−1, s, u_0 … u_j).

Let the transmitter learn s and n, k slots late. That is a decision process on (s, n, u_0 … u_k−1),
and every fixed sequence is one of its policies. `_process_judge` bounds its gain, with the sources.

The inputs must be all that the transmitter controls. One that sees the state also remembers it,
so this is no bound on its kernel of strategies.

Tables over a window are flat, with the newest symbol as the highest digit and n as the lowest.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats
from ehjax.finite_state.common._graph_judge import Kernel
from ehjax.finite_state.upper._process_judge import DecisionProcess, PerOutput, gain_bound


class WindowProof(NamedTuple):
    """Any tables of these shapes give a true bound. Their names are those in a saved proof."""

    classes: Int[Array, " y"]  # what the test distribution remembers of each output
    successors: Int[Array, "n class"]
    test_law: Float[Array, "y context"]
    values: Float[Array, "s n inputs"]


class Window(NamedTuple):
    past: int  # k
    noise: int  # j + 1, at most k + 1
    classes: int


class WindowProcess(DecisionProcess):
    action_axis: ClassVar[int] = 2

    outputs: Float[Array, "s u y"]
    by_class: Float[Array, "s u s class"]
    node_moves: Float[Array, "n class n"]
    entropies: Float[Array, "s inputs"]
    past: int = eqx.field(static=True)

    def rewards(self, log_loss: PerOutput) -> Float[Array, "s n u inputs"]:
        states, inputs, _, classes = self.by_class.shape
        rewards = jnp.einsum("suy,yr->sru", self.outputs, log_loss)
        for _ in range(self.past):
            later = rewards.reshape(states, classes, -1)
            rewards = jnp.einsum("sutc,tcr->sru", self.by_class, later)
        rewards = rewards.reshape(states, -1, self.entropies.shape[1]) - self.entropies[:, None]
        return rewards.reshape(states, len(self.node_moves), inputs, -1)

    def expectation(self, values: Float[Array, "s n inputs"]) -> Float[Array, "s n u inputs"]:
        moves = jnp.einsum("sutc,ncm->snutm", self.by_class, self.node_moves)
        return jnp.einsum("snutm,tmr->snru", moves, values).reshape(*moves.shape[:3], -1)


@jit_brief(3)
def window_process(
    kernel: Kernel, classes: Array, successors: Array, window: Window
) -> WindowProcess:
    by_class = kernel.swapaxes(2, 3) @ members(classes, window.classes)
    entropies = _last_entropies(kernel, window.noise)
    moves = members(successors, len(successors))
    return WindowProcess(kernel.sum(3), by_class, moves, entropies, window.past)


@jit_brief(2)
def window_bound(kernel: Kernel, proof: WindowProof, window: Window) -> Float[Array, ""]:
    process = window_process(kernel, proof.classes, proof.successors, window)
    return gain_bound(process.bellman(proof.test_law, proof.values), proof.values)


def members(labels: Int[Array, "*item"], count: int) -> Float[Array, "*item label"]:
    """Whether each item has each label. It has exactly one, whatever the table holds."""
    return jax.nn.one_hot(labels % count, count)


def _last_entropies(kernel: Kernel, slots: int) -> Float[Array, "s inputs"]:
    """H(the last output of so many slots | the others, their inputs, the first state)."""
    states, inputs, outputs, _ = kernel.shape
    blocks = jnp.ones((states, 1, 1))
    for slot in range(1, slots + 1):
        blocks = jnp.einsum("suyt,tab->sauyb", kernel, blocks).reshape(states, inputs**slot, -1)
    return entropy_nats(blocks) - entropy_nats(
        blocks.reshape(*blocks.shape[:2], -1, outputs).sum(3)
    )
