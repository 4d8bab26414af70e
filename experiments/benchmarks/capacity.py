"""The unit-battery capacity against CVXPY with Clarabel on the same flow program."""

import math
import time
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

import ehjax
from ehjax.exact._search import DEFAULT_HORIZON, longest_wait
from experiments.benchmarks.harness import Comparison, measure

GRID = np.linspace(0.05, 0.95, 91)
WIDTH = longest_wait(DEFAULT_HORIZON)


def peer(q: float, tail: float) -> tuple[float, float]:
    """The capacity in bits from one conic solve, and Clarabel's own seconds.

    Dividing the flow by E[T] (Charnes and Cooper) turns the ratio into one concave program.
    The policy gets enough rows for its cut-off to cost about `tail` bits.
    """
    rows = math.ceil(math.log(tail / (4 * q)) / math.log1p(-q))
    end = rows + WIDTH - 1
    start, wait = np.divmod(np.arange(rows * WIDTH), WIDTH)
    start = np.concatenate([start, np.arange(rows, end)])
    stop = start + np.pad(wait, (0, end - rows)) + 1
    empty, edges = (1 - q) ** start, np.arange(len(start))
    sent = empty - (1 - q) ** stop
    leaving = sparse.csr_array((np.ones(len(edges)), (start, edges)), (end + 1, len(edges)))
    entering = sparse.csr_array((np.ones(len(edges)), (stop, edges)), leaving.shape)

    flow, scale = cp.Variable(len(edges), nonneg=True), cp.Variable()
    output = entering[1:].multiply(sent) @ flow
    problem = cp.Problem(
        cp.Maximize((sent * np.log(sent)) @ flow - cp.sum(cp.rel_entr(output, scale))),
        [
            (leaving - entering)[:end] @ flow == scale * np.eye(1, end)[0],
            (empty * (stop - start)) @ flow + scale * (1 - q) ** end / q == 1,
        ],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it is compared below
        problem.solve(solver=cp.CLARABEL)
    return problem.value / math.log(2), problem.solver_stats.solve_time


def run() -> list[Comparison]:
    ours = measure(lambda: ehjax.capacity(ehjax.EnergyHarvestingChannel(GRID)))
    assert ours.answer.converged.all()
    peer(0.5, 1e-6)  # its first call loads modules
    rows = []
    # Clarabel is good to about 1e-7, so it also gets a shorter program that is enough for that.
    for name, tail, target in [("the same program", 3e-10, "5×"), ("a shorter program", 1e-7, "")]:
        start = time.perf_counter()
        values, solver_seconds = np.array([peer(q, tail) for q in GRID]).T
        seconds = time.perf_counter() - start
        difference = np.abs(values - ours.answer.value).max()
        assert difference < 1e-5, difference
        note = f"the peer is off by {difference:.0e}; {solver_seconds.sum():.1f} s in Clarabel"
        work = "capacity, 91 values of q, to 1e-9"
        rows.append(Comparison(work, ours, f"CVXPY with Clarabel, {name}", seconds, target, note))
    small = measure(lambda: ehjax.capacity(ehjax.EnergyHarvestingChannel(0.01)), repeats=2)
    assert small.answer.converged
    return [*rows, Comparison("capacity at q = 0.01, to 1e-9", small)]
