"""The unit-battery capacity at q = 0.001, against the same at q = 0.01.

The horizon is nine times as long and the waits six times, so a banded solver would take over 300
times as long.
"""

import ehjax
from experiments.benchmarks.harness import Comparison, Timing, measure, require


def solve(q: float) -> Timing:
    return measure(lambda: ehjax.capacity(ehjax.EnergyHarvestingChannel(q)), repeats=3)


def check(q: float, result: ehjax.Result) -> str:
    """No peer reaches this size, so the bracket must lie between two that are found otherwise."""
    channel = ehjax.EnergyHarvestingChannel(q)
    below, above = ehjax.extended_modulo_rate(channel), ehjax.genie_bound(channel)
    require(result.converged, f"the capacity at q = {q} did not converge")
    require(below.lower < result.lower < result.upper < above.upper, "the bounds are out of order")
    return f"{float(result.upper - result.lower):.0e} wide"


def run() -> list[Comparison]:
    usual, scarce = solve(0.01), solve(0.001)
    return [
        Comparison("capacity at q = 0.01, to 1e-9", usual, note=check(0.01, usual.answer)),
        Comparison(
            "capacity at q = 0.001, to 1e-9",
            scarce,
            "ehjax at q = 0.01",
            usual.warm,
            "20× as long",
            check(0.001, scarce.answer),
            as_long=True,
        ),
    ]
