"""The delay bound as a method of the general bracket."""

import numpy as np

from ehjax.channels._views import View, searched_actions, viewed_kernel
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Search,
    clean_table,
    is_unifilar,
    misfit_cost,
    rounding,
)
from ehjax.finite_state._traced_effort import Effort
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.upper.delay._judge import delay_bound
from ehjax.finite_state.upper.delay._search import search_delay
from ehjax.finite_state.upper.window._judge import Window
from ehjax.finite_state.upper.window._search import WindowSizes
from ehjax.finite_state.upper.window._sizes import class_count

# The graph has a few nodes for each state, so that it can follow the receiver's guess of it.
_NODES_PER_STATE, _MOST_NODES = 4, 48
_EVALUATIONS = 30
# The entries of the decision process and of the test law that a second of search can handle.
_ENTRIES_PER_SECOND = 4e4
_LONGEST = 8


class DelaySearch(Search):
    def applies(self, problem: Problem) -> bool:
        if problem.knows_outputs or problem.split is None:
            return False
        return is_unifilar(problem.kernel(View()))

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return self._descend(problem, run.seconds, run.report)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        """The kernel's zeros are hidden, but a receiver that sees more makes it unifilar."""
        if problem.knows_outputs or problem.channel._seen_count == 1:
            return None
        return self._descend(problem, effort.window_seconds, None)

    def _descend(self, problem: Problem, seconds: float, report: Report | None) -> Candidate | None:
        split = problem.split
        if split is None or not (sizes := _sizes(split.kernel.shape, problem.outputs, seconds)):
            return None
        driven = viewed_kernel(problem.channel, searched_actions(problem.channel))
        nats, proof = search_delay(split.kernel, split.noise, driven, sizes, report)
        return Candidate(nats, View(noiseless=True), proof, sizes.window)


class DelayCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if problem.feedback or (split := problem.split) is None:
            return np.nan
        bound = delay_bound(split.kernel, split.noise, candidate.tables, candidate.sizes)
        return bound + misfit_cost(split) + rounding(candidate.tables.values)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = candidate.tables._asdict() | clean_table(problem.split)
        return Evidence(candidate.name, tables, {"past": candidate.sizes.past})


DELAY = Method("delay", DelaySearch(), DelayCertificate())


def _sizes(clean_shape: tuple[int, ...], outputs: int, seconds: float) -> WindowSizes | None:
    """The longest window that fits; None if not even one slot does."""
    states, symbols, clean, _ = clean_shape
    nodes, classes = min(_NODES_PER_STATE * states, _MOST_NODES), class_count(outputs)
    most = min(_ENTRIES_PER_SECOND * seconds, MOST_TABLE_ENTRIES / 8)
    for past in range(_LONGEST, 0, -1):
        entries = nodes * (states * symbols * clean**past + outputs * classes**past)
        if entries <= most:
            return WindowSizes(Window(past, 1, classes), nodes, _EVALUATIONS)
    return None
