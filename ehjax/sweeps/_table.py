"""The rows of a sweep."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ehjax.sweeps._layout import html_table, layout, text_table, varying_settings
from ehjax.sweeps._rates import RESULT_COLUMNS

if TYPE_CHECKING:
    import pandas
    import xarray

_ROWS_AT_ONCE = 10_000
_LINES_SHOWN = 25
_LINES_IN_REPR = 4


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A table with one row for each setting, q and rate, as `sweep` and `load_sweep` return it.

    `table["value"]` is a column, and `len(table)` the number of rows.

    Attributes:
        columns: NumPy arrays by name: `q`, `rate`, `value`, `lower`, `upper`, `stderr`,
            `converged`, `feedback`, and then the settings. A sweep without q has no
            such column, and one with `snr_db` on the built-in channel adds `quantised_only`.
        params: Each row's `Result.params` as NumPy arrays by dotted name, such as `source.probs`,
            or None if they were not kept. `scheme_rate` and `transmitter` take one as it is.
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
        """The rows as plain dictionaries."""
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
        return self._where(keep)

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows as a data frame, with the `metadata` as its `attrs`."""
        import pandas

        frame = pandas.DataFrame(self.columns, copy=True)
        frame.attrs.update(copy.deepcopy(self.metadata))
        return frame

    def to_xarray(self) -> "xarray.Dataset":
        """The results on a labelled grid, with a dimension for each swept setting, q and the rate.

        Fixed settings become scalar coordinates. A place with no row is NaN, and not converged.
        It needs the extra `xarray`.
        """
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray: pip install 'ehjax[xarray]'") from None
        frame = self.to_pandas()
        axes = [*varying_settings(self.columns), *["q"] * ("q" in self.columns), "rate"]
        if frame.duplicated(axes).any():
            raise ValueError(f"several rows have the same {', '.join(axes)}; use to_pandas")
        others = {n: x for n, x in self.columns.items() if n not in (*axes, *RESULT_COLUMNS)}
        fixed = {name: values[0] for name, values in others.items() if (values == values[0]).all()}
        grid = xarray.Dataset.from_dataframe(frame.drop(columns=list(fixed)).set_index(axes))
        grid = grid.sel({axis: list(dict.fromkeys(self[axis].tolist())) for axis in axes})
        truths = {n: grid[n] == 1 for n in grid.data_vars if self[str(n)].dtype == bool}
        return grid.assign(truths).assign_coords(fixed)

    def _where(self, keep: np.ndarray) -> "Sweep":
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
