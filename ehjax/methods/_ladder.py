"""Climbing the stages of effort for one channel, keeping the best of every method.

An effort runs all the stages of the efforts below it first, and nothing is ever discarded for a
worse result. So more effort cannot widen a bracket, whatever a search does.
"""

import logging
import math

import numpy as np

from ehjax.channels._real_output import CLOSING_TOL
from ehjax.core._entropy import LN2
from ehjax.finite_state._effort import EFFORTS
from ehjax.finite_state._method import Candidate, Method, Problem
from ehjax.finite_state._traced_effort import TRACED_EFFORTS
from ehjax.methods._table import METHODS, methods_for

_progress = logging.getLogger("ehjax.progress")

_CLOSED = 1e-9  # bits
# After these stages a search goes on only if it trails by less than this share of the width.
_OPEN_STAGES, _TRAILING = 2, 0.25
_REPORTED_SECONDS, _MOST_REPORTS = 5.0, 20
# In nats: how far a search's estimate, made in float32, may lie from what its judge finds.
_ESTIMATE_ERROR = 2e-5


def best_candidates(problem: Problem, effort: int) -> list[Candidate]:
    """The best candidate of each method, judged. The channel is concrete."""
    ladder = _Ladder(problem)
    stages = [seconds for added in EFFORTS[: effort + 1] for seconds in added]
    closed = _CLOSED if problem.channel._gaussian is None else CLOSING_TOL
    for stage, seconds in enumerate(stages):
        wanted = LN2 * (problem.tol if stage and problem.tol else min(problem.tol or 1, closed))
        for end in (ladder.bounds, ladder.rates):
            end.admit_searches()
            leaders = end.leaders(ladder.width() * _TRAILING if stage >= _OPEN_STAGES else math.inf)
            sharing = sum(method.shares_time for method in leaders) if stage else 1
            for method in leaders:
                if ladder.has_reached(wanted):
                    return ladder.judge()
                ladder.search(end, method, seconds / 2 / (sharing if method.shares_time else 1))
    return ladder.judge()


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

    def __init__(self, problem: Problem, end: str) -> None:
        self.problem, self.sign = problem, 1 if end == "lower" else -1
        self.methods = [method for method in methods_for(problem.channel) if method.end == end]
        self.searched: list[Method] = []
        self.proved: dict[str, Candidate] = {}
        self.waiting: list[Candidate] = []
        for method in self.methods:
            for candidate in method.proposals(problem):
                self._keep_better(candidate)

    def admit_searches(self) -> None:
        fresh = (method for method in self.methods if method not in self.searched)
        self.searched += [
            method for method in fresh if method.is_searched(method.stand_in(self.problem, 1))
        ]

    def merits(self) -> dict[str, float]:
        found = sorted([*self.proved.values(), *self.waiting], key=self._merit)
        return {candidate.name: self._merit(candidate) for candidate in found}

    def best(self) -> float:
        return max(self.sign * max(self.merits().values(), default=0), 0)

    def leaders(self, slack: float) -> list[Method]:
        """A search that has not fitted into its time so far keeps its chance."""
        merits = self.merits()
        least = max((merits.get(one.name, -math.inf) for one in self.searched), default=0) - slack
        return [one for one in self.searched if not merits.get(one.name, math.inf) < least]

    def judge(self) -> list[Candidate]:
        """Each judge takes a moment to compile, so a candidate that is clearly beaten is spared."""
        for candidate in sorted(self.waiting, key=self._merit, reverse=True):
            rival = self.proved.get(candidate.name)
            if rival is None or self._merit(candidate) + _ESTIMATE_ERROR > self._merit(rival):
                self._keep_better(candidate)
        self.waiting = []
        return list(self.proved.values())

    def _keep_better(self, candidate: Candidate) -> None:
        judged = METHODS[candidate.name].judged(self.problem, candidate)
        rival = self.proved.get(candidate.name, judged)
        self.proved[candidate.name] = max(judged, rival, key=self._merit)

    def _merit(self, candidate: Candidate) -> float:
        return -math.inf if math.isnan(candidate.nats) else self.sign * float(candidate.nats)


class _Ladder:
    def __init__(self, problem: Problem) -> None:
        self.problem, problem.report = problem, self._report
        self.rates, self.bounds = _End(problem, "lower"), _End(problem, "upper")
        self.searching, self.parts, self.reported = "", 0, 0
        self.spent: dict[str, float] = {}  # the seconds of each method's last search

    def width(self) -> float:
        return max(self.bounds.best() - self.rates.best(), 0)

    def has_reached(self, width: float) -> bool:
        """The searches' estimates decide whether it is worth asking the judges."""
        if self.width() <= width:
            self.judge()
        return self.width() <= width

    def search(self, end: _End, method: Method, seconds: float) -> None:
        if seconds < method.least_growth * self.spent.get(method.name, 0):
            return
        self.searching, self.reported, self.spent[method.name] = method.name, -1, seconds
        self.parts = min(int(seconds / _REPORTED_SECONDS), _MOST_REPORTS)
        self._report(0)
        # A search may overflow or divide by 0. Its judge then finds that it proves nothing.
        with np.errstate(all="ignore"):
            found = method.searched(self.problem, seconds)
        if found is not None:
            end.waiting.append(found)
            if math.isfinite(found.nats):
                self.problem.latest[method.name] = found

    def judge(self) -> list[Candidate]:
        return self.rates.judge() + self.bounds.judge()

    def _report(self, done: float) -> None:
        if self.parts and int(done * self.parts) > self.reported:
            self.reported = int(done * self.parts)
            ends = self.rates.best() / LN2, self.bounds.best() / LN2
            what = self.searching.replace("_", " ")
            _progress.info(
                "about %.5f to %.5f bits so far; %s search %d%% done", *ends, what, 100 * done
            )
