"""The Q-graph lower bound on the feedback capacity, for a user's own graph and encoder.

It is the controller of `capacity`, whose judge has the inequality, on a graph that stays as given.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.channels._batching import Channel, check_channel, over_q
from ehjax.channels._strategies import frozen
from ehjax.channels._views import View, listed_inputs, viewed_kernel
from ehjax.core._checks import (
    known_value,
    probability_rows,
    size_of,
    tolerance,
    whole_number,
    within_limit,
)
from ehjax.core._compiling import jit_loop
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.finite_state._method import Candidate, Method, Problem, Search, check_fit
from ehjax.finite_state.common._chain_judge import first_states
from ehjax.finite_state.common._q_graph import checked_at_nodes, checked_graph
from ehjax.finite_state.lower.controller._jax_search import from_best_start, search_on_graph
from ehjax.finite_state.lower.controller._judge import controller_bounds
from ehjax.finite_state.lower.controller._method import ControllerCertificate, ControllerScheme
from ehjax.methods._ceiling import trivial_bits

MAX_TERMS, MAX_SEARCHED_TERMS = 2**33, 2**26  # of one step of the chain


@require_float64
def graph_rate(
    channel: Channel,
    graph: Int[ArrayLike, "n y"] | list,
    policy: Float[ArrayLike, "n u m"] | list | None = None,
    update: Float[ArrayLike, "u m y m"] | list | None = None,
    *,
    memories: int | None = None,
    tol: float = 1e-6,
) -> Result:
    """A rate that is achievable **with feedback**, by an encoder that follows a Q-graph.

    It bounds the capacity without feedback only where the transmitter knows the outputs anyway, as
    on a noiseless battery; `scheme_rate(channel, result, feedback=False)` raises if it does not.

    The encoder has a private memory m, and the rate is I(M, U; Y | N) − I(M′; N, Y | N′) for the
    node N. Both sides know the first state, and start at the best node and memory for it. A table
    that is left out is found by a local search. The result is differentiable in the channel and in
    the tables given.

    Args:
        channel: Any channel with finitely many outputs.
        graph: `graph[n, y]` is the node that follows node n and output y.
        policy: `policy[n, u, m]` = p(u | n, m). The input u is a symbol, or a row of
            `params["strategies"]` if the transmitter sees the state.
        update: `update[u, m, y, m′]` = p(m′ | u, m, y). On a unifilar channel the search tries the
            update under which m is the state.
        memories: How many to search with, if no table says so. By default the number of states,
            and at least 12 if the transmitter sees the state.
        tol: The bracket width wanted, in bits.

    Returns:
        The `value` is the lower end. The bracket holds the rate above for the tables in `params`,
        `"policy"` and `"update"`, so its upper end is no bound on the capacity. A negative rate is
        given as 0, with its own gradient.
    """
    channel = check_channel(channel)
    (states, _, outputs, _), inputs = channel._symbol_shape, listed_inputs(channel)
    successors, fits = checked_graph(graph, outputs)
    given = [size_of(table)[-1] for table in (policy, update) if len(size_of(table)) > 2]
    usual = given[0] if given else max(states, 12 * channel._sees_state)
    memories = whole_number(usual if memories is None else memories, "memories", 1, 4096)
    terms = len(successors), states, inputs, outputs, memories, states + memories
    most = MAX_SEARCHED_TERMS if policy is None or update is None else MAX_TERMS
    advice = "; use fewer nodes, memories or strategies"
    within_limit(terms, most, "a step over the nodes, states, inputs, outputs and memories", advice)
    if policy is not None:
        policy = checked_at_nodes(policy, "policy", (len(successors), inputs, memories))
    if update is not None:
        if size_of(update) != (shape := (inputs, memories, outputs, memories)):
            raise ValueError(
                f"update[u, m, y, m′] must have the shape {shape}, got {size_of(update)}"
            )
        update = probability_rows(update, "update")
    return _graph_rate(channel, successors, policy, update, fits, tolerance(tol), memories)


@jit_loop(6)
def _graph_rate(
    channel: Channel, graph: Array, policy: Any, update: Any, fits: Array, tol: Any, memories: int
) -> Result:
    def rate(single: Channel) -> Result:
        view = _listed_view(single)
        kernel, held = jax.lax.stop_gradient((viewed_kernel(single, view), (policy, update)))
        proof = search_on_graph(kernel, graph, held[0], held[1], memories)
        proof = from_best_start(kernel, first_states(single), proof)[1]
        lower, upper = controller_bounds(kernel, first_states(single), proof)
        params = {name: getattr(proof, name) for name in ("successors", "policy", "update")}
        if view.strategies is not None:
            params["strategies"] = single._listed_strategies
        moving = proof._replace(
            policy=proof.policy if policy is None else policy,
            update=proof.update if update is None else update,
        )
        return optimum_bracket(
            fits * lower,
            fits * jnp.maximum(upper, 0),
            gradient_of=fits * GRAPH_SCHEME.rate(single, Candidate(0, view, moving)),
            quote="lower",
            tol=tol,
            params=params | {"feedback": True},
            ceiling=trivial_bits(single),
        )

    return over_q(rate, channel)


class GraphScheme(ControllerScheme):
    """The encoder of a result of `graph_rate`."""

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        channel, view = problem.channel, _listed_view(problem.channel)
        graph, policy, update = (params[name] for name in ("successors", "policy", "update"))
        listed = channel._listed_strategies
        own, other = (
            params.get("strategies", np.zeros(0)),
            np.zeros(0) if listed is None else listed,
        )
        check_fit("strategies", np.shape(own), other.shape)
        check_fit(
            "inputs and outputs", update.shape[::2], (listed_inputs(channel), problem.outputs)
        )
        same = (own == other).all()
        if known_value(same) == np.False_:
            raise ValueError("the scheme was made for other strategies than this channel's")
        policy = policy * jnp.where(same, 1, jnp.nan)
        kernel = viewed_kernel(channel, view)
        proof = search_on_graph(kernel, graph, policy, update, policy.shape[2])
        nats, proof = from_best_start(kernel, first_states(channel), proof)
        return Candidate(nats, view, proof)


GRAPH_SCHEME = GraphScheme("graph")
GRAPH = Method("graph", Search(), ControllerCertificate(), GRAPH_SCHEME)


def _listed_view(channel: Channel) -> View:
    if (listed := channel._listed_strategies) is None:
        return View()
    return View(frozen(np.repeat(listed, len(channel.feasible) // listed.shape[1], axis=1)))
