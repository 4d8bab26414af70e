"""Climbing the stages of effort for one concrete channel, keeping the best of every route.

An effort runs all the stages of the efforts below it first, and nothing is ever discarded for a
worse result. So more effort cannot widen a bracket, whatever a search does.
"""

import logging
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, SupportsFloat

import jax
import numpy as np

from ehjax.channels._batching import Channel
from ehjax.channels._views import View
from ehjax.core._entropy import LN2
from ehjax.finite_state._effort import EFFORTS
from ehjax.finite_state.revealed._judge import is_revealed
from ehjax.methods._candidate import Candidate, judged
from ehjax.methods._genie import genie_tables
from ehjax.methods._known_ends import known_bounds, known_rates
from ehjax.methods._routes import Problem, Route, bound_routes, rate_routes

_progress = logging.getLogger("ehjax.progress")

_CLOSED = 1e-9
# After these stages a route goes on only if it trails by less than this share of the width.
_OPEN_STAGES, _TRAILING = 2, 0.25
_REPORTED_SECONDS = 5.0
_STIRRING = 1e-13
# In nats: how far a search's estimate, made in float32, may lie from what its judge finds.
_ESTIMATE_ERROR = 2e-5


class Ends(NamedTuple):
    rates: dict[str, Candidate]
    bounds: dict[str, Candidate]


def best_candidates(channel: Channel, feedback: bool, effort: int, tol: float | None) -> Ends:
    """The best candidate of each route, judged. The channel is single, concrete and checked."""
    ladder = _Ladder(channel, feedback)
    wanted = LN2 * (_CLOSED if tol is None else tol)
    stages = [seconds for added in EFFORTS[: effort + 1] for seconds in added]
    for stage, seconds in enumerate(stages):
        for end in (ladder.bounds, ladder.rates):
            end.routes |= end.list_routes(ladder.problem)
            routes = end.leaders(ladder.width() * _TRAILING if stage >= _OPEN_STAGES else math.inf)
            for name in routes:
                if stage and ladder.has_reached(wanted):
                    return ladder.judge()
                ladder.search(end, name, seconds / 2 / (len(routes) if stage else 1))
    return ladder.judge()


class _End:
    """What has been found for one end. `sign` makes larger better."""

    def __init__(
        self,
        sign: int,
        list_routes: Callable[[Problem], dict[str, Route]],
        known: Iterable[SupportsFloat],
    ) -> None:
        self.sign, self.list_routes = sign, list_routes
        self.routes: dict[str, Route] = {}
        self.known = max(sign * LN2 * float(bits) for bits in known)
        self.proved: dict[str, Candidate] = {}
        self.waiting: list[Candidate] = []

    def merits(self) -> dict[str, float]:
        found = sorted([*self.proved.values(), *self.waiting], key=self._merit)
        return {candidate.name: self._merit(candidate) for candidate in found}

    def best(self) -> float:
        return self.sign * max([self.known, *self.merits().values()])

    def leaders(self, slack: float) -> list[str]:
        """A route that has not fitted into its time so far keeps its chance."""
        merits = self.merits()
        least = max(merits.values(), default=0) - slack
        return [name for name in self.routes if not merits.get(name, math.inf) < least]

    def judge(self, channel: Channel) -> dict[str, Candidate]:
        """Each judge takes a moment to compile, so a candidate that is clearly beaten is spared."""
        for candidate in sorted(self.waiting, key=self._merit, reverse=True):
            rival = self.proved.get(candidate.name)
            if rival is None or self._merit(candidate) + _ESTIMATE_ERROR > self._merit(rival):
                found = [judged(channel, candidate), *([rival] if rival else [])]
                self.proved[candidate.name] = max(found, key=self._merit)
        self.waiting = []
        return self.proved

    def _merit(self, candidate: Candidate) -> float:
        return -math.inf if math.isnan(candidate.nats) else self.sign * float(candidate.nats)


class _Ladder:
    def __init__(self, channel: Channel, feedback: bool) -> None:
        self.problem = problem = Problem(channel, feedback, self._report)
        self.rates = _End(1, rate_routes, [0, *known_rates(channel).values()])
        self.bounds = _End(-1, bound_routes, known_bounds(channel).values())
        self.searching, self.parts, self.reported = "", 0, 0
        if is_revealed(np.asarray(channel.input_kernel), feedback or problem.harvesting):
            self.rates.proved["revealed"] = _revealed(channel)

    def width(self) -> float:
        return max(self.bounds.best() - self.rates.best(), 0)

    def has_reached(self, width: float) -> bool:
        """The searches' estimates decide whether it is worth asking the judges."""
        if self.width() <= width:
            self.judge()
        return self.width() <= width

    def search(self, end: _End, name: str, seconds: float) -> None:
        self.searching, self.reported = name, -1
        self.parts = min(int(seconds / _REPORTED_SECONDS), 20)
        self._report(0)
        # A search may overflow or divide by 0. Its judge then finds that it proves nothing.
        with np.errstate(all="ignore"):
            found = end.routes[name](self.problem, seconds)
        if found is not None:
            end.waiting.append(found)
            if math.isfinite(found.nats):
                self.problem.latest[name] = found

    def judge(self) -> Ends:
        return Ends(self.rates.judge(self.problem.channel), self.bounds.judge(self.problem.channel))

    def _report(self, done: float) -> None:
        if self.parts and int(done * self.parts) > self.reported:
            self.reported = int(done * self.parts)
            ends = self.rates.best() / LN2, self.bounds.best() / LN2
            what = self.searching.replace("_", " ")
            _progress.info(
                "about %.5f to %.5f bits so far; %s search %d%% done", *ends, what, 100 * done
            )


def _revealed(channel: Channel) -> Candidate:
    """The genie's policy may sit still in a state that it never visits, unless it is stirred."""
    tables = jax.tree.map(np.asarray, genie_tables(channel))
    stirred = tables._replace(policy=tables.policy + _STIRRING)
    found = (judged(channel, Candidate("revealed", 0, View(), one)) for one in (tables, stirred))
    return max(found, key=lambda one: float(one.nats))
