"""The offline throughput against CVXPY and on a long trace, and the command's first run.

The solar year is made up: a sun that follows the seasons, behind clouds that last for days.
"""

import math
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import ehjax
from experiments.benchmarks.commands import run_ehjax
from experiments.benchmarks.harness import Comparison, Timing, check_agreement, measure, require
from experiments.benchmarks.scaling import row

DAYS = 365
# In units of the noise's energy in an hour, which is 3.6 J for the command.
BATTERIES = np.linspace(10, 1000, 100) / 3.6
# CVXPY is so much slower that it runs on every tenth battery only.
SAMPLE = slice(4, None, 10)
NODE = {"efficiency": 0.9, "leak": 0.002, "load": 2.0, "circuit": 3.0, "peak": 30.0}
COMMAND = "throughput year.csv --scale 1e-4 --noise 1e-3 --battery 0:1000:100 --quiet"


def irradiance(days: int, rows_an_hour: int) -> np.ndarray:
    """In W/m²."""
    random = np.random.default_rng(0)
    day = np.arange(days * 24 * rows_an_hour) / (24 * rows_an_hour)
    height = -0.75 * np.cos(2 * np.pi * day) - 0.25 * np.cos(2 * np.pi * day / 365)
    is_overcast = np.cumsum(random.random(days) < 0.3) % 2 == 1
    clearness = np.where(is_overcast[day.astype(int)], 0.4, 1) * random.uniform(0.6, 1, len(day))
    return 1000 * np.maximum(height, 0) * clearness


def by_cvxpy(energy: np.ndarray, battery: float) -> float:
    """The level is a variable of its own, which keeps the program sparse."""
    spent, level = cp.Variable(len(energy), nonneg=True), cp.Variable(len(energy) + 1, nonneg=True)
    limits = [level[0] == 0, level <= battery, level[1:] <= level[:-1] + energy - spent]
    return solved(cp.log1p(spent), limits)


def node_by_cvxpy(energy: np.ndarray, battery: float, gains: np.ndarray) -> float:
    """With all of `NODE`. The load that a silent node pays must be paid."""
    retained, kept, silent, paid = 1 - NODE["leak"], NODE["efficiency"], 0.0, []
    for harvest in energy:
        paid.append(min(NODE["load"], retained * silent + harvest))
        spare = harvest - paid[-1]
        silent = min(retained * silent + min(spare, kept * spare), battery)
    on, sent, level = (cp.Variable(len(energy), nonneg=True) for _ in range(3))
    spare = energy - np.array(paid) - sent - NODE["circuit"] * on
    gained = level - retained * cp.hstack([0, level[:-1]])
    limits = [gained <= spare, gained <= kept * spare, level <= battery]
    limits += [on <= 1, sent <= NODE["peak"] * on]
    return solved(-cp.rel_entr(on, on + cp.multiply(gains, sent)), limits)


def solved(doubled_nats: cp.Expression, limits: list) -> float:
    problem = cp.Problem(cp.Maximize(cp.sum(doubled_nats)), limits)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it is compared below
        return problem.solve(solver=cp.CLARABEL) / doubled_nats.size / math.log(4)


def offline(energy: np.ndarray, batteries: np.ndarray, **node: Any) -> Timing:
    node["harvest_first"] = True
    timing = measure(lambda: ehjax.offline_throughput(energy, batteries, **node), 3)
    require(timing.answer.converged, "a bracket did not close")
    return timing


def against_cvxpy() -> Comparison:
    energy = irradiance(DAYS, 1) / 10
    ours = offline(energy, BATTERIES)
    by_cvxpy(energy[:48], 10.0)  # its first call loads modules
    start = time.perf_counter()
    values = [by_cvxpy(energy, battery) for battery in BATTERIES[SAMPLE]]
    seconds = (time.perf_counter() - start) * len(BATTERIES) / len(values)
    note = check_agreement(ours.answer.value[SAMPLE], values, 1e-5)
    work = "offline throughput, a year of hours, 100 batteries, to 1e-9"
    return Comparison(work, ours, f"CVXPY, timed on {len(values)}", seconds, "100×", note)


def node_against_cvxpy() -> Comparison:
    energy, batteries = irradiance(DAYS, 1) / 10, BATTERIES[SAMPLE]
    gains = np.random.default_rng(1).exponential(1, len(energy))
    ours = offline(energy, batteries, gains=gains, **NODE)
    start = time.perf_counter()
    values = [node_by_cvxpy(energy, battery, gains) for battery in batteries]
    seconds = time.perf_counter() - start
    note = check_agreement(ours.answer.value, values, 1e-5)
    work = "offline throughput, a year of hours, 10 batteries, every option"
    return Comparison(work, ours, "CVXPY", seconds, "20×", note)


def minutes() -> Comparison:
    hourly, by_minute = (offline(irradiance(DAYS, n) / 10, n * BATTERIES[SAMPLE]) for n in (1, 60))
    work = "offline throughput, a year of minutes, 10 batteries"
    return row(work, by_minute, "a year of hours", hourly, 60, "all converged")


def command() -> Comparison:
    hours = pd.date_range("2023-01-01", periods=24 * DAYS, freq="h")
    with tempfile.TemporaryDirectory() as directory:
        year = pd.Series(irradiance(DAYS, 1).round(), hours, name="GHI")
        year.to_csv(Path(directory) / "year.csv")
        first, later = (run_ehjax(COMMAND, directory) for _ in range(2))
    require(first.output == later.output, "a later run printed something else")
    timing = Timing(later.seconds, max(first.seconds - later.seconds, 0), None, first.peak_mb)
    work = "`ehjax throughput`, a year of hours, 11 batteries"
    return Comparison(work, timing, target="30 s at first", note="both runs print the same")


def run() -> list[Comparison]:
    # The command goes first, because a child's peak memory starts at that of this process.
    whole = command()
    return [against_cvxpy(), node_against_cvxpy(), minutes(), whole]
