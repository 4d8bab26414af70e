"""Textbook channels with memory, each given as a bare kernel, beside their published capacities.

Usage: python -m experiments.textbook [EFFORT].
"""

import math
import sys

import numpy as np

import ehjax
from ehjax import FiniteStateChannel
from experiments.kernels import dicode_erasure, ising, swapping


def limited(
    noise: np.ndarray, d: int, k: int | None = None
) -> FiniteStateChannel | ehjax.CausalStateChannel:
    return ehjax.constrained(ehjax.MemorylessChannel(noise), ehjax.run_length_graph(d, k))


def main(effort: int) -> None:
    erasure, crossover = ehjax.erasure_noise(0.5), ehjax.symmetric_noise(0.05)
    rows = [
        ("trapdoor", swapping(True), False, "0.5749319 – 0.5749683"),
        ("Ising", swapping(False), False, ""),
        ("dicode erasure, ε = ½", dicode_erasure(0.5), False, "0.6749643 – 0.6749674"),
        ("erasure ½, no two ones in a row", limited(erasure, 1), False, "0.3931985"),
        ("crossover 0.05, no two ones in a row", limited(crossover, 1), False, "0.5196843"),
        ("run lengths (2, 7), no noise", limited(np.eye(2), 2, 7), False, "0.517370"),
        ("trapdoor", swapping(True), True, "0.694242"),
        ("Ising", swapping(False), True, "0.575522"),
        ("Ising, 5 letters", ising(5), True, "1.468013"),
    ]
    print("| Channel | Feedback | Published | Our bracket |\n| --- | --- | --- | --- |")
    for name, channel, feedback, published in rows:
        result = ehjax.capacity(channel, feedback=feedback, effort=effort)
        lower, upper = math.floor(result.lower * 1e7) / 1e7, math.ceil(result.upper * 1e7) / 1e7
        cells = name, "yes" if feedback else "no", published, f"{lower:.7f} – {upper:.7f}"
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1)
