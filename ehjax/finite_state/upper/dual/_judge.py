"""The duality upper bound on the feedback capacity of any finite-state channel, in nats.

Let a test distribution r(y | n) predict each output from the node n of a Q-graph (Sabag, Permuter
and Pfister, IEEE Transactions on Information Theory 63(3), 2017). Let the belief β be the
distribution of the state given the message and the past outputs. The largest mean divergence of
the outputs from r that a message can cause is the gain of the decision process

    (Tv)(n, β) = max over u of  D(p(· | β, u) ‖ r(· | n)) + E v(n′, β′).

Its value function is convex in β, so splitting each β′ into a mixture of beliefs from a finite set
can only raise it (Lovejoy, Operations Research 39(1), 1991). `_process_judge` bounds that gain.

If the kernel is folded by a clock, each node has a phase, and takes the inputs of that phase alone.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats
from ehjax.finite_state.common._graph_judge import (
    NODES_AT_ONCE,
    Kernel,
    Live,
    Successors,
    covers_every_path,
)
from ehjax.finite_state.upper._process_judge import DecisionProcess, PerOutput, gain_bound

Beliefs = Float[Array, "b s"]


class DualProof(NamedTuple):
    """Any tables of these shapes give a true bound. Their names are those in a saved proof."""

    successors: Successors
    live: Live
    test_law: Float[Array, "n y"]
    beliefs: Beliefs  # the first are the states
    corners: Int[Array, "b u y k"]  # the next belief is about this mixture of beliefs
    weights: Float[Array, "b u y k"]
    values: Float[Array, "n b"]
    phases: Int[Array, " n"] | None = None


class BeliefMoves(NamedTuple):
    """p(y, β′ | β, u): `weights` on the beliefs in `corners`, and the `rest` on the states."""

    corners: Int[Array, "b u y k"]
    weights: Float[Array, "b u y k"]
    rest: Float[Array, "b u y s"]

    def outputs(self) -> Float[Array, "b u y"]:
        return self.weights.sum(3) + self.rest.sum(3)

    def mean(self, table: Float[Array, "n y b"]) -> Float[Array, "n u b"]:
        outputs, states = self.rest.shape[2:]
        at_corners = self.weights * table[:, jnp.arange(outputs)[:, None], self.corners]
        at_states = jnp.einsum("buys,nys->nbu", self.rest, table[..., :states])
        return (at_corners.sum((3, 4)) + at_states).swapaxes(1, 2)

    def dense(self) -> "DenseMoves":
        beliefs, _, _, states = self.rest.shape
        matrix = jnp.pad(self.rest, [(0, 0)] * 3 + [(0, beliefs - states)])
        rows = jnp.indices(self.corners.shape, sparse=True)[:3]
        return DenseMoves(matrix.at[*rows, self.corners].add(self.weights).swapaxes(0, 1))


class DenseMoves(NamedTuple):
    """The same as one matrix, which is quicker for up to a few hundred beliefs."""

    matrix: Float[Array, "u b y b"]

    def outputs(self) -> Float[Array, "b u y"]:
        return self.matrix.sum(3).swapaxes(0, 1)

    def mean(self, table: Float[Array, "n y b"]) -> Float[Array, "n u b"]:
        return jnp.einsum("nyc,ubyc->nub", table, self.matrix)


def exact_splits(
    kernel: Kernel, beliefs: Beliefs, corners: Array, weights: Array
) -> tuple[Beliefs, BeliefMoves]:
    """Each mixture is shrunk until it fits under the next belief, and the states take the rest."""
    weights = jnp.maximum(weights, 0)
    beliefs = jnp.maximum(beliefs, 0).at[: len(kernel)].set(jnp.eye(len(kernel)))
    beliefs /= beliefs.sum(1, keepdims=True)
    joint = jnp.einsum("bs,suyt->buyt", beliefs, kernel)
    corners %= len(beliefs)
    mixture = (weights[..., None] * beliefs[corners]).sum(-2)
    fits = jnp.where(mixture > 0, joint / mixture, jnp.inf).min(-1, keepdims=True)
    scale = jnp.minimum(fits, joint.sum(-1, keepdims=True))
    return beliefs, BeliefMoves(corners, scale * weights, jnp.maximum(joint - scale * mixture, 0))


def live_beliefs(live: Live, beliefs: Beliefs) -> Bool[Array, "n b"]:
    """A belief is live at a node if all the states that it allows are."""
    return ((beliefs > 0) <= live[:, None]).all(2)


class DualProcess(DecisionProcess):
    """The process at some nodes. The values may cover more of them."""

    action_axis: ClassVar[int] = 1

    moves: BeliefMoves | DenseMoves
    successors: Successors
    outputs: Float[Array, "u b y"]
    entropies: Float[Array, "u b"]
    live: Bool[Array, "n b"] | bool

    def __init__(
        self, moves: BeliefMoves | DenseMoves, successors: Successors, live: Array | bool = True
    ) -> None:
        self.moves, self.successors, self.live = moves, successors, live
        self.outputs = moves.outputs().swapaxes(0, 1)
        self.entropies = entropy_nats(self.outputs)

    def rewards(self, log_loss: PerOutput) -> Float[Array, "n u b"]:
        return jnp.einsum("yn,uby->nub", log_loss, self.outputs) - self.entropies

    def expectation(self, values: Float[Array, "n b"]) -> Float[Array, "n u b"]:
        return self.moves.mean(values[self.successors])

    @property
    def support(self) -> Bool[Array, "n b"] | bool:
        return self.live


@jit_brief(2)
def judge_dual(kernel: Kernel, proof: DualProof, period: int = 1) -> Float[Array, ""]:
    """The bound, or infinity if a condition fails. It takes a few nodes at a time."""
    beliefs, moves = exact_splits(kernel, proof.beliefs, proof.corners, proof.weights)
    successors, nodes = proof.successors, jnp.arange(len(proof.values))
    phases = jnp.zeros_like(nodes) if proof.phases is None else proof.phases
    by_phase = [one.reshape(len(one), period, -1, *one.shape[2:]) for one in moves]

    def improved(node: Int[Array, ""]) -> Float[Array, " b"]:
        own = BeliefMoves._make(one[:, phases[node] if period > 1 else 0] for one in by_phase)
        process = DualProcess(own, successors[node, None])
        return process.bellman(proof.test_law[node, :, None], proof.values)[0]

    after = jax.lax.map(improved, nodes, batch_size=NODES_AT_ONCE)
    bound = gain_bound(after, proof.values, live_beliefs(proof.live, beliefs))
    in_step = (phases[successors] == (phases[:, None] + 1) % period).all()
    in_step &= ((phases >= 0) & (phases < period)).all() & (period == 1 or proof.live.all())
    return jnp.where(covers_every_path(kernel, successors, proof.live) & in_step, bound, jnp.inf)
