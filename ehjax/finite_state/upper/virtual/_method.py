"""The virtual-battery bound as a method of the general bracket."""

import math

import jax
import numpy as np

from ehjax.finite_state._effort import Effort, PowerLaw
from ehjax.finite_state._method import (
    MOST_DENSE_STATES,
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Search,
)
from ehjax.finite_state.common._battery_judge import harvest_rows
from ehjax.finite_state.common._battery_sizes import Counts
from ehjax.finite_state.upper.virtual._judge import virtual_bound
from ehjax.finite_state.upper.virtual._search import search_virtual, virtual_sizes


class VirtualBatterySearch(Search):
    bins = PowerLaw(64, 0)

    def applies(self, problem: Problem) -> bool:
        if (battery := problem.battery) is None:
            return False
        # Without noise or a leak the harvests reveal the level, and the genie bound is the same.
        is_genie = battery.kept is None and len(set(problem.channel._heard)) == problem.outputs
        return not is_genie or problem.states > MOST_DENSE_STATES

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        found = self._descend(problem, run, math.ceil(2 * run.seconds))
        return found and VIRTUAL_BATTERY.judged(problem, found)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        return self._descend(problem, Run(effort.seconds), 1)

    def _descend(self, problem: Problem, run: Run, parts: int) -> Candidate | None:
        battery = problem.battery
        if not battery or not (
            sizes := virtual_sizes(Counts.of(battery, problem.period), run.seconds)
        ):
            return None
        return Candidate(tables=search_virtual(battery, sizes, parts, run.report))


class VirtualBatteryCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if not problem.channel._has_battery:
            return np.nan
        return virtual_bound(problem.channel._battery(), candidate.tables)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = jax.tree.map(lambda one: np.concatenate(np.asarray(one)), candidate.tables)
        return Evidence(candidate.name, tables._asdict() | harvest_rows(problem.channel._battery()))


VIRTUAL_BATTERY = Method(
    "virtual_battery", VirtualBatterySearch(), VirtualBatteryCertificate(), needs_kernel=False
)
