"""A measured trace on an even grid of time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """One reading for each interval. NumPy, `fit` and the throughputs take it as its `values`.

    Attributes:
        values: The readings, none negative, with NaN where nothing was observed.
        seconds: The length of one interval, or None if the file does not tell it.
        column: The name of the column that was read.
    """

    values: Float[np.ndarray, " interval"]
    seconds: float | None
    column: str

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        length = "unknown length" if self.seconds is None else f"{self.seconds:g} s"
        return (
            f"Trace({self.column!r}: {len(self):,} intervals of {length}, "
            f"{np.isnan(self.values).sum():,} unobserved, mean {np.nanmean(self.values):.9g})"
        )
