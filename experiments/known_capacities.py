"""The general capacity bracket on channels whose feedback capacity is known."""

import itertools

import numpy as np

import ehjax


def swapping(trapdoor: bool) -> np.ndarray:
    """The output is the input or the state. The trapdoor keeps the other one, Ising the input."""
    kernel = np.zeros((2, 2, 2, 2))
    for state, sent in itertools.product(range(2), repeat=2):
        kernel[state, sent, state, sent] += 0.5
        kernel[state, sent, sent, state if trapdoor else sent] += 0.5
    return kernel


batteries = {f"unit battery, q = {q}": ehjax.EnergyHarvestingChannel(q) for q in (0.3, 0.5, 0.8)}
cases = {name: (unit.kernel, ehjax.capacity(unit).value) for name, unit in batteries.items()}
cases |= {"trapdoor": (swapping(True), 0.694242), "Ising": (swapping(False), 0.575522)}
for name, (kernel, known) in cases.items():
    print(f"{name}: {known:.6f}", ehjax.capacity(ehjax.FiniteStateChannel(kernel), feedback=True))
