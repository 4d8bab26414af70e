"""The dual bound as a method of the general bracket."""

import math
from typing import Any

import numpy as np

from ehjax.channels._channel import Channel
from ehjax.channels._views import (
    View,
    every_action,
    every_action_shape,
    every_local_action,
    folded,
    members_of,
    viewed_kernel,
)
from ehjax.finite_state._effort import Effort, Shape, in_turn, most_layers
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Search,
    is_unifilar,
)
from ehjax.finite_state.common._graph_judge import Kernel
from ehjax.finite_state.common._padding import padded
from ehjax.finite_state.common._q_graph import outline
from ehjax.finite_state.upper.dual import _traced_search
from ehjax.finite_state.upper.dual._judge import judge_dual
from ehjax.finite_state.upper.dual._search import search_dual
from ehjax.finite_state.upper.dual._sizes import dual_sizes, traced_sizes


class DualSearch(Search):
    """With a clock, a belief covers the states of one phase, and a map reads those alone."""

    def __init__(self, name: str, clocked: bool) -> None:
        self.name, self.clocked = name, clocked

    def applies(self, problem: Problem) -> bool:
        return (problem.period > 1) == self.clocked

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        channel, clock = problem.channel, problem.period if self.clocked else 1
        shape, symbols = _shape(channel, clock), channel.feasible.shape[1]
        splits = self.clocked or not is_unifilar(problem.kernel(View()))
        if dual_sizes(shape, clock, run.seconds, clock, symbols, splits) is None:
            return None  # before the kernel of every map is built
        kernel = np.asarray(_kernel(channel, clock))
        graph = outline(kernel, most_layers(run.seconds), clock)
        # Where no output is the rule, the transmitter turns the thin deep layers against the test.
        graph = graph if graph.silence > 2.02 else graph._replace(deepest=0)
        if (sizes := dual_sizes(shape, graph.layers, run.seconds, clock, symbols, splits)) is None:
            return None
        step = run.earlier[self.name].resume if self.name in run.earlier else 1.0
        with in_turn(run.seconds, graph.layers):
            nats, proof, step = search_dual(kernel, graph, sizes, step, run.report)
        return Candidate(nats, tables=proof, resume=step)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        if self.clocked or not (sizes := traced_sizes(_shape(problem.channel, 1), effort.level)):
            return None
        return Candidate(tables=_traced_search.search_dual(_kernel(problem.channel, 1), *sizes))


class DualCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        clock = 1 if candidate.tables.phases is None else problem.period
        rows = "successors", "live", "test_law", "phases", "beliefs", "corners", "weights"
        proof = padded(candidate.tables, values=(0, 1), **dict.fromkeys(rows, (0,)))
        return judge_dual(_kernel(problem.channel, clock), proof, clock)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = with_checkable_splits(candidate.tables)
        clocked = tables["phases"] is not None
        del tables["live" if clocked else "phases"]
        return Evidence(candidate.name, tables, {"period": problem.period} if clocked else {})


DUAL = Method("dual", DualSearch("dual", clocked=False), DualCertificate())
CLOCKED_DUAL = Method("clocked_dual", DualSearch("clocked_dual", clocked=True), DualCertificate())


def _shape(channel: Channel, clock: int) -> Shape:
    """That of the kernel of one phase, without building it."""
    if clock == 1:
        return every_action_shape(channel)
    symbols = channel.feasible[members_of(channel, clock)[0]].sum(1).tolist()
    return len(symbols), math.prod(symbols), channel._symbol_shape[2], len(symbols)


def _kernel(channel: Channel, clock: int) -> Kernel:
    if clock == 1:
        return viewed_kernel(channel, every_action(channel))
    members = members_of(channel, clock)
    return folded(viewed_kernel(channel, every_local_action(channel, members)), members)


def with_checkable_splits(proof: Any) -> dict[str, Any]:
    """The tables of a proof that has beliefs, without entries that a ball's radius would drown.

    The checker could not be sure that a mixture with such an entry fits under its posterior.
    """
    beliefs = np.where(proof.beliefs < 1e-110, 0, proof.beliefs)
    beliefs[: beliefs.shape[1]] = np.eye(beliefs.shape[1])
    weights = np.where(proof.weights < 1e-15, 0, proof.weights)
    return proof._asdict() | {"beliefs": beliefs, "weights": weights}
