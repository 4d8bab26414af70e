"""One slot of a controller in dense arrays, for the search on a traced channel.

`_judge` defines the reward. Here the values leave out its term log p(m | n).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.finite_state.common import _traced_graph as graph
from ehjax.finite_state.common._traced_graph import Successors

# Only ever added to something that the backward model divides by, or that has weight 0.
_TINY = 1e-30

Kernel = Float[Array, "s u y s"]


class Controller(NamedTuple):
    successors: Successors
    policy: Float[Array, "n u m"]
    update: Float[Array, "u m y m"]


class Step(NamedTuple):
    """One slot, seen from a guess of the stationary law and of the values."""

    flow: Float[Array, "n s u m"]
    arrivals: Float[Array, "n y s m"]
    log_predicted: Float[Array, "n y u m"]
    worth: Float[Array, "n s m"]  # of arriving at a node
    ahead: Float[Array, "n y s m"]  # of leaving one
    gains: Float[Array, "n s u m"]  # this slot's reward and the next value


def step(
    kernel: Kernel,
    controller: Controller,
    mass: Float[Array, "n s m"],
    values: Float[Array, "n s m"],
) -> Step:
    """The backward model is Bayes' rule for the positive `mass`, whether stationary or not.

    The reward is then log p(y | n, m, u) − log p(y, m′ | n) + log p(m′ | n′), after telescoping.
    """
    nodes, states, memories = mass.shape
    moves = jnp.einsum("suyt,umyk->sumytk", kernel, controller.update)
    moves = moves.reshape(states * controller.policy[0].size, -1)
    flow = mass[:, :, None] * controller.policy[:, None]
    arrivals = (flow.reshape(nodes, -1) @ moves).reshape(nodes, -1, states, memories) + _TINY

    by_memory, outputs = mass.sum(1), kernel.sum(-1)
    by_node = by_memory.sum(1)[:, None]
    predicted = jnp.einsum("nsm,suy->nyum", mass / by_memory[:, None], outputs)
    log_predicted = jnp.log(predicted + _TINY)
    clarity = _expected(log_predicted, outputs)
    worth = values + jnp.log(by_memory / by_node)[:, None]
    surprise = jnp.log(arrivals.sum(2) / by_node[..., None])
    ahead = graph.follow(worth, controller.successors) - surprise[:, :, None]
    gains = (ahead.reshape(nodes, -1) @ moves.T).reshape(flow.shape) + clarity
    return Step(flow, arrivals, log_predicted, worth, ahead, gains)


def surplus(controller: Controller, slot: Step, values: Float[Array, "n s m"]) -> Array:
    """Tv − v."""
    return (controller.policy[:, None] * slot.gains).sum(2) - values


def pair_worth(slot: Step) -> Float[Array, "s u m y s m"]:
    """For each way that a slot can begin and end, its mass times the worth of that end."""
    nodes = len(slot.flow)
    pairs = slot.flow.reshape(nodes, -1).T @ slot.ahead.reshape(nodes, -1)
    return pairs.reshape(slot.flow.shape[1:] + slot.ahead.shape[1:])


def _expected(
    by_output: Float[Array, "n y u m"], outputs: Float[Array, "s u y"]
) -> Float[Array, "n s u m"]:
    # Written out, so that it fuses; as an einsum it is many tiny matrix products.
    return (by_output[:, :, None] * outputs.transpose(2, 0, 1)[..., None]).sum(1)
