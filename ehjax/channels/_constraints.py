"""Constraints on the sequence of inputs, as graphs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from ehjax.channels._batching import check_channel
from ehjax.channels._causal_state import CausalStateChannel
from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel, static_table
from ehjax.channels._finite_state import FiniteStateChannel, checked_start, first_states
from ehjax.channels._noisy import NoisyChannel, as_kernel_channel, before_the_noise
from ehjax.core._checks import known_value, whole_number, within_limit

FORBIDDEN = -1
MAX_RUN = 2**10

_STUCK = "it forbids every symbol that can be sent"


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
    channel: Channel,
    graph: Int[ArrayLike, "node x"] | list,
    start: int | Sequence[int] | None = None,
) -> FiniteStateChannel | CausalStateChannel | NoisyChannel:
    """The channel whose symbols must follow a graph.

    Its state is node × (states of `channel`) + state. A forbidden symbol acts exactly as the first
    that is allowed, so nothing is gained by it, and every source is valid. A symbol counts as
    forbidden too if it can lead to a dead end, where nothing may be sent.

    Args:
        channel: Any channel without a budget. If its transmitter has CSI, the result is a
            `CausalStateChannel`, and otherwise a `FiniteStateChannel`. A `GaussianNoise` stays
            on its outputs, as `with_noise` would put it there.
        graph: `graph[node, x]` is the node after symbol x, or −1 if x is forbidden there.
        start: The first node. Nodes that it cannot reach play no part. By default a bracket spans
            all nodes.
    """
    checked = check_channel(channel)
    if (noise := checked._gaussian) is not None:
        clean: Any = constrained(before_the_noise(checked), graph, start)
        return NoisyChannel(clean, noise, checked._seen_count)
    successors = _checked_graph(graph, checked._symbol_shape[1])
    nodes = len(successors)
    first_nodes = first_states(checked_start(start, nodes, "node"))
    plain = as_kernel_channel(checked)
    kernel, feasible, first = plain.input_kernel, plain.feasible, plain._first_states
    *grid, states, inputs, outputs, _ = kernel.shape
    shape = (*grid, nodes * states, inputs, outputs, nodes * states)
    within_limit(shape, MAX_KERNEL_ENTRIES, "the constrained kernel")

    allowed = _without_dead_ends(successors, feasible, kernel)
    alive = np.asarray(allowed.any(2))
    starts = _starts(alive, first_nodes, first)
    # Nothing leads to a dead end, so it may as well act as a pair that lives.
    node, state = np.divmod(np.where(alive.ravel(), np.arange(alive.size), starts[0]), states)
    allowed = allowed[node, state]
    sent = np.where(allowed, np.arange(inputs), allowed.argmax(1)[:, None])
    moves = np.eye(nodes)[successors[node[:, None], sent]]
    joint = kernel[..., state[:, None], sent, :, None, :] * moves[:, :, None, :, None]
    starts = None if first_nodes is None and first is None else starts
    if checked._sees_state:
        # The transmitter knows the node from its own symbols.
        observed = None if plain._sees_whole_state else node * states + plain._observed[state]
        return CausalStateChannel(joint.reshape(shape), allowed, starts, observed=observed)
    return FiniteStateChannel(joint.reshape(shape), starts)


def _without_dead_ends(
    successors: Int[np.ndarray, "node x"], feasible: Bool[np.ndarray, "s x"], kernel: Any
) -> Bool[np.ndarray, "node s x"]:
    """The symbols after which the transmitter can surely go on for ever."""
    allowed = (successors != FORBIDDEN)[:, None] & feasible
    known = known_value(kernel)
    while True:
        dead = ~allowed.any(2)[successors]  # node, symbol, next state
        if (dead.any(2) == dead.all(2)).all():
            doomed = dead.any(2)[:, None]
        elif known is None or known.ndim > 4:
            raise ValueError(
                "the graph can forbid every symbol that is feasible in some state. Whether that "
                "can be avoided depends on the probabilities, so constrain one channel at a time, "
                "outside jit and vmap"
            )
        else:
            doomed = np.einsum("nxt,sxt->nsx", dead.astype(float), known.any(2)) > 0
        if not (allowed & doomed).any():
            return allowed
        allowed &= ~doomed


def _starts(
    alive: Bool[np.ndarray, "node s"], nodes: tuple[int, ...] | None, states: tuple[int, ...] | None
) -> list[int]:
    """The pairs of a first node and a first state from which the graph can be followed."""
    chosen = np.zeros_like(alive)
    chosen[np.ix_(nodes or range(len(alive)), states or range(alive.shape[1]))] = True
    for node in nodes or ():
        if not (chosen & alive)[node].any():
            raise ValueError(f"from node {node} the graph leads to a dead end, where {_STUCK}")
    if not (chosen & alive).any():
        raise ValueError(f"from every node the graph leads to a dead end, where {_STUCK}")
    return np.flatnonzero(chosen & alive).tolist()


def _checked_graph(graph: Any, inputs: int) -> Int[np.ndarray, "node u"]:
    table = static_table(graph, "graph")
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
    return table.astype(int)
