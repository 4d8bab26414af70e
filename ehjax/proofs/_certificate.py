"""Writes a proof of the unit-battery capacity, for `_checker` to check."""

from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
from flint import fmpq

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.exact._capacity import unit_battery_capacity
from ehjax.proofs._checker import FORMAT, VERSION, proved_ends

_DECIMALS = 15
# The rate is stationary at the best policy, so short weights cost nothing and halve the file.
_WEIGHT_DIGITS = 8
_NEGLIGIBLE = 1e-4  # as a share of the tolerance, for the chance that a wait is ever used


def certify(q: str | float, *, alphabet: int = 2, tol: float = 1e-9) -> dict[str, Any]:
    """A proof of the capacity of the noiseless unit-battery channel, which `verify` checks.

    Args:
        q: One harvest probability, read as an exact decimal: `"0.1"` and `0.1` are one tenth.
        alphabet: The number of input symbols.
        tol: The bracket width wanted, in bits. A proof that falls short of it still holds.

    Returns:
        A dictionary for `json.dump`. `"lower"` and `"upper"` are decimal strings that enclose the
        capacity in bits per channel use, and `"policy"` and `"rho"` prove them.
    """
    try:
        exact_q = Decimal(str(q))
    except InvalidOperation:
        raise ValueError(f"q must be one decimal number such as '0.5', got {q!r:.60}") from None
    channel = EnergyHarvestingChannel(float(exact_q), alphabet=alphabet)
    params = unit_battery_capacity(channel, tol=tol).params
    claim = {"q": str(exact_q), "alphabet": channel.alphabet}
    evidence = {
        "policy": _sparse_rows(np.asarray(params["policy"]), float(exact_q), _NEGLIGIBLE * tol),
        "rho": _without_repeated_tail(np.asarray(params["rho"]).tolist()),
    }
    # The ends come from ball arithmetic at the exact q, so the solver's rounding plays no part.
    lower, upper = (end * 10**_DECIMALS for end in proved_ends(claim | evidence))
    ends = {"lower": _decimal(max(lower, fmpq(0)).floor()), "upper": _decimal(upper.ceil())}
    return {"format": FORMAT, "version": VERSION, **claim, **ends, **evidence}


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


def _decimal(units: Any) -> str:
    whole, fraction = divmod(int(units), 10**_DECIMALS)
    return f"{whole}.{fraction:0{_DECIMALS}d}"
