"""The dicode and EPR4 channels against the signal-to-noise ratio, with real outputs.

Usage: python experiments/interference.py [EFFORT]. It writes to results/, and resumes.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import ehjax

TAPS = {"dicode": np.array([1, -1]) / 2**0.5, "EPR4": np.array([1, 1, -1, -1]) / 2}
SNR_DB = np.arange(-9.0, 10, 3)
OUT = Path("results")


def channel(name: str, snr_db: float | np.ndarray) -> Any:
    """The taps have unit energy, so the ratio is 1 / σ²."""
    return ehjax.isi_channel(TAPS[name], 10 ** (-snr_db / 20))


def water_filling(name: str, snr_db: float) -> float:
    """The capacity for any real inputs of mean square 1, which bounds that for ±1."""
    frequencies = np.pi * (np.arange(4096) + 0.5) / 4096
    response = np.polyval(TAPS[name], np.exp(1j * frequencies))
    floors = np.sort(10 ** (-snr_db / 10) / np.abs(response) ** 2)
    level = ((len(floors) + floors.cumsum()) / np.arange(1, len(floors) + 1)).min()
    return np.log2(np.maximum(level / floors, 1)).mean() / 2


def uniform_rates(name: str) -> ehjax.Result:
    source = ehjax.MarkovSource([[0.5, 0.5]])
    key = jax.random.key(0)
    return ehjax.information_rate(channel(name, SNR_DB), source, key=key, samples=2**14)


@matplotlib.style.context("ehjax.figures")
def draw(table: ehjax.Sweep, uniform: dict[str, ehjax.Result]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    fine = np.linspace(SNR_DB[0], SNR_DB[-1], 100)
    for ax, name in zip(figure.subplots(1, 2, sharey=True), TAPS, strict=True):
        rows, bound = table.select(name=name), [water_filling(name, snr_db) for snr_db in fine]
        ax.plot(fine, bound, color="0.35", linestyle=":", label="water-filling")
        (line,) = ax.plot(SNR_DB, rows["lower"], marker="o", ms=3, label="capacity")
        ax.fill_between(SNR_DB, rows["lower"], rows["upper"], color=line.get_color(), alpha=0.3)
        ax.plot(SNR_DB, uniform[name].value, "--", marker="s", ms=3, label="uniform inputs")
        ax.set(title=name, xlabel=r"$1 / \sigma^2$ (dB)", ylim=(0, 1.05))
    figure.axes[0].set_ylabel("Rate (bits per use)")
    figure.axes[0].legend()
    figure.savefig(OUT / "interference.png", dpi=130)


if __name__ == "__main__":
    effort = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    saving = {"checkpoint": OUT / "interference.checkpoint", "keep_params": False, "progress": True}
    grid = {"name": list(TAPS), "snr_db": SNR_DB}
    table = ehjax.sweep(None, "capacity", channel=channel, effort=effort, **grid, **saving)
    ehjax.save_sweep(table, OUT / "interference.csv")
    uniform = {name: uniform_rates(name) for name in TAPS}
    print(table, *(f"\nUniform inputs, {name}:\n{rates}" for name, rates in uniform.items()))
    draw(table, uniform)
