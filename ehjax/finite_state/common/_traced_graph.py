"""`_graph_search` in arrays of fixed size, for a traced channel.

The graph has a fixed number of places for nodes. Those that no edge reaches are free to be used.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.finite_state.common._q_graph import MOVE

Successors = Int[Array, "n y"]

# Kept on every hidden state of every node, so that each posterior exists and is positive.
LEAST_MASS = 1e-14


class Growth(NamedTuple):
    successors: Successors
    parents: Int[Array, " n"]  # the node whose settings each node takes over
    mass: Float[Array, "n x"]


def single_node(nodes: int, outputs: int) -> Successors:
    """The graph that remembers nothing, with room to grow."""
    return jnp.zeros((nodes, outputs), jnp.int32)


def settle(
    mass: Float[Array, "n *x"], arrivals: Float[Array, "n y *x"], successors: Successors
) -> Float[Array, "n *x"]:
    """Move the mass towards what the edges carry into each node."""
    flat = arrivals.reshape(-1, *arrivals.shape[2:])
    arrived = jax.ops.segment_sum(flat, successors.ravel(), len(mass), mode="promise_in_bounds")
    mass = mass + MOVE * (arrived - mass)
    return mass / mass.sum() + LEAST_MASS


def settled_values(
    surplus: Callable[[Array], Array],
    values: Float[Array, "n *x"],
    used: Bool[Array, " n"],
    sweeps: Int[ArrayLike, ""],
    tol: float,
) -> Float[Array, "n *x"]:
    """Sweep until the entries of `surplus(v)` = Tv − v on the used nodes agree to `tol`."""
    inside = used.reshape(-1, *(1,) * (values.ndim - 1))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, values, count = carry
        gains = surplus(values)
        bottom = gains.min(initial=jnp.inf, where=inside)
        top = gains.max(initial=-jnp.inf, where=inside)
        return bottom, top, values + MOVE * (gains - top), count + 1

    return jax.lax.while_loop(
        lambda carry: (carry[1] - carry[0] > tol) & (carry[3] < sweeps),
        improve,
        (jnp.asarray(-jnp.inf), jnp.asarray(jnp.inf), values, jnp.asarray(0)),
    )[2]


def normalise(
    logits: Float[Array, "n u x"], least: float
) -> tuple[Float[Array, "n u x"], Float[Array, "n u x"]]:
    """A policy and its logarithm, which is kept above `least` so that any input can come back."""
    logits = logits - logits.max(1, keepdims=True)
    weights = jnp.exp(logits)
    total = weights.sum(1, keepdims=True)
    return weights / total, jnp.maximum(logits - jnp.log(total), least)


def follow(values: Float[Array, "n *x"], successors: Successors) -> Float[Array, "n y *x"]:
    """The values at the end of each edge."""
    return values.at[successors].get(mode="promise_in_bounds")


def in_use(successors: Successors, mass: Float[Array, "n *x"]) -> Bool[Array, " n"]:
    """The nodes that can be reached from the heaviest one. No edge leaves this set."""

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = carry[0]
        wider = reached.at[successors].max(reached[:, None])
        return wider, (wider != reached).any()

    start = jnp.arange(len(successors)) == heaviest(mass)
    return jax.lax.while_loop(lambda carry: carry[1], spread, (start, jnp.asarray(True)))[0]


def heaviest(mass: Float[Array, "n *x"]) -> Int[Array, ""]:
    return mass.reshape(len(mass), -1).sum(1).argmax()


def redirect(
    arrivals: Float[Array, "n y x"], worth: Float[Array, "n x"], used: Array
) -> Successors:
    """Send each edge to the node in use where what it carries is worth most."""
    scores = jnp.where(used, arrivals @ worth.T, -jnp.inf)
    return scores.argmax(-1).astype(jnp.int32)


def root_posterior(mass: Float[Array, "*batch x"]) -> Float[Array, "*batch x"]:
    """A unit vector. The distance between two of these is the Hellinger distance."""
    return jnp.sqrt(mass / (mass.sum(-1, keepdims=True) + LEAST_MASS**2))


def grow(
    successors: Successors,
    mass: Float[Array, "n x"],
    arrivals: Float[Array, "n y x"],
    wanted: Int[Array, ""],
) -> Growth:
    """Give the edges that fit their end worst an unused node each, until `wanted` are in use."""
    nodes, outputs = successors.shape
    used = in_use(successors, mass)
    apart = (root_posterior(arrivals) - follow(root_posterior(mass), successors)) ** 2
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
    return Growth(successors, parents, jnp.where(born[:, None], carried, mass))
