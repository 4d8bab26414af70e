"""The rows of a sweep."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehjax.sweeps._layout import html_table, layout, text_table

_ROWS_AT_ONCE = 10_000
_LINES_SHOWN = 25
_LINES_IN_REPR = 4


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A table with one row for each setting, q and rate, as `sweep` and `load_sweep` return it.

    `table["value"]` is a column, and `len(table)` the number of rows.

    Attributes:
        columns: NumPy arrays by name: `q`, `rate`, `value`, `lower`, `upper`, `stderr`,
            `converged`, `feedback`, and then the channel's settings. A sweep without q has no
            such column, and one with `snr_db` on the built-in channel adds `quantised_only`.
        params: Each row's optimiser as NumPy arrays by name, or None if they were not kept.
        metadata: The package versions, the settings and the seed.
    """

    columns: dict[str, np.ndarray]
    params: list[dict[str, np.ndarray]] | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns["rate"])

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.columns:
            raise KeyError(
                f"no column {column!r}; there are {', '.join(self.columns)}. "
                "For the rows of one rate use select(rate=...)"
            )
        return self.columns[column]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for start in range(0, len(self), _ROWS_AT_ONCE):
            part = [
                array[start : start + _ROWS_AT_ONCE].tolist() for array in self.columns.values()
            ]
            for cells in zip(*part, strict=True):
                yield dict(zip(self.columns, cells, strict=True))

    def rows(self) -> list[dict[str, Any]]:
        """The rows as plain dictionaries, which `pandas.DataFrame` accepts."""
        return list(self)

    def select(self, **wanted: Any) -> "Sweep":
        """The rows with these values, such as `select(rate="capacity", battery=2)`.

        A list stands for any of its values. Rounding is forgiven, so that `q=0.3` finds its row
        in a grid from `linspace`, in float32 too.
        """
        keep = np.ones(len(self), dtype=bool)
        for name, values in wanted.items():
            if name not in self.columns:
                raise ValueError(f"no column {name!r}; there are {', '.join(self.columns)}")
            keep &= np.any([_matches(self[name], value) for value in np.ravel(values)], axis=0)
            if not keep.any():
                raise ValueError(f"no row has {name} = {values!r}")
        return Sweep(
            {name: array[keep] for name, array in self.columns.items()},
            None if self.params is None else [self.params[row] for row in np.flatnonzero(keep)],
            self.metadata,
        )

    def __repr__(self) -> str:
        return text_table(layout(self.columns, most_lines=_LINES_IN_REPR))

    def __str__(self) -> str:
        return text_table(layout(self.columns, most_lines=_LINES_SHOWN))

    def _repr_html_(self) -> str:
        return html_table(layout(self.columns, most_lines=_LINES_SHOWN))


def _matches(column: np.ndarray, value: Any) -> np.ndarray:
    """The rows that hold the value, or else the number that rounding made of it."""
    exact = column == value
    if column.dtype.kind != "f" or value.dtype.kind not in "fi":
        return exact
    value = float(value)
    finite = column[np.isfinite(column)]
    if not (finite.size and np.isfinite(value)):
        return exact
    nearest = finite[np.argmin(abs(finite - value))]
    # A grid that crosses 0 is rounded in proportion to its ends, not to each point.
    scale = abs(finite).max() if finite.min() < 0 < finite.max() else abs(value)
    # A short binary fraction such as 0.5 says nothing of the precision that it was made in.
    in_float32 = any(x == np.float32(x).item() != round(x, 6) for x in (float(nearest), value))
    if abs(nearest - value) > (1e-6 if in_float32 else 1e-12) * scale:
        return exact
    return abs(column - nearest) <= 1e-12 * scale
