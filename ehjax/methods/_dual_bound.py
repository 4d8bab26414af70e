"""The duality upper bound on a Q-graph of the user's. docs/upper-bounds.md derives it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.channels._batching import Channel, check_channel, each_q
from ehjax.channels._views import View, every_action, every_action_shape, viewed_kernel
from ehjax.core._checks import known_value, tolerance, whole_number, within_limit
from ehjax.core._compiling import jit_loop
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES
from ehjax.finite_state.common._q_graph import checked_at_nodes, checked_graph, last_outputs
from ehjax.finite_state.upper.dual._given_graph_search import bound_on_graph


def window_graph(outputs: int, length: int) -> Int[np.ndarray, "n y"]:
    """The Q-graph whose node is the last few outputs: the de Bruijn graph.

    Args:
        outputs: The size of the output alphabet.
        length: How many outputs a node remembers. With 0 there is a single node.

    Returns:
        `graph[n, y]`, the next node. In base `outputs`, the newest output is a node's last digit.
    """
    outputs = whole_number(outputs, "outputs", 1, MOST_TABLE_ENTRIES)
    nodes = outputs ** whole_number(length, "length", 0, 24)
    within_limit((nodes, outputs), MOST_TABLE_ENTRIES, "the graph", "; use a shorter length")
    return last_outputs(outputs, nodes)


@require_float64
def dual_bound(
    channel: Channel,
    graph: Int[ArrayLike, "n y"] | list,
    test: Float[ArrayLike, "n y"] | list | None = None,
    *,
    beliefs: int | None = None,
    tol: float = 1e-4,
) -> Result:
    """The duality upper bound on a Q-graph. It bounds the capacity with or without feedback.

    It is the largest mean divergence of the outputs from a test distribution that reads the node.
    It holds from every first state, and is differentiable in the test distribution and the channel.

    Args:
        channel: Any channel with finitely many outputs. If its transmitter sees a part of the
            state, the bound is that for one that sees it all.
        graph: `graph[n, y]`, the node after node n and output y; see `window_graph`.
        test: `test[n, y]`, the test distribution at each node. By default the best for the graph.
        beliefs: Where the state, the input and the output do not fix the next state, the bound
            follows so many beliefs about it, the states included. More make it tighter,
            and take longer. By default up to 128, as the shape of the channel allows.
        tol: The bracket width that counts as converged, in bits.

    Returns:
        `value` and `upper` bound the capacity. `lower` says how far this graph and these beliefs
        could still bring the bound down, and is no achievable rate. `params["test"]` is the test
        distribution, and `params["beliefs"][b, s]` the beliefs.
    """
    channel = check_channel(channel)._informed
    states, symbols, outputs, _ = channel._symbol_shape
    successors, validity = checked_graph(graph, outputs)
    table = None if test is None else checked_at_nodes(test, "test", successors.shape)
    maps, nodes = every_action_shape(channel)[1], len(successors)
    if beliefs is None:
        beliefs = _default_beliefs(states, maps * outputs, nodes)
    beliefs = whole_number(beliefs, "beliefs", states, max(states, 4096))
    pairs = beliefs * (symbols if beliefs == states else maps) * outputs
    widest = max(beliefs, nodes, 0 if beliefs == states else states**2)
    advice = "; use fewer nodes or beliefs"
    within_limit((pairs, widest), MOST_TABLE_ENTRIES, "the decision process", advice)

    result, unforeseen = _bound(channel, successors, table, validity, tolerance(tol), beliefs)
    if (known := known_value(unforeseen)) is not None:
        for *_, node, output in np.argwhere(known):
            raise ValueError(
                f"test gives the output {output} no probability at node {node}, where it can "
                "occur again and again, so the bound is infinite"
            )
    return result


def _default_beliefs(states: int, moves: int, nodes: int) -> int:
    """Splitting costs moves × (states × beliefs)², and a sweep moves × nodes × beliefs²."""
    affordable = min(math.isqrt(2**23 // (moves * states**2)), math.isqrt(2**24 // (moves * nodes)))
    beliefs = min(32 * states, 128, affordable)
    return beliefs if beliefs >= 2 * states > 2 else states


@jit_loop(5)
def _bound(
    channel: Channel, successors: Array, test: Array | None, validity: Array, tol: Any, beliefs: int
) -> tuple[Result, Array]:
    def solve(single: Channel) -> tuple[Result, Array]:
        # Where every belief is sure of the state, a map is no more than a symbol.
        view = View() if beliefs == len(single.feasible) else every_action(single)
        kernel = viewed_kernel(single, view) * validity
        found = bound_on_graph(kernel, successors, None if test is None else test.T, beliefs)
        unforeseen = ((found.test == 0) & (found.caused > 1e-9)).T
        # A bad traced input is NaN by now, and must not give a number or a gradient.
        spoilt = 0 * jax.lax.stop_gradient(kernel.sum() + found.test.sum())
        result = optimum_bracket(
            jnp.maximum(found.lower, 0) + spoilt,
            jnp.where(unforeseen.any(), jnp.inf, found.upper) + spoilt,
            gradient_of=found.moving,
            quote="upper",
            tol=tol,
            params={"test": found.test.T, "beliefs": found.beliefs},
        )
        return result, unforeseen

    return each_q(solve, channel)
