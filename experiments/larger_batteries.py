"""Proved capacity brackets for batteries 2 to 4: the table of docs/results.md.

Each bracket is searched for, written to results/proofs/ and read back by the checker. A proof that
is already there is only checked, so a run resumes.
"""

import argparse
import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import ehjax

BATTERIES = (2, 3, 4)
# The effort for each q. Brackets are widest at moderate q, and narrow by themselves above 0.6.
EFFORTS = {0.1: 2, 0.2: 2, 0.3: 3, 0.4: 2, 0.5: 2, 0.6: 2, 0.7: 1, 0.8: 1, 0.9: 1}
GRID = list(EFFORTS)
OUT = Path("results")

Brackets = dict[tuple[int, float], tuple[Decimal, Decimal]]


def proved(battery: int, q: float, effort: int) -> tuple[Decimal, Decimal]:
    path, start = OUT / "proofs" / f"battery{battery}-q{q}-effort{effort}.json", time.process_time()
    channel = ehjax.EnergyHarvestingChannel(q, battery=battery)
    if not path.exists():
        path.with_suffix(".part").write_text(json.dumps(ehjax.certify(channel, effort=effort)))
        path.with_suffix(".part").replace(path)
    verdict = ehjax.verify(path.read_bytes())
    if not verdict or float(verdict.q) != q:
        raise SystemExit(f"{path} does not prove its bracket: {verdict.reason}")
    seconds = time.process_time() - start
    print(
        f"{verdict.channel}: {verdict.lower:.6f} to {verdict.upper:.6f}, {seconds:.0f} s",
        flush=True,
    )
    return verdict.lower, verdict.upper


def print_table(brackets: Brackets) -> None:
    unit = Decimal("0.0001")
    print("\n| q |", *(f"battery {battery} |" for battery in BATTERIES))
    print("| --- " * (len(BATTERIES) + 1) + "|")
    for q in GRID:
        ends = (brackets[battery, q] for battery in BATTERIES)
        cells = (
            f"{a.quantize(unit, ROUND_FLOOR)} – {b.quantize(unit, ROUND_CEILING)} |"
            for a, b in ends
        )
        print(f"| {q} |", *cells)


@matplotlib.style.context("ehjax.figures")
def draw(brackets: Brackets) -> None:
    figure = Figure(layout="constrained")
    ax, fine = figure.subplots(), np.linspace(0, 1, 101)
    paper = ehjax.EnergyHarvestingChannel(fine)
    ax.plot(
        fine, ehjax.infinite_storage_capacity(paper).value, "--", color="0.3", label="unlimited"
    )
    for battery in reversed(BATTERIES):
        # The capacity is strongly curved near q = 0 and 1, where a chord would run far below it.
        lower, upper = np.array([brackets[battery, q] for q in GRID], float).T
        (line,) = ax.plot(GRID, lower, marker="o", ms=3, label=f"battery {battery}")
        ax.fill_between(GRID, lower, upper, color=line.get_color(), alpha=0.3)
    ax.plot(fine, ehjax.capacity(paper).value, label="battery 1")
    ax.plot(fine, ehjax.zero_storage_capacity(paper).value, ":", color="0.3", label="no battery")
    ax.set(xlabel="Harvest probability $q$", ylabel="Capacity (bits per channel use)", xlim=(0, 1))
    ax.legend()
    figure.savefig(OUT / "larger_batteries.png", dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", type=int, help="one effort for the whole table")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    (OUT / "proofs").mkdir(parents=True, exist_ok=True)
    efforts = {(b, q): EFFORTS[q] for b in BATTERIES for q in GRID}
    if options.effort is not None:
        efforts = dict.fromkeys(efforts, options.effort)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        longest_first = sorted(efforts, key=lambda point: -efforts[point])
        jobs = {point: pool.submit(proved, *point, efforts[point]) for point in longest_first}
        brackets = {point: job.result() for point, job in jobs.items()}
    print_table(brackets)
    draw(brackets)


if __name__ == "__main__":
    main()
