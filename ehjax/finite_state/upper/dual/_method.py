"""The dual bound as a method of the general bracket."""

import math
from typing import Any

import numpy as np

from ehjax.channels._channel import Channel
from ehjax.channels._views import (
    every_action,
    every_action_shape,
    every_local_action,
    folded,
    members_of,
    viewed_kernel,
)
from ehjax.finite_state import _traced_effort
from ehjax.finite_state._effort import in_turn, most_layers
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Search,
    rounding,
)
from ehjax.finite_state.common._graph_judge import Kernel
from ehjax.finite_state.common._padding import padded
from ehjax.finite_state.common._q_graph import outline
from ehjax.finite_state.upper.dual import _traced_search
from ehjax.finite_state.upper.dual._judge import DualProof, dual_bound
from ehjax.finite_state.upper.dual._search import search_dual
from ehjax.finite_state.upper.dual._sizes import dual_sizes

# Where no output is the rule, the transmitter turns the thin deep layers against the test law.
_EVEN_SILENCE = 2.02  # slots
# Anything less would drown in the radius of a ball, and its whole mixture would not surely fit.
_LEAST_BELIEF, _LEAST_WEIGHT = 1e-110, 1e-15


class DualSearch(Search):
    def applies(self, problem: Problem) -> bool:
        return problem.period == 1

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        shape = every_action_shape(problem.channel)
        if dual_sizes(shape, 1, run.seconds) is None:
            return None
        view = every_action(problem.channel)
        kernel = problem.kernel(view)
        graph = outline(kernel, most_layers(run.seconds))
        graph = graph if graph.silence > _EVEN_SILENCE else graph._replace(deepest=0)
        if (sizes := dual_sizes(shape, graph.deepest + 1, run.seconds)) is None:
            return None
        with in_turn(run.seconds, graph.layers):
            nats, proof, step = search_dual(
                kernel, graph, sizes, _last_step(run, "dual"), run.report
            )
        return Candidate(nats, view, proof, resume=step)

    def in_jax(self, problem: Problem, effort: _traced_effort.Effort) -> Candidate | None:
        if not (sizes := _traced_effort.dual_sizes(effort, every_action_shape(problem.channel))):
            return None
        view = every_action(problem.channel)
        kernel = viewed_kernel(problem.channel, view)
        return Candidate(0, view, _traced_search.search_dual(kernel, *sizes, effort.sweeps))


class DualCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        kernel = viewed_kernel(problem.channel, every_action(problem.channel))
        return dual_bound(kernel, _padded(candidate.tables)) + rounding(candidate.tables.values)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        return Evidence(candidate.name, with_checkable_splits(candidate.tables))


class ClockedDualSearch(DualSearch):
    """A belief covers the states of one phase, and the actions are the maps on those alone."""

    def applies(self, problem: Problem) -> bool:
        return problem.period > 1

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        period, members = problem.period, members_of(problem.channel, problem.period)
        states, maps = members.shape[1], problem.channel.feasible[members[0]].sum(1).tolist()
        shape = states, math.prod(maps), problem.outputs, states
        if (sizes := dual_sizes(shape, period, run.seconds, period)) is None:
            return None
        kernel = np.asarray(_folded_kernel(problem.channel, period))
        graph = outline(kernel, most_layers(run.seconds), period)
        with in_turn(run.seconds, graph.layers):
            nats, proof, step = search_dual(
                kernel, graph, sizes, _last_step(run, "clocked_dual"), run.report
            )
        return Candidate(nats, tables=proof, resume=step)

    def in_jax(self, problem: Problem, effort: _traced_effort.Effort) -> None:
        return None


class ClockedDualCertificate(DualCertificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        kernel, proof = _folded_kernel(problem.channel, problem.period), candidate.tables
        return dual_bound(kernel, _padded(proof), problem.period) + rounding(proof.values)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = with_checkable_splits(candidate.tables) | {"phases": candidate.tables.phases}
        del tables["live"]
        return Evidence(candidate.name, tables, {"period": problem.period})


DUAL = Method("dual", DualSearch(), DualCertificate())
CLOCKED_DUAL = Method("clocked_dual", ClockedDualSearch(), ClockedDualCertificate())


def _last_step(run: Run, name: str) -> float:
    """The step size at which the last run of this search ended."""
    return run.earlier[name].resume if name in run.earlier else 1.0


def _padded(proof: DualProof) -> DualProof:
    rows = "successors", "live", "test_law", "phases", "beliefs", "corners", "weights"
    return padded(proof, values=(0, 1), **dict.fromkeys(rows, (0,)))


def _folded_kernel(channel: Channel, period: int) -> Kernel:
    members = members_of(channel, period)
    return folded(viewed_kernel(channel, every_local_action(channel, members)), members)


def with_checkable_splits(proof: Any) -> dict[str, Any]:
    """The tables of a proof that has beliefs, without the crumbs in its mixtures."""
    beliefs = np.where(proof.beliefs < _LEAST_BELIEF, 0, proof.beliefs)
    beliefs[: beliefs.shape[1]] = np.eye(beliefs.shape[1])
    weights = np.where(proof.weights < _LEAST_WEIGHT, 0, proof.weights)
    tables = {name: table for name, table in proof._asdict().items() if name != "phases"}
    return tables | {"beliefs": beliefs, "weights": weights}
