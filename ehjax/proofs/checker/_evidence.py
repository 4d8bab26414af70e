"""Reads the packed tables that prove one end."""

import base64
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ehjax.proofs.checker._reading import MAX_ENTRIES, afford, one_of, require, whole, with_keys

_DTYPES = ("uint8", "uint16", "uint32", "float32", "float64")
_MAX_AXES = 6


class Evidence:
    """The tables and settings that prove one end.

    A table is read with a letter for each axis. `sizes` holds what each letter has stood for so
    far, and a table that disagrees is no evidence.
    """

    def __init__(self, fields: dict[str, Any], tables: Iterable[str]) -> None:
        self.fields, self.sizes = fields, dict[str, int]()
        self._tables = {name: _unpacked(fields[name], f"the table {name!r}") for name in tables}

    def reals(self, name: str, axes: str) -> np.ndarray:
        return self._table(name, axes).astype(float)

    def weights(self, name: str, axes: str) -> np.ndarray:
        if (table := self.reals(name, axes)).min() < 0:
            raise ValueError(f"the table {name!r} must not be negative")
        return table

    def indices(self, name: str, axes: str, into: str | int) -> np.ndarray:
        """Whole numbers below `into`, or below the size that it names."""
        if (table := self._table(name, axes)).dtype.kind != "u":
            raise ValueError(f"the table {name!r} must hold whole numbers, not {table.dtype}")
        count = self.sizes[into] if isinstance(into, str) else into
        require(int(table.max()) < count, f"the table {name!r} has an entry above {count - 1}")
        return table.astype(np.intp)

    def _table(self, name: str, axes: str) -> np.ndarray:
        table = self._tables[name]
        if table.ndim != len(axes):
            raise ValueError(f"the table {name!r} must have {len(axes)} axes, not {table.ndim}")
        fitting = tuple(map(self.sizes.setdefault, axes, table.shape))
        require(table.shape == fitting, f"the table {name!r} is {table.shape}, not {fitting}")
        return table


def _unpacked(packed: Any, name: str) -> np.ndarray:
    shape = with_keys(packed, name, ["dtype", "shape", "base64"])["shape"]
    dtype = np.dtype(one_of(packed, "dtype", name, _DTYPES)).newbyteorder("<")
    if not isinstance(shape, list) or len(shape) > _MAX_AXES:
        raise ValueError(f"the shape of {name} must be a list of at most {_MAX_AXES} sizes")
    shape = [whole(size, f"each size of {name}", 1, MAX_ENTRIES) for size in shape]
    afford(name, math.prod(shape))
    try:
        raw = base64.b64decode(packed["base64"], validate=True)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not valid base64") from None
    if len(raw) != (needed := math.prod(shape) * dtype.itemsize):
        raise ValueError(f"{name} has {len(raw):,} bytes, but its shape needs {needed:,}")
    table = np.frombuffer(raw, dtype).reshape(shape)
    if not np.isfinite(table).all():
        raise ValueError(f"{name} must hold finite numbers")
    return table
