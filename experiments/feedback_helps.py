"""The unit battery with crossover 0.1, with and without feedback, and where feedback helps.

Usage: python experiments/feedback_helps.py [EFFORT]. It writes to results/, and resumes.
"""

import sys
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

import ehjax

GRID = "0:1:0.1"
OUT = Path("results")


def capacities(feedback: bool, effort: int) -> ehjax.Sweep:
    name = "feedback" if feedback else "no_feedback"
    saving = {"checkpoint": OUT / f"{name}.checkpoint", "keep_params": False, "progress": True}
    table = ehjax.sweep(GRID, "capacity", crossover=0.1, feedback=feedback, effort=effort, **saving)
    ehjax.save_sweep(table, OUT / f"{name}.csv")
    return table


@matplotlib.style.context("ehjax.figures")
def draw(plain: ehjax.Sweep, helped: ehjax.Sweep) -> None:
    figure, q = Figure(figsize=(9, 3.6), layout="constrained"), plain["q"]
    both, gain = figure.subplots(1, 2)
    for rows, label, marker in (helped, "with feedback", "s"), (plain, "without feedback", "o"):
        (line,) = both.plot(q, rows["lower"], marker=marker, ms=3, label=label)
        both.fill_between(q, rows["lower"], rows["upper"], color=line.get_color(), alpha=0.3)
    least = (helped["lower"] - plain["upper"]).clip(0)
    gain.fill_between(q, least, helped["upper"] - plain["lower"], alpha=0.3, label="bracket")
    gain.plot(q[least > 0], least[least > 0], "o", ms=4, label="feedback provably helps")
    for ax, label in (both, "Capacity"), (gain, "Gain from feedback"):
        ax.set(xlabel="Harvest probability $q$", ylabel=f"{label} (bits per use)", xlim=(0, 1))
        ax.legend()
    figure.savefig(OUT / "feedback_helps.png", dpi=130)


if __name__ == "__main__":
    effort = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    plain, helped = capacities(False, effort), capacities(True, effort)
    print(plain, helped, sep="\n\n")
    draw(plain, helped)
