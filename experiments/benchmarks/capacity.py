"""The unit-battery capacity against CVXPY with Clarabel on the same flow program."""

import math
import time
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

import ehjax
from experiments.benchmarks.harness import Comparison, check_agreement, measure, require

GRID = np.linspace(0.05, 0.95, 91)
WIDTH = 32  # the longest wait


def peer(q: float, tail: float) -> float:
    """The capacity in bits from one conic solve.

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
    return problem.value / math.log(2)


def run() -> list[Comparison]:
    ours = measure(lambda: ehjax.capacity(ehjax.EnergyHarvestingChannel(GRID)), repeats=9)
    require(ours.answer.converged, "the capacity did not converge")
    peer(0.5, 1e-6)  # its first call loads modules
    rows = []
    # Clarabel is good to about 1e-7, so it also gets a shorter program that is enough for that.
    for name, tail, target in [("the same program", 3e-10, ""), ("a shorter program", 1e-7, "20×")]:
        start = time.perf_counter()
        values = [peer(q, tail) for q in GRID]
        seconds = time.perf_counter() - start
        note = check_agreement(ours.answer.value, values, 1e-5)
        work = "capacity, 91 values of q, to 1e-9"
        rows.append(Comparison(work, ours, f"CVXPY, {name}", seconds, target, note))
    return rows
