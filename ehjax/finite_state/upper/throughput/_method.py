"""The throughput bound as a method of the general bracket."""

import numpy as np

from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Search,
)
from ehjax.finite_state.common._battery_judge import harvest_rows
from ehjax.finite_state.common._battery_sizes import Counts
from ehjax.finite_state.upper.throughput._judge import throughput_bound
from ehjax.finite_state.upper.throughput._search import cell_count, mesh, search_throughput


class ThroughputSearch(Search):
    def propose(self, problem: Problem) -> list[Candidate]:
        if (battery := problem.battery) is None or len(battery.filled) == 1:
            return []
        if (cells := cell_count(Counts.of(battery, problem.period))) is None:
            return []
        proof = search_throughput(battery, mesh(battery, cells), problem.period)
        return [Candidate(tables=proof)]


class ThroughputCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if not problem.channel._has_battery:
            return np.nan
        return throughput_bound(problem.channel._battery(), candidate.tables)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = candidate.tables._asdict()
        by_mode = {name: np.concatenate(np.asarray(tables[name])) for name in ("lines", "worth")}
        return Evidence(candidate.name, tables | by_mode | harvest_rows(problem.channel._battery()))


THROUGHPUT = Method("throughput", ThroughputSearch(), ThroughputCertificate(), needs_kernel=False)
