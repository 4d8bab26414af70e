"""The Q-graph lower bound on the rate of a finite-state encoder with feedback, in nats.

Both sides follow a Q-graph: from node n, the output y leads to node n′. The encoder, or
*controller*, also has a private memory m. It draws the input u from `policy[n, u, m]`, and its next
memory m′ from `update[u, m, y]`. Its directed information is achievable (Permuter, Weissman and
Goldsmith, IEEE Transactions on Information Theory 55(2), 2009). With any backward channel from
(n, y, m′) to (m, u), that is at least the long-run mean of log(backward channel / policy × update).
Bayes' rule for any positive distribution p of (n, s, m) gives the reward

    log p(m, y | n, u) − log p(y, m′ | n),

whose stationary mean is I(M, U; Y | N) − I(M′; N, Y | N′).

The memories may come in blocks. Input 0 then moves a memory one block on, which counts silent
slots. Every other move goes by `update` to the first block, whose memories are the *heads*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import steep_log
from ehjax.finite_state.common._chain_judge import RewardChain, reward_bounds

Kernel = Float[Array, "s u y s"]
Table = Float[Array, "n s m"]


class ControllerProof(NamedTuple):
    """Any tables of these shapes give a true bound. The fields are named as in saved proofs."""

    successors: Int[Array, "n y"]
    live: Bool[Array, "n s"] | Bool[Array, "n s m"]  # what can occur
    policy: Float[Array, "n u m"]
    update: Float[Array, "u m y head"]
    mass: Table  # the distribution p, which is best if stationary
    values: Table


def controller_chain(kernel: Kernel, proof: ControllerProof) -> RewardChain:
    """The chain of the node, the channel's state and the memory."""
    _, memories, _, heads = proof.update.shape
    counting, outputs = memories - heads, kernel.sum(-1)
    policy = proof.policy / proof.policy.sum(1, keepdims=True)
    update = (proof.update / proof.update.sum(-1, keepdims=True)).at[0, :counting].set(0)

    def at_each_node(function: Callable[[Array, Array], Array], table: Array) -> Table:
        # A power of two, so that the batches divide a padded graph evenly.
        at_once = max(2**20 >> (outputs.size * memories).bit_length(), 1)
        if at_once >= len(policy):
            return jax.vmap(function)(policy, table)
        at_node = jax.checkpoint(lambda both: function(*both))
        return jax.lax.map(at_node, (policy, table), batch_size=at_once)

    def expectation(policy: Float[Array, "u m"], ahead: Float[Array, "y s m"]) -> Array:
        onto_heads = jnp.einsum("suyt,yth->suyh", kernel, ahead[..., :heads])
        counted = jnp.einsum("syt,ytm->sm", kernel[:, 0], ahead[..., heads:])
        by_input = jnp.einsum("suyh,umyh->sum", onto_heads, update)
        return (policy * by_input).sum(1) + policy[0] * jnp.pad(counted, ((0, 0), (0, heads)))

    def rewards(policy: Float[Array, "u m"], weights: Float[Array, "s m"]) -> Array:
        predicted = jnp.einsum("sm,suy->umy", weights / weights.sum(), outputs)
        joint = policy[..., None] * predicted
        arriving = jnp.hstack([jnp.einsum("umy,umyh->yh", joint, update), joint[0, :counting].T])
        # Bayes' rule is the best backward channel, so its own movement adds nothing to a gradient.
        log_predicted, log_arriving = map(steep_log, jax.lax.stop_gradient((predicted, arriving)))
        cost = jnp.einsum("umyh,yh->umy", update, log_arriving[:, :heads])
        cost = cost.at[0, :counting].add(log_arriving[:, heads:].T)
        return jnp.einsum("suy,umy->sm", outputs, policy[..., None] * (log_predicted - cost))

    return RewardChain(
        lambda distribution: at_each_node(rewards, distribution),
        lambda values: at_each_node(expectation, values[proof.successors]),
        proof.live.reshape(*proof.live.shape[:2], -1),
    )


def possible_moves(kernel: Kernel, proof: ControllerProof) -> Callable[[Table], Table]:
    """v ↦ Pv as if all that can happen were equally likely, so that nothing underflows."""
    kernel, policy, update = ((x > 0).astype(float) for x in (kernel, proof.policy, proof.update))
    return controller_chain(kernel, proof._replace(policy=policy, update=update)).expectation


@jit_brief()
def controller_bounds(
    kernel: Kernel, first: Bool[Array, " s"], proof: ControllerProof
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Below and above the mean reward, from each `first` state. NaN if a condition fails."""
    chain, distribution = controller_chain(kernel, proof), proof.mass.astype(float)
    live = jnp.broadcast_to(chain.support, distribution.shape)
    is_closed = ~(possible_moves(kernel, proof)(1.0 - live) > 0).any(where=live)
    can_start = live.any((0, 2)).all(where=first)
    is_signed = (distribution > 0).all() & (proof.policy >= 0).all() & (proof.update >= 0).all()
    lower, upper = reward_bounds(chain, distribution, proof.values.astype(float))
    valid = jnp.where(is_closed & can_start & is_signed, 1, jnp.nan)
    return valid * lower, valid * upper


@jit_brief()
def reads_only(heard: Int[Array, " y"], proof: ControllerProof) -> Bool[Array, ""]:
    """Whether a transmitter that cannot tell y from `heard[y]` can run the controller.

    It must be able to follow the graph, or else the policy must follow a clock that no output
    moves.
    """
    successors, clock = proof.successors, clock_of(proof)
    follows_graph = (successors == successors[:, heard]).all()
    ticks = (clock[successors] == clock[successors[clock, :1]]).all()
    follows_clock = ticks & (proof.policy == proof.policy[clock]).all()
    return (proof.update == proof.update[:, :, heard]).all() & (follows_graph | follows_clock)


@jit_brief()
def clock_of(proof: ControllerProof) -> Int[Array, " n"]:
    """For each node, one node of its phase. Those of one phase have the same live states."""
    nodes, states = proof.live.shape[:2]
    phase = proof.live.reshape(nodes, states, -1).any(2).argmax(1)
    return jnp.zeros(states, int).at[phase].max(jnp.arange(nodes))[phase]


@jit_brief()
def equivocation(noise: Float[Array, "z y"]) -> Float[Array, ""]:
    """A bound on H(Z | Y) for every distribution of Z: the most that the noise can cost."""
    backward = noise / jnp.maximum(noise.sum(0), jnp.finfo(float).tiny)
    worst = (-noise * steep_log(jax.lax.stop_gradient(backward))).sum(1).argmax()
    return -(noise * steep_log(backward))[worst].sum()
