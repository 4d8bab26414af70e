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
    rounding,
)
from ehjax.finite_state.common._battery_judge import harvest_rows
from ehjax.finite_state.common._battery_sizes import Counts
from ehjax.finite_state.upper.throughput._judge import throughput_bound
from ehjax.finite_state.upper.throughput._search import mesh, search_throughput

_FEWEST_CELLS, _MOST_CELLS = 8, 384  # the bound's excess falls like 1 / cells²
# A round takes about 0.05 s if its factorisation or its table of moves has so many terms.
_SOLVING_TERMS, _MOVES = 2**28, 2**21
_PRICING_TERMS = 2**23  # of a Newton step for one price; all prices then take a few seconds


class ThroughputSearch(Search):
    def propose(self, problem: Problem) -> list[Candidate]:
        if (battery := problem.battery) is None or len(battery.filled) == 1:
            return []
        counts = Counts.of(battery, problem.period)
        solvable = (_SOLVING_TERMS / counts.period) ** (1 / 3) * counts.period / counts.modes
        cells = int(min(solvable, (_MOVES / counts.modes / counts.sizes) ** 0.5, _MOST_CELLS))
        pricing = counts.symbols**2 * (counts.symbols + counts.outputs)
        # Each size of harvest that fits may need a node of its own.
        if cells < max(_FEWEST_CELLS, min(counts.sizes, counts.levels)) or pricing > _PRICING_TERMS:
            return []
        proof = search_throughput(battery, mesh(battery, cells), problem.period)
        return [Candidate(tables=proof)]


class ThroughputCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if not problem.channel._has_battery:
            return np.nan
        bound = throughput_bound(problem.channel._battery(), candidate.tables)
        return bound + rounding(candidate.tables.worth)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = candidate.tables._asdict()
        by_mode = {name: np.concatenate(np.asarray(tables[name])) for name in ("lines", "worth")}
        return Evidence(candidate.name, tables | by_mode | harvest_rows(problem.channel._battery()))


THROUGHPUT = Method("throughput", ThroughputSearch(), ThroughputCertificate(), needs_kernel=False)
