"""A measured trace on an even grid of time."""

import dataclasses
from datetime import datetime
from typing import Any

import numpy as np
from jaxtyping import Float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """One reading for each interval. NumPy, `fit` and the throughputs take it as its `values`.

    `trace * number` and `trace / number` change its unit, and keep its clock.

    Attributes:
        values: The readings, none negative, with NaN where nothing was observed.
        seconds: The length of one interval, or None if the file does not tell it.
        column: The name of the column that was read.
        start: The time of the first row, or None if the file does not tell it.
    """

    values: Float[np.ndarray, " interval"]
    seconds: float | None
    column: str
    start: datetime | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __mul__(self, factor: float) -> "Trace":
        return dataclasses.replace(self, values=self.values * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Trace":
        return dataclasses.replace(self, values=self.values / divisor)

    def __repr__(self) -> str:
        length = "unknown length" if self.seconds is None else f"{self.seconds:g} s"
        return (
            f"Trace({self.column!r}: {len(self):,} intervals of {length}, "
            f"{np.isnan(self.values).sum():,} unobserved, mean {np.nanmean(self.values):.9g})"
        )
