"""Which search runs when, and for how long.

Each effort adds a stage with a larger budget. A stage gives every new search a short run, and
then shares its budget among those that lead. Nothing is discarded for a worse result, so more
effort cannot widen a bracket, whatever a search does.

The two ends work in a thread each. They exchange values only between steps, while both stand
still, so timing cannot change a result.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ehjax.channels.noise._real_output import CLOSING_TOL
from ehjax.core._entropy import LN2
from ehjax.finite_state._effort import EFFORTS
from ehjax.finite_state._method import Candidate, Method, Problem, Run
from ehjax.finite_state._progress import searches
from ehjax.methods._table import METHODS, methods_for
from ehjax.methods._threads import in_two_threads, stop_if_abandoned


class Schedule(NamedTuple):
    """The scheduler's settings.

    Attributes:
        stages: The seconds that each effort adds, for both ends together.
        closed_bits: A bracket this narrow needs no further search.
        trailing: A search goes on if it trails the leader by less than this share of the width.
        hopeless: That share shrinks by this factor for a search that gains little from more time.
        lagging: A controller below this share of the duality bound may be at a poor local maximum,
            and a source then joins in.
        estimate_error: The nats by which a search's float32 estimate may miss its judge's figure.
        report_every: The seconds of budget between two lines of progress.
        slow_proposals: Methods whose proposals take seconds, and so wait for the first stage.
        compiled: Methods of fixed sizes, or whose time is mostly compilation. Each gets a whole
            stage beside the others, and runs again only with `least_growth` times its last budget.
    """

    stages: tuple[float, ...] = EFFORTS
    closed_bits: float = 1e-9
    trailing: float = 0.25
    hopeless: float = 0.1
    lagging: float = 0.85
    estimate_error: float = 2e-5
    report_every: float = 5.0
    slow_proposals: tuple[str, ...] = ("throughput",)
    compiled: tuple[str, ...] = ("virtual_battery", "codeword", "hidden_source", "delay")
    least_growth: float = 4.0


SCHEDULE = Schedule()


def best_candidates(problem: Problem, effort: int) -> list[Candidate]:
    """The best candidate of each method, judged. The channel is concrete."""
    bounds, rates = in_two_threads(lambda: _End(problem, "upper"), lambda: _End(problem, "lower"))
    closed = SCHEDULE.closed_bits if problem.channel._gaussian is None else CLOSING_TOL

    def at_both_ends(step: Callable[["_End", float, "_Opposite"], None], seconds: float) -> None:
        upper, lower = (_Opposite(end.best(), dict(end.latest)) for end in (bounds, rates))
        in_two_threads(lambda: step(bounds, seconds, lower), lambda: step(rates, seconds, upper))

    for stage, seconds in enumerate(SCHEDULE.stages[: effort + 1]):
        wanted = LN2 * (problem.tol if stage and problem.tol else min(problem.tol or 1, closed))
        # The searches' estimates decide whether it is worth asking the judges.
        if bounds.best() - rates.best() <= wanted:
            in_two_threads(bounds.judge, rates.judge)
        if bounds.best() - rates.best() <= wanted:
            break
        bounds.stage = rates.stage = stage
        at_both_ends(_End.try_out, SCHEDULE.stages[0] / 2)
        if stage:
            at_both_ends(_End.climb, seconds / 2)
    upper, lower = in_two_threads(bounds.judge, rates.judge)
    return lower + upper


class _Opposite(NamedTuple):
    """What the other end had found when this step began."""

    nats: float
    latest: Mapping[str, Candidate]


class _End:
    """What has been found for one end. A candidate's merit is larger the better it is."""

    def __init__(self, problem: Problem, end: str) -> None:
        self.problem = dataclasses.replace(problem)  # with caches of its own
        self.sign = 1 if end == "lower" else -1
        self.methods = [method for method in methods_for(problem.channel) if method.end == end]
        self.to_propose = [one for one in self.methods if one.name in SCHEDULE.slow_proposals]
        self.stage = 0
        self.admitted: list[Method] = []
        self.spent: dict[str, float] = {}  # the seconds behind each method's last result
        self.latest: dict[str, Candidate] = {}
        self.proved: dict[str, Candidate] = {}
        self.unjudged: list[Candidate] = []
        self._propose([one for one in self.methods if one not in self.to_propose])

    def best(self) -> float:
        return max(self.sign * max(self._merits().values(), default=0), 0)

    def try_out(self, seconds: float, opposite: _Opposite) -> None:
        """Every search begins with a short run."""
        self._propose(self.to_propose)
        self.to_propose = []
        fresh = [m for m in self.methods if m not in self.admitted and self._admits(m, opposite)]
        for method in fresh:
            self._search(method, seconds, opposite)
        self.admitted += fresh

    def climb(self, seconds: float, opposite: _Opposite) -> None:
        """Searches that have not fitted into their time go first, and may outrun the others."""
        newcomers = [one for one in self.admitted if one.name not in self.spent]
        sharing = [one for one in newcomers if one.name not in SCHEDULE.compiled]
        for method in newcomers:
            self._search(method, seconds / (len(sharing) if method in sharing else 1), opposite)
        leaders = self._leaders(max(self.sign * (opposite.nats - self.best()), 0))
        # The other end is about to narrow the width, so the leaders may include one that cannot
        # catch up. That must not cost the best scheme its time.
        favourite = self._first(leaders) if leaders and self.sign > 0 else None
        sharing = [one for one in leaders if one.name not in SCHEDULE.compiled or one is favourite]
        for method in (one for one in leaders if one not in newcomers):
            share = seconds / (len(sharing) if method in sharing and method is not favourite else 1)
            least = SCHEDULE.least_growth * self.spent[method.name]
            if method.name not in SCHEDULE.compiled or share >= least:
                self._search(method, share, opposite)
        self.judge()

    def judge(self) -> list[Candidate]:
        """Each judge takes a moment to compile, so a candidate that is clearly beaten is spared."""
        for candidate in sorted(self.unjudged, key=self._merit, reverse=True):
            rival, hope = self.proved.get(candidate.name), self._merit(candidate)
            if rival is None or hope + SCHEDULE.estimate_error > self._merit(rival):
                self._keep_better(candidate)
        self.unjudged = []
        return list(self.proved.values())

    def _admits(self, method: Method, opposite: _Opposite) -> bool:
        rate, bound = self.latest.get("controller"), opposite.latest.get("dual")
        if method.name == "source" and rate and bound and rate.nats < SCHEDULE.lagging * bound.nats:
            return True
        return method.search.applies(method.finite_problem(self.problem, 1))

    def _leaders(self, width: float) -> list[Method]:
        if not (rivals := [one for one in self.admitted if one.name in self.spent]):
            return []
        merits, first = self._merits(), self._first(rivals)
        finite = first.finite_problem(self.problem, 1)

        def keeps_up(rival: Method) -> bool:
            share = SCHEDULE.hopeless if _gains_less(rival, first, finite) else 1
            return merits[rival.name] >= merits[first.name] - SCHEDULE.trailing * share * width

        return list(filter(keeps_up, rivals))

    def _propose(self, methods: list[Method]) -> None:
        for method in methods:
            for candidate in method.proposals(self.problem):
                self._keep_better(candidate)

    def _search(self, method: Method, seconds: float, opposite: _Opposite) -> None:
        run = Run(seconds, dict(self.latest), self._reporter(method, seconds, opposite), self.stage)
        run.report(0)
        # A search may overflow or divide by 0. Its judge then finds that it proves nothing.
        with np.errstate(all="ignore"):
            found = method.searched(self.problem, run)
        if found is not None:
            self.spent[method.name] = seconds
            self.unjudged.append(found)
            if math.isfinite(found.nats):
                self.latest[method.name] = found

    def _keep_better(self, candidate: Candidate) -> None:
        stop_if_abandoned()
        judged = METHODS[candidate.name].judged(self.problem, candidate)
        rival = self.proved.get(candidate.name, judged)
        self.proved[candidate.name] = max(judged, rival, key=self._merit)

    def _first(self, methods: list[Method]) -> Method:
        merits = self._merits()
        return max(methods, key=lambda one: merits[one.name])

    def _merits(self) -> dict[str, float]:
        found = sorted([*self.proved.values(), *self.unjudged], key=self._merit)
        return {candidate.name: self._merit(candidate) for candidate in found}

    def _merit(self, candidate: Candidate) -> float:
        return -math.inf if math.isnan(candidate.nats) else self.sign * float(candidate.nats)

    def _reporter(self, method: Method, seconds: float, opposite: _Opposite) -> Callable:
        """A long search reports every few seconds. A short one does so once, and more quietly."""
        parts, reported = min(int(seconds / SCHEDULE.report_every), 20), -1
        log = functools.partial(searches.log, logging.INFO if parts else logging.DEBUG)

        def report(done: float) -> None:
            nonlocal reported
            stop_if_abandoned()
            if int(done * parts) > reported:
                reported = int(done * parts)
                ends = (self.best() / LN2, opposite.nats / LN2)[:: self.sign]
                line = "about %.5f to %.5f bits so far; %s search %d%% done"
                log(line, *ends, method.name.replace("_", " "), 100 * done)

        return report


def _gains_less(rival: Method, leader: Method, problem: Problem) -> bool:
    """Whether more time is known to do less for this rival than for the leader."""
    if leader.name == "codeword":  # only a controller that reads the outputs can catch up
        return not problem.knows_outputs
    if leader.name == "hidden_source":  # it has the longest windows and memory already
        return True
    # With few outputs a source's window is long enough to see all that a controller would.
    return (leader.name, rival.name) == ("source", "blind_controller") and problem.outputs <= 4
