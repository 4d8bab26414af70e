"""The policy and the vector ρ that prove the unit battery's capacity."""

from typing import Any

import numpy as np

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.exact._capacity import unit_battery_capacity

# The rate is stationary at the best policy, so short weights cost nothing and halve the file.
_WEIGHT_DIGITS = 8
_NEGLIGIBLE = 1e-4  # as a share of the tolerance, for the chance that a wait is ever used


def unit_battery_tables(q: float, alphabet: int, tol: float) -> dict[str, Any]:
    params = unit_battery_capacity(EnergyHarvestingChannel(q, alphabet=alphabet), tol=tol).params
    return {
        "policy": _sparse_rows(np.asarray(params["policy"]), q, _NEGLIGIBLE * tol),
        "rho": _without_repeated_tail(np.asarray(params["rho"]).tolist()),
    }


def _sparse_rows(policy: np.ndarray, q: float, negligible: float) -> list[list[list[float]]]:
    rows = []
    for k, row in enumerate(policy):
        kept = np.flatnonzero((row * (1 - q) ** k > negligible) | (row == row.max()))
        rows.append([[int(j) + 1, float(f"{row[j]:.{_WEIGHT_DIGITS}g}")] for j in kept])
    while len(rows) > 1 and rows[-1] == [[1, 1.0]]:  # which is what a missing row means
        rows.pop()
    return rows


def _without_repeated_tail(rho: list[float]) -> list[float]:
    while len(rho) > 1 and rho[-1] == rho[-2]:
        rho.pop()
    return rho
