"""The leakage bound at 1,000 values of q, against CVXPY with Clarabel."""

import math
import time
import warnings

import cvxpy as cp
import numpy as np

import ehjax
from experiments.benchmarks.harness import Comparison, check_agreement, measure, require

GRID = np.linspace(0.05, 0.95, 1000)
SAMPLE = slice(12, None, 25)
TOL = 1e-9


def peer(q: float) -> float:
    """One conic program: dividing p(t) by E[T] makes the ratio concave (Charnes and Cooper)."""
    gaps = np.arange(1, math.ceil(math.log(TOL) / math.log1p(-min(q, 0.3))) + 1)
    empty = (1 - q) ** gaps
    leaked = -empty * np.log(empty) / (1 - empty) - np.log1p(-empty)
    law, scale = cp.Variable(len(gaps), nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(
        cp.Maximize(-cp.sum(cp.rel_entr(law, scale)) - leaked @ law),
        [gaps @ law == 1, cp.sum(law) == scale, cp.cumsum(law)[:-1] <= scale * (1 - empty[:-1])],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it is compared below
        problem.solve(cp.CLARABEL, tol_gap_abs=TOL, tol_gap_rel=TOL, tol_feas=TOL)
    return problem.value / math.log(2)


def run() -> list[Comparison]:
    ours = measure(lambda: ehjax.leakage_bound(ehjax.EnergyHarvestingChannel(GRID), tol=TOL), 30)
    require(ours.answer.converged, "the leakage bound did not converge")
    peer(0.5)
    start = time.perf_counter()
    theirs = np.array([peer(q) for q in GRID[SAMPLE]])
    seconds = (time.perf_counter() - start) * len(GRID) / len(theirs)
    note = check_agreement(ours.answer.value[SAMPLE], theirs, 1e-5)
    work = "leakage bound, 1,000 values of q, to 1e-9"
    return [Comparison(work, ours, "CVXPY", seconds, "1,000×", note)]
