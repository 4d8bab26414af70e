"""The unit-battery capacity against CVXPY with Clarabel on the same flow program."""

import math
import time
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

import ehjax
from experiments.benchmarks.harness import Comparison, measure

GRID = np.linspace(0.05, 0.95, 91)
# The peer's program is no larger than its own accuracy needs, and so smaller than ours.
PEER_ACCURACY = 1e-7
PEER_LONGEST_WAIT = 32


def peer(q: float) -> tuple[float, float]:
    """The capacity in bits from one conic solve, and Clarabel's own seconds.

    Dividing the flow by E[T] (Charnes and Cooper) turns the ratio into one concave program.
    """
    rows = math.ceil(math.log(PEER_ACCURACY / (4 * q)) / math.log1p(-q))
    end = rows + PEER_LONGEST_WAIT - 1
    start, wait = np.divmod(np.arange(rows * PEER_LONGEST_WAIT), PEER_LONGEST_WAIT)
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
    peer(0.5)  # its first call loads modules
    start = time.perf_counter()
    values, solver_seconds = np.array([peer(q) for q in GRID]).T
    seconds = time.perf_counter() - start
    difference = np.abs(values - ours.answer.value).max()
    assert difference < 1e-5, difference
    small = measure(lambda: ehjax.capacity(ehjax.EnergyHarvestingChannel(0.01)), repeats=2)
    assert small.answer.converged
    return [
        Comparison(
            "capacity, 91 values of q, to 1e-9",
            ours,
            "CVXPY with Clarabel",
            seconds,
            target="5×",
            note=f"the peer is off by up to {difference:.0e}, "
            f"and spends {solver_seconds.sum():.1f} s inside Clarabel",
        ),
        Comparison("capacity at q = 0.01, to 1e-9", small),
    ]
