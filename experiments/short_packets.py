"""The best rate against the packet length for batteries 1 and 2, beside their capacities.

Usage: python -m experiments.short_packets. It writes to results/.
"""

from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import ehjax

Q, ERROR = 0.5, 0.01
LENGTHS = 32 * 2 ** np.arange(7)
OUT = Path("results")


def packet_rates(channel: ehjax.EnergyHarvestingChannel) -> list[ehjax.Result]:
    """From an empty battery. The source that is found for one length serves them all."""
    results, source = [], None
    for length in LENGTHS:
        result = ehjax.coding_rate(channel, length, ERROR, source, start=0)
        source = result.params["source"]
        print(f"battery {channel.battery}, {length} slots: {result}", flush=True)
        results.append(result)
    return results


@matplotlib.style.context("ehjax.figures")
def draw(batteries: dict[int, tuple[ehjax.Result, list[ehjax.Result]]]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, len(batteries), sharey=True)
    for ax, (battery, (capacity, results)) in zip(axes, batteries.items(), strict=True):
        lower, upper, normal = np.array([(r.lower, r.upper, r.params["normal"]) for r in results]).T
        ax.fill_between(LENGTHS, lower, upper, color="C0", alpha=0.15, linewidth=0)
        ax.plot(LENGTHS, upper, "v-", color="C0", ms=4, label="converse")
        ax.axhline(capacity.value, color="black", linewidth=1, label="capacity")
        ax.plot(LENGTHS, normal, ":", color="C1", label="normal approximation")
        ax.plot(LENGTHS, lower, "o-", color="C0", ms=4, label="achievable")
        ax.set(xscale="log", xlabel="Packet length (slots)", title=f"Battery {battery}")
        ax.set_xticks(LENGTHS, LENGTHS.astype(str))
        ax.minorticks_off()
    axes[0].set(ylabel="Rate (bits per channel use)", ylim=(0, 1))
    axes[1].legend(loc="lower right")
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "short_packets.png", dpi=130)


if __name__ == "__main__":
    found = {}
    for battery in 1, 2:
        channel = ehjax.EnergyHarvestingChannel(Q, battery)
        found[battery] = ehjax.capacity(channel), packet_rates(channel)
        print(f"battery {battery}, capacity: {found[battery][0]}")
    draw(found)
