"""The dual upper bound on the feedback capacity of any finite-state channel, in nats.

Let a test law r(y | n) predict each output from the node n of an output graph. The information is
at most the largest mean divergence of the outputs from r that a message can cause (Thangaraj, 2017,
IEEE Transactions on Information Theory 63(11); Sabag, Permuter and Pfister, 2017, 63(3)). With β
the law of the state given the message and the past outputs, that is the gain of

    (Tv)(n, β) = max over u of  D(p(· | β, u) ‖ r(· | n)) + E v(n′, β′).

Its value is convex in β, so splitting each β′ over a finite set of beliefs can only raise it. Then,
for any v, the largest entry of Tv − v bounds the gain from every starting state.

If the kernel is folded by a clock, each node has a phase, and takes the inputs of that phase alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats
from ehjax.core._reductions import strict_max
from ehjax.finite_state.common._graph_judge import (
    NODES_AT_ONCE,
    Kernel,
    Live,
    Successors,
    covers_every_path,
)


class DualProof(NamedTuple):
    """Any tables of these shapes give a true bound."""

    successors: Successors
    live: Live
    test_law: Float[Array, "n y"]
    beliefs: Float[Array, "b s"]  # the first are the states
    corners: Int[Array, "b u y k"]  # the next belief is about this mixture of beliefs
    weights: Float[Array, "b u y k"]
    values: Float[Array, "n b"]
    phases: Int[Array, " n"] | None = None


def exact_splits(
    kernel: Kernel, beliefs: Array, corners: Array, weights: Array
) -> tuple[Float[Array, "b s"], Float[Array, "b u y k"], Float[Array, "b u y s"]]:
    """The beliefs as laws, and p(y, s′ | β, u) as weights on the corners and on the states.

    A mixture is shrunk until it fits under the next belief, and the rest goes to the states.
    """
    weights = jnp.maximum(weights, 0)
    beliefs = jnp.maximum(beliefs, 0).at[: len(kernel)].set(jnp.eye(len(kernel)))
    beliefs /= beliefs.sum(1, keepdims=True)
    joint = jnp.einsum("bs,suyt->buyt", beliefs, kernel)
    mixture = (weights[..., None] * beliefs[corners]).sum(-2)
    fits = jnp.where(mixture > 0, joint / mixture, jnp.inf).min(-1, keepdims=True)
    scale = jnp.minimum(fits, joint.sum(-1, keepdims=True))
    return beliefs, scale * weights, jnp.maximum(joint - scale * mixture, 0)


@jit_brief(2)
def dual_bound(kernel: Kernel, proof: DualProof, period: int = 1) -> Float[Array, ""]:
    """max(Tv − v)."""
    states, _, outputs, _ = kernel.shape
    beliefs, weights, rest = exact_splits(kernel, proof.beliefs, proof.corners, proof.weights)
    noise = entropy_nats(jnp.einsum("bs,suy->buy", beliefs, kernel.sum(3)))
    values = proof.values.astype(float)
    phases = jnp.zeros(len(values), int) if proof.phases is None else proof.phases
    tables = proof.corners, weights, rest, noise
    by_phase = [one.reshape(len(one), period, -1, *one.shape[2:]).swapaxes(0, 1) for one in tables]

    def largest_surplus(node: Int[Array, ""]) -> Float[Array, ""]:
        corners, weights, rest, noise = (one[phases[node] if period > 1 else 0] for one in by_phase)
        test_law = proof.test_law[node] / proof.test_law[node].sum()
        ahead = values[proof.successors[node]] - jnp.log(test_law)[:, None]
        gains = (weights * ahead[jnp.arange(outputs)[:, None], corners]).sum((2, 3))
        gains += jnp.einsum("buys,ys->bu", rest, ahead[:, :states]) - noise
        live = ((beliefs > 0) <= proof.live[node]).all(1)
        return strict_max(gains - values[node][:, None], where=live[:, None])

    surplus = jax.lax.map(largest_surplus, jnp.arange(len(values)), batch_size=NODES_AT_ONCE)
    covered = covers_every_path(kernel, proof.successors, proof.live)
    in_step = (phases[proof.successors] == (phases[:, None] + 1) % period).all()
    in_step &= ((phases >= 0) & (phases < period)).all() & (period == 1 or proof.live.all())
    return jnp.where(covered & in_step, strict_max(surplus), jnp.inf)
