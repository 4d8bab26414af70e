"""Tables brought to a few sizes, so that kernels of one shape share their judges' programs."""

from typing import Any, TypeVar

import jax
import numpy as np

from ehjax.core._checks import is_traced

Tables = TypeVar("Tables")

_FEWEST_ROWS = 128
_FINE_FROM = 512  # past this a judge's time counts too, and sizes rise by a half or a third


def padded(proof: Tables, **axes: tuple[int, ...]) -> Tables:
    """Copy the last node or belief along these axes. A judge rates a copy as the original."""
    tables: Any = proof
    if any(map(is_traced, jax.tree.leaves(proof))):
        return proof
    present = {name: table for name in axes if (table := getattr(proof, name)) is not None}
    return tables._replace(**{name: _padded(table, axes[name]) for name, table in present.items()})


def _padded(table: Any, axes: tuple[int, ...]) -> np.ndarray:
    added = [(0, (_round(size) - size) * (axis in axes)) for axis, size in enumerate(table.shape)]
    return np.pad(table, added, "edge")


def _round(size: int) -> int:
    power = max(1 << (size - 1).bit_length(), _FEWEST_ROWS)
    return power * 3 // 4 if _FINE_FROM < size <= power * 3 // 4 else power
