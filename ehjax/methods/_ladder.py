"""Climbing the stages of effort for one channel, keeping the best of every method.

An effort runs all the stages of the efforts below it first, and nothing is ever discarded for a
worse result. So more effort cannot widen a bracket, whatever a search does.
"""

import copy
import functools
import logging
import math

import numpy as np

from ehjax.channels.noise._real_output import CLOSING_TOL
from ehjax.core._entropy import LN2
from ehjax.finite_state._effort import EFFORTS
from ehjax.finite_state._method import Candidate, Method, Problem
from ehjax.finite_state._progress import searches
from ehjax.finite_state._traced_effort import TRACED_EFFORTS
from ehjax.finite_state.common._q_graph import Report
from ehjax.methods._side_by_side import side_by_side, stop_if_abandoned
from ehjax.methods._table import METHODS, methods_for

_CLOSED = 1e-9  # bits
# A search goes on to the next stage only if it trails by less than this share of the width.
_TRAILING = 0.25
_REPORTED_SECONDS, _MOST_REPORTS = 5.0, 20
# In nats: how far a search's estimate, made in float32, may lie from what its judge finds.
_ESTIMATE_ERROR = 2e-5


def best_candidates(problem: Problem, effort: int) -> list[Candidate]:
    """The best candidate of each method, judged. The channel is concrete."""
    bounds, rates = ends = side_by_side(
        lambda: _End(problem, "upper"), lambda: _End(problem, "lower")
    )
    bounds.other, rates.other = rates, bounds
    closed = _CLOSED if problem.channel._gaussian is None else CLOSING_TOL

    def width() -> float:
        return max(bounds.best() - rates.best(), 0)

    for stage, seconds in enumerate(EFFORTS[: effort + 1]):
        wanted = LN2 * (problem.tol if stage and problem.tol else min(problem.tol or 1, closed))
        # The searches' estimates decide whether it is worth asking the judges.
        if width() <= wanted:
            side_by_side(bounds.judge, rates.judge)
        if width() <= wanted:
            break
        # Neither end may read what the other is still finding, or timing would decide the result.
        side_by_side(bounds.admit, rates.admit)
        side_by_side(*(functools.partial(end.try_out, EFFORTS[0] / 2) for end in ends))
        if stage:
            side_by_side(*(functools.partial(e.climb, seconds / 2, e.other.best()) for e in ends))
    upper, lower = side_by_side(bounds.judge, rates.judge)
    return lower + upper


def traced_candidates(problem: Problem, effort: int) -> list[Candidate]:
    """Every candidate of this effort and of those below it, judged. The channel may be traced."""
    methods = methods_for(problem.channel)
    found = [method.judged(problem, one) for method in methods for one in method.proposals(problem)]
    for sizes in TRACED_EFFORTS[: effort + 1]:
        problem.latest = {}
        for method in methods:
            if (candidate := method.searched_traced(problem, sizes)) is not None:
                problem.latest[method.name] = method.judged(problem, candidate)
        found += problem.latest.values()
    return found


class _End:
    """What has been found for one end. A candidate's merit is larger the better it is."""

    other: "_End"

    def __init__(self, problem: Problem, end: str) -> None:
        self.methods = [method for method in methods_for(problem.channel) if method.end == end]
        quick = [method for method in self.methods if not method.proposes_slowly]
        found = [one for method in quick for one in method.proposals(problem)]
        # Each end reports for itself. The copy still shares what the searches hand on.
        self.problem, self.sign = copy.copy(problem), 1 if end == "lower" else -1
        self.slow = [method for method in self.methods if method.proposes_slowly]
        self.untried: list[Method] = []
        self.searched: list[Method] = []
        self.spent: dict[str, float] = {}  # the seconds of each method's last result
        self.proved: dict[str, Candidate] = {}
        self.waiting: list[Candidate] = []
        for candidate in found:
            self._keep_better(candidate)

    def admit(self) -> None:
        fresh = (method for method in self.methods if method not in self.searched)
        self.untried = [one for one in fresh if one.is_searched(one.stand_in(self.problem, 1))]

    def try_out(self, seconds: float) -> None:
        """Every search begins with a short run."""
        while self.slow:
            for candidate in self.slow.pop().proposals(self.problem):
                self._keep_better(candidate)
        for method in self.untried:
            self._search(method, seconds)
        self.searched += self.untried

    def climb(self, seconds: float, other_best: float) -> None:
        """Searches that have not fitted into their time go first, and may outrun the others."""
        newcomers = [one for one in self.searched if one.name not in self.spent]
        sharing = sum(method.shares_time for method in newcomers)
        for method in newcomers:
            self._search(method, seconds / (sharing if method.shares_time else 1))
        leaders = self.leaders(_TRAILING * max(self.sign * (other_best - self.best()), 0))
        # The slack comes from a width that the other end is about to narrow, so it may keep a
        # rival that cannot catch up. That must not cost the best scheme its time.
        favourite = self._first(leaders) if leaders and self.sign > 0 else None
        sharing = sum(method.shares_time or method is favourite for method in leaders)
        for method in (one for one in leaders if one not in newcomers):
            share = seconds / (sharing if method.shares_time and method is not favourite else 1)
            if share >= method.least_growth * self.spent[method.name]:
                self._search(method, share)
        self.judge()

    def merits(self) -> dict[str, float]:
        found = sorted([*self.proved.values(), *self.waiting], key=self._merit)
        return {candidate.name: self._merit(candidate) for candidate in found}

    def best(self) -> float:
        return max(self.sign * max(self.merits().values(), default=0), 0)

    def leaders(self, slack: float) -> list[Method]:
        if not (rivals := [one for one in self.searched if one.name in self.spent]):
            return []
        merits, first = self.merits(), self._first(rivals)
        finite, best = first.stand_in(self.problem, 1), merits[first.name]
        return [
            one for one in rivals if merits[one.name] >= best - slack * first.leeway(finite, one)
        ]

    def judge(self) -> list[Candidate]:
        """Each judge takes a moment to compile, so a candidate that is clearly beaten is spared."""
        for candidate in sorted(self.waiting, key=self._merit, reverse=True):
            rival = self.proved.get(candidate.name)
            if rival is None or self._merit(candidate) + _ESTIMATE_ERROR > self._merit(rival):
                self._keep_better(candidate)
        self.waiting = []
        return list(self.proved.values())

    def _search(self, method: Method, seconds: float) -> None:
        self.problem.report = self._reporter(method, seconds)
        self.problem.report(0)
        # A search may overflow or divide by 0. Its judge then finds that it proves nothing.
        with np.errstate(all="ignore"):
            found = method.searched(self.problem, seconds)
        if found is not None:
            self.spent[method.name] = seconds
            self.waiting.append(found)
            if math.isfinite(found.nats):
                self.problem.latest[method.name] = found

    def _first(self, methods: list[Method]) -> Method:
        merits = self.merits()
        return max(methods, key=lambda one: merits[one.name])

    def _keep_better(self, candidate: Candidate) -> None:
        judged = METHODS[candidate.name].judged(self.problem, candidate)
        rival = self.proved.get(candidate.name, judged)
        self.proved[candidate.name] = max(judged, rival, key=self._merit)

    def _merit(self, candidate: Candidate) -> float:
        return -math.inf if math.isnan(candidate.nats) else self.sign * float(candidate.nats)

    def _reporter(self, method: Method, seconds: float) -> Report:
        """A long search reports every few seconds. A short one does so once, and more quietly."""
        parts, reported = min(int(seconds / _REPORTED_SECONDS), _MOST_REPORTS), -1
        what, level = method.name.replace("_", " "), logging.INFO if parts else logging.DEBUG

        def report(done: float) -> None:
            nonlocal reported
            stop_if_abandoned()
            if int(done * parts) > reported and searches.isEnabledFor(level):
                reported = int(done * parts)
                ends = [end.best() / LN2 for end in (self, self.other)[:: self.sign]]
                line = "about %.5f to %.5f bits so far; %s search %d%% done"
                searches.log(level, line, *ends, what, 100 * done)

        return report
