"""The plan bound on the capacity without feedback of a transmitter that sees the state, in nats.

It is the window bound for a transmitter that remembers the symbols it sent. Given the message and
the symbols so far, the state has a law β, and the next k + 1 slots follow a plan p, as `_plans`
defines it. With n the node of a graph of the outputs before those slots, the last adds at most

    R(p, β, n) = E[−log r(Y_k | n, Y_0 … Y_k−1) | p, β] − H(Y_j | Y_0 … Y_j−1, p, β),   j ≤ k.

The decision process has the state (a plan of k slots, β, n). Its action extends the plan by a slot,
and then the first slot is played out. Each next β is split over a finite set, as in the dual bound.
For any v, max(Tv − v) bounds the gain.

The kernel here is that of the clean outputs, over every action. On a harvesting channel they are
the symbols sent, and this page calls them so.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.core._compiling import jit_brief
from ehjax.core._reductions import strict_max
from ehjax.finite_state.lower.source._judge import last_entropy
from ehjax.finite_state.upper.dual._judge import exact_splits
from ehjax.finite_state.upper.plans._plans import Plans
from ehjax.finite_state.upper.window._judge import Window, clean_surprises

Kernel = Float[Array, "s u x s"]
Noise = Float[Array, "x y"]


class PlanProof(NamedTuple):
    """The first three tables are as in `WindowProof`, and the next three as in `DualProof`."""

    classes: Int[Array, " y"]
    successors: Int[Array, "n class"]
    test_law: Float[Array, "y context"]
    beliefs: Float[Array, "b s"]
    corners: Int[Array, "b u x k"]
    weights: Float[Array, "b u x k"]
    values: Float[Array, "plan b n"]


@jit_brief()
def symbol_laws(kernel: Kernel, plans: list[Plans]) -> Float[Array, "p s symbols"]:
    """The law of the symbols that each of the longest plans sends. The newest is highest."""
    laws = jnp.ones((1, len(kernel), 1))
    for action, onward, _ in plans:
        laws = jnp.einsum("spxt,pxtr->psrx", kernel[:, action], laws[onward])
        laws = laws.reshape(len(action), len(kernel), -1)
    return laws


@jit_brief(4)
def plan_entropies(
    kernel: Kernel, noise: Noise, beliefs: Float[Array, "b s"], plans: list[Plans], slots: int
) -> Float[Array, "p b"]:
    """H(the last output of the first `slots` | those before it), for each of the longest plans."""

    def entropy(law: Array) -> Array:
        for slot in range(slots):
            law = noise.T @ law.reshape(len(kernel) * noise.shape[1] ** slot, len(noise), -1)
        by_belief = beliefs @ law.reshape(len(kernel), -1)
        return last_entropy(by_belief.reshape(len(beliefs), noise.shape[1], -1).swapaxes(1, 2))

    entropies = jax.lax.map(entropy, symbol_laws(kernel, plans[:slots]))
    for longer in plans[slots:]:
        entropies = entropies[longer.prefix]
    return entropies


@jit_brief(4)
def plan_bound(
    kernel: Kernel, noise: Noise, plans: list[Plans], proof: PlanProof, window: Window
) -> Float[Array, ""]:
    """max(Tv − v). `plans` must be `every_plan` of k + 1 slots."""
    beliefs, weights, rest = exact_splits(kernel, proof.beliefs, proof.corners, proof.weights)
    by_class, surprise = clean_surprises(noise, proof, window)
    gains = beliefs @ (symbol_laws(kernel, plans) @ surprise)
    gains -= plan_entropies(kernel, noise, beliefs, plans, window.noise)[..., None]

    action, onward, prefix = plans[-1]
    for x, chances in enumerate(by_class):
        ahead = proof.values[..., proof.successors] @ chances
        after = jnp.einsum("buk,pbukn->upbn", weights[:, :, x], ahead[:, proof.corners[:, :, x]])
        after += jnp.einsum("bus,psn->upbn", rest[:, :, x], ahead[:, : len(kernel)])
        gains += after[action, onward[:, x]]
    return strict_max(gains - proof.values[prefix])
