"""Constraints on the sequence of inputs, as graphs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int

from ehjax.channels._batching import check_channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._finite_state import MAX_KERNEL_ENTRIES, FiniteStateChannel
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.core._checks import (
    float_array,
    is_traced,
    known_value,
    size_of,
    whole_number,
    within_limit,
)

FORBIDDEN = -1
MAX_RUN = 2**10


def run_length_graph(d: int, k: float | None = None) -> Int[np.ndarray, "node 2"]:
    """The graph of binary sequences with at least d and at most k zeros between ones.

    A node counts the zeros since the last one.

    Args:
        d: The fewest zeros between ones. With `d=1` no two ones come in a row.
        k: The most zeros in a row; None or `math.inf` for no limit.
    """
    d = whole_number(d, "d", 0, MAX_RUN)
    k = None if isinstance(k, float) and k == np.inf else k
    zeros = np.arange((d if k is None else whole_number(k, "k", d, MAX_RUN)) + 1)
    after_zero = np.append(zeros[1:], d if k is None else FORBIDDEN)
    return np.stack([after_zero, np.where(zeros >= d, 0, FORBIDDEN)], axis=1)


def constrained(
    channel: MemorylessChannel | FiniteStateChannel, graph: Int[ArrayLike, "node u"] | list
) -> FiniteStateChannel:
    """The channel whose inputs must follow a graph.

    Its state is node × (states of `channel`) + state. A forbidden input acts exactly as the first
    input that its node allows, so nothing is gained by it, and every source on the inputs is valid.

    Args:
        channel: A `MemorylessChannel` without a budget, or a `FiniteStateChannel`.
        graph: `graph[node, u]` is the node after input u, or −1 if u is forbidden there.
    """
    checked = check_channel(channel)
    if isinstance(checked, EnergyHarvestingChannel):
        raise ValueError(
            "constrained takes a MemorylessChannel or a FiniteStateChannel; the inputs of an "
            "EnergyHarvestingChannel are strategies, which FiniteStateChannel(channel.kernel) "
            "lets you constrain"
        )
    states, inputs, outputs, _ = checked._kernel_shape
    successors = _checked_graph(graph, inputs)
    nodes = len(successors)
    shape = (*checked._grid, nodes * states, inputs, outputs, nodes * states)
    within_limit(shape, MAX_KERNEL_ENTRIES, "the constrained kernel")

    allowed = successors != FORBIDDEN
    sent = np.where(allowed, np.arange(inputs), allowed.argmax(1)[:, None])
    moves = np.eye(nodes)[np.take_along_axis(successors, sent, 1)]
    kernel = checked.kernel
    xp: Any = jnp if is_traced(kernel) else np
    by_node = xp.moveaxis(kernel[..., sent, :, :], -4, -5)  # node, state, input, output, state
    joint = by_node[..., None, :] * moves[:, None, :, None, :, None]
    return FiniteStateChannel(joint.reshape(shape))


def _checked_graph(graph: Any, inputs: int) -> Int[np.ndarray, "node u"]:
    within_limit(size_of(graph), MAX_KERNEL_ENTRIES, "the graph")
    table = known_value(float_array(graph, "graph"))
    if table is None:
        raise ValueError("graph sets the channel's structure, so it cannot be traced")
    if table.ndim != 2 or table.shape[1] != inputs:
        raise ValueError(
            f"graph must have a row for each node and a column for each of the {inputs} inputs, "
            f"got shape {table.shape}"
        )
    for node, symbol in np.argwhere(~np.isin(table, np.arange(FORBIDDEN, len(table)))):
        raise ValueError(
            f"graph[{node}, {symbol}] is {table[node, symbol]:g}, but must be a node from 0 to "
            f"{len(table) - 1}, or -1 for a forbidden input"
        )
    for node in np.flatnonzero((table == FORBIDDEN).all(1)):
        raise ValueError(
            f"node {node} of the graph forbids every input; forbid the inputs that lead to it "
            "and remove it"
        )
    return table.astype(int)
