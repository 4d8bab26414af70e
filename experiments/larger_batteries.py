"""Capacity brackets for batteries 1 to 4, and for the unit battery behind a symmetric channel.

Usage: python experiments/larger_batteries.py [EFFORT]. It writes to results/, and resumes.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ehjax

GRID = "0.1:0.9:0.1"
OUT = Path("results")
EFFORT = int(sys.argv[1]) if len(sys.argv) > 1 else 1


def capacities(name: str, **settings: object) -> ehjax.Sweep:
    saving = {"checkpoint": OUT / f"{name}.checkpoint", "keep_params": False, "progress": True}
    table = ehjax.sweep(GRID, "capacity", effort=EFFORT, **saving, **settings)
    ehjax.save_sweep(table, OUT / f"{name}.csv")
    print(table, end="\n\n")
    return table


def band(ax: Axes, rows: ehjax.Sweep, label: str, marker: str) -> None:
    (line,) = ax.plot(rows["q"], rows["lower"], marker=marker, ms=4, lw=1, label=label)
    ax.fill_between(rows["q"], rows["lower"], rows["upper"], color=line.get_color(), alpha=0.3)


def extremes(ax: Axes, **settings: float) -> None:
    for rate, dashes in [("infinite-storage", "--"), ("zero-storage", ":")]:
        rows = ehjax.sweep(np.linspace(0.05, 0.95, 91), rate, **settings)
        ax.plot(rows["q"], rows["value"], dashes, color="0.3", lw=1, label=rate.replace("-", " "))
    ax.set(xlabel="Harvest probability $q$", ylabel="Capacity (bits per channel use)")
    ax.legend(loc="lower right", fontsize=8)


figure = Figure(figsize=(9, 3.8), layout="constrained")
clean, noisy = figure.subplots(1, 2)
for battery, marker in zip((4, 3, 2, 1), "D^so", strict=True):
    band(clean, capacities(f"battery{battery}", battery=battery), f"battery {battery}", marker)
extremes(clean)
band(noisy, capacities("feedback", crossover=0.1, feedback=True), "with feedback", "s")
band(noisy, capacities("no_feedback", crossover=0.1), "without (lower end simulated)", "o")
extremes(noisy, crossover=0.1)
clean.set_title("Noiseless")
noisy.set_title("Unit battery, crossover 0.1")
figure.savefig(OUT / "larger_batteries.png", dpi=130)
