"""The best rate against the blocklength for batteries 1 and 2 on a BSC, beside their capacities.

Usage: python -m experiments.short_packets. It writes to results/.
"""

from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import ehjax

Q, CROSSOVER, ERROR = 0.5, 0.05, 0.01
LENGTHS = np.array([32, 64, 128, 512, 2048])
OUT = Path("results")


@matplotlib.style.context("ehjax.figures")
def draw(batteries: dict[int, tuple[ehjax.Result, ehjax.Result]]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, len(batteries), sharey=True)
    for ax, (battery, (capacity, codes)) in zip(axes, batteries.items(), strict=True):
        lower, upper, normal = codes.lower, codes.upper, codes.params["normal"]
        ax.fill_between(LENGTHS, lower, upper, color="C0", alpha=0.15, linewidth=0)
        ax.plot(LENGTHS, upper, "v-", color="C0", ms=4, label="converse")
        ax.axhline(capacity.value, color="black", linewidth=1, label="capacity")
        ax.plot(LENGTHS, normal, ":", color="C1", label="normal approximation")
        ax.plot(LENGTHS, lower, "o-", color="C0", ms=4, label="random coding")
        ax.set(xscale="log", xlabel="Blocklength (slots)", title=f"Battery {battery}")
        ax.set_xticks(LENGTHS, LENGTHS.astype(str))
        ax.minorticks_off()
    axes[0].set(ylabel="Rate (bits per channel use)", ylim=(0, 0.7))
    axes[1].legend(loc="lower right")
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "short_packets.png", dpi=130)


if __name__ == "__main__":
    found = {}
    for battery in 1, 2:
        channel = ehjax.EnergyHarvestingChannel(Q, battery, noise=ehjax.symmetric_noise(CROSSOVER))
        found[battery] = (
            ehjax.capacity(channel),
            ehjax.coding_rate(channel, LENGTHS, ERROR, start=0),
        )
        print(f"battery {battery}, capacity and codes:", *found[battery], sep="\n", flush=True)
    draw(found)
