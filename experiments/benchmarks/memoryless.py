"""Memoryless capacity against CVXPY with Clarabel, and against dit's Blahut–Arimoto."""

import math
import time
import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from dit.algorithms import channel_capacity
from scipy.special import entr

import ehjax
from experiments.benchmarks.harness import Comparison, check_agreement, measure, require

COUNT, SIZE = 1000, 16
# dit is so much slower that it runs on the first few only.
DIT_SAMPLE = 25

Peer = Callable[[np.ndarray], float]


def cvxpy_peer() -> Peer:
    """One program with parameters, so that CVXPY compiles it only once."""
    rows, noise = cp.Parameter((SIZE, SIZE)), cp.Parameter(SIZE)
    law = cp.Variable(SIZE, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(law @ rows)) - noise @ law), [cp.sum(law) == 1])

    def solve(matrix: np.ndarray) -> float:
        rows.value, noise.value = matrix, entr(matrix).sum(1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it is compared below
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        return problem.value / math.log(2)

    return solve


def dit_peer(matrix: np.ndarray) -> float:
    """It stops when a step gains little, and this setting leaves it about 1e-9 short."""
    return channel_capacity(matrix, rtol=1e-12, atol=1e-12)[0]


def run() -> list[Comparison]:
    matrices = np.random.default_rng(0).dirichlet(np.ones(SIZE), (COUNT, SIZE))
    ours = measure(lambda: ehjax.capacity(ehjax.MemorylessChannel(matrices)), repeats=11)
    require(ours.answer.converged.all(), "a capacity did not converge")
    rows = []
    for name, peer, count in [
        ("CVXPY with Clarabel", cvxpy_peer(), COUNT),
        (f"dit, timed on {DIT_SAMPLE}", dit_peer, DIT_SAMPLE),
    ]:
        peer(matrices[0])  # its first call loads modules
        start = time.perf_counter()
        values = np.array([peer(matrix) for matrix in matrices[:count]])
        seconds = (time.perf_counter() - start) * COUNT / count
        note = check_agreement(ours.answer.value[:count], values, 1e-6)
        work = f"memoryless capacity, {COUNT:,} random {SIZE} × {SIZE} matrices, to 1e-9"
        rows.append(Comparison(work, ours, name, seconds, "100×", note))
    return rows
