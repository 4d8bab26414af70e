"""A floor under the rate of a finite-memory controller, in nats.

A controller has a private memory m and follows an output graph. At node n it draws the input from
π(u | n, m), and after output y its next memory from a law given (u, m, y). Its directed information
is achievable (Permuter, Weissman and Goldsmith, 2009, IEEE Transactions on Information Theory
55(2)). For any backward model of (m, u) given the next memory, y and n, that is at least the
long-run mean of log(backward model / the controller's own choices). With Bayes' rule for any
positive `mass` as the model, a slot's reward is

    log p(y | n, m, u) − log p(y, m′ | n) + log p(m | n).

For any v, the least entry of Tv − v is below the mean reward from every starting state.

The memories come in blocks. Input 0 moves a memory one block on, which counts silent slots. Every
other move, and input 0 from the last block, goes to the first block, the heads, by `update`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import steep_log
from ehjax.core._reductions import strict_min
from ehjax.finite_state.common._graph_judge import (
    NODES_AT_ONCE,
    Kernel,
    Live,
    Successors,
    covers_every_path,
)


class ControllerProof(NamedTuple):
    """Any tables of these shapes give a true floor."""

    successors: Successors
    live: Live
    policy: Float[Array, "n u m"]
    update: Float[Array, "u m y head"]
    mass: Float[Array, "n s m"]  # positive, and best if stationary
    values: Float[Array, "n s m"]


def surplus(kernel: Kernel, proof: ControllerProof) -> Float[Array, "n s m"]:
    """Tv − v."""
    _, memories, _, heads = proof.update.shape
    counting = memories - heads
    update = proof.update / proof.update.sum(-1, keepdims=True)
    update = update.at[0, :counting].set(0)
    values = proof.values.astype(float)

    @jax.checkpoint
    def at_node(node: Int[Array, ""]) -> Float[Array, "s m"]:
        policy = proof.policy[node] / proof.policy[node].sum(0)
        mass = proof.mass[node].astype(float)
        mass /= mass.sum()
        # Bayes' rule is the best backward model, so it need not move with the kernel.
        predicted = jnp.einsum("sm,suy->umy", mass, jax.lax.stop_gradient(kernel).sum(-1))
        joint = policy[..., None] * predicted
        arriving = jnp.hstack([jnp.einsum("umy,umyh->yh", joint, update), joint[0, :counting].T])

        ahead = values[proof.successors[node]] - steep_log(arriving)[:, None]
        onto_heads = jnp.einsum("suyt,yth->suyh", kernel, ahead[..., :heads])
        gains = jnp.einsum("suyh,umyh->sum", onto_heads, update)
        counted = jnp.einsum("syt,ytm->sm", kernel[:, 0], ahead[..., heads:])
        gains = gains.at[:, 0, :counting].add(counted)
        gains += jnp.einsum("suy,umy->sum", kernel.sum(-1), steep_log(predicted))
        return (policy * gains).sum(1) - values[node]

    return jax.lax.map(at_node, jnp.arange(len(values)), batch_size=NODES_AT_ONCE)


@jit_brief()
def controller_floor(kernel: Kernel, proof: ControllerProof) -> Float[Array, ""]:
    """min(Tv − v)."""
    least = strict_min(surplus(kernel, proof), where=proof.live[..., None])
    laws = (proof.mass > 0).all() & (proof.policy >= 0).all() & (proof.update >= 0).all()
    valid = laws & covers_every_path(kernel, proof.successors, proof.live)
    return jnp.where(valid, least, -jnp.inf)


@jit_brief()
def mean_reward(kernel: Kernel, proof: ControllerProof) -> Float[Array, ""]:
    """The stationary mean of Tv − v, whose slope in the kernel is that of the floor."""
    mass = proof.mass.astype(float) * proof.live[..., None]
    return jnp.vdot(mass / mass.sum(), surplus(kernel, proof))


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
    (nodes, states), phase = proof.live.shape, proof.live.argmax(1)
    return jnp.zeros(states, int).at[phase].max(jnp.arange(nodes))[phase]


@jit_brief()
def equivocation(noise: Float[Array, "z y"]) -> Float[Array, ""]:
    """A bound on H(Z | Y) for every law of the clean output: the most that the noise can cost."""
    backward = noise / jnp.maximum(noise.sum(0), jnp.finfo(float).tiny)
    worst = (-noise * steep_log(jax.lax.stop_gradient(backward))).sum(1).argmax()
    return -(noise * steep_log(backward))[worst].sum()
