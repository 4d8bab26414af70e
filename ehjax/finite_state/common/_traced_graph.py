"""Learning a Q-graph in JAX, as `_q_graph.regraph` does on the host.

The graph has a fixed number of places for nodes. Those that no edge reaches are free to be used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Successors = Int[Array, "n y"]

# Kept on every hidden state of every node, so that each posterior exists and is positive.
LEAST_MASS = 1e-14


class Growth(NamedTuple):
    successors: Successors
    parents: Int[Array, " n"]  # the node whose settings each node takes over
    distribution: Float[Array, "n x"]


def single_node(nodes: int, outputs: int) -> Successors:
    """The graph that remembers nothing, with room to grow."""
    return jnp.zeros((nodes, outputs), jnp.int32)


def in_use(successors: Successors, distribution: Float[Array, "n *x"]) -> Bool[Array, " n"]:
    """The nodes that can be reached from the heaviest one. No edge leaves this set."""

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = carry[0]
        wider = reached.at[successors].max(reached[:, None])
        return wider, (wider != reached).any()

    start = jnp.arange(len(successors)) == heaviest(distribution)
    return jax.lax.while_loop(lambda carry: carry[1], spread, (start, jnp.asarray(True)))[0]


def heaviest(distribution: Float[Array, "n *x"]) -> Int[Array, ""]:
    return distribution.reshape(len(distribution), -1).sum(1).argmax()


def redirect(
    arrivals: Float[Array, "n y x"], centres: Float[Array, "n x"], used: Array
) -> Successors:
    """Send each edge to the node in use where what it carries scores most."""
    scores = jnp.where(used, arrivals @ centres.T, -jnp.inf)
    return scores.argmax(-1).astype(jnp.int32)


def root_posterior(distribution: Float[Array, "*batch x"]) -> Float[Array, "*batch x"]:
    """A unit vector. The distance between two of these is the Hellinger distance."""
    return jnp.sqrt(distribution / (distribution.sum(-1, keepdims=True) + LEAST_MASS**2))


def grow(
    successors: Successors,
    distribution: Float[Array, "n x"],
    arrivals: Float[Array, "n y x"],
    wanted: Int[Array, ""],
) -> Growth:
    """Give the edges that fit their end worst an unused node each, until `wanted` are in use."""
    nodes, outputs = successors.shape
    used = in_use(successors, distribution)
    apart = (root_posterior(arrivals) - root_posterior(distribution)[successors]) ** 2
    misfit = (used[:, None] * arrivals.sum(-1) * apart.sum(-1)).ravel()
    place = jnp.cumsum(~used) - 1
    edge = jnp.argsort(-misfit)[place]
    # No more than doubling, since a node that loses all its edges is lost itself.
    born = ~used & (place < jnp.minimum(wanted - used.sum(), used.sum())) & (misfit[edge] > 0)
    ends = successors.ravel()
    parents = jnp.where(born, ends[edge], jnp.arange(nodes))
    names = jnp.arange(nodes, dtype=ends.dtype)
    ends = ends.at[jnp.where(born, edge, ends.size)].set(names, mode="drop")
    successors = ends.reshape(nodes, outputs)[parents]
    carried = arrivals.reshape(nodes * outputs, -1)[edge] + LEAST_MASS
    return Growth(successors, parents, jnp.where(born[:, None], carried, distribution))
