"""Sweeps as CSV: written one way, and read in the many ways that spreadsheets save it."""

import csv
import io
import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ehjax.channels._variants import SETTINGS
from ehjax.reports._cells import (
    REQUIRED,
    Label,
    as_cell,
    checked_columns,
    checked_version,
    from_cell,
    is_built_in,
    marked,
    other_settings,
    version_for,
)
from ehjax.sweeps._rates import RESULT_COLUMNS
from ehjax.sweeps._table import Sweep

LATEST_VERSION = 4
_VERSION_COLUMN, _CODE_COLUMN = "format_version", "made_by"
_KNOWN = (*RESULT_COLUMNS, *SETTINGS, _VERSION_COLUMN, _CODE_COLUMN)
_LINES_SEARCHED_FOR_HEADER = 100
_ROWS_AT_ONCE = 10_000

_log = logging.getLogger("ehjax")


def csv_lines(sweep: Sweep) -> Iterator[str]:
    header = [_header_cell(name) for name in sweep.columns]
    texts = {
        text: as_cell(text)
        for array in sweep.columns.values()
        if array.dtype.kind in "UO"
        for text in set(array.tolist())
        if isinstance(text, str)
    }
    has_marks = header != list(sweep.columns) or list(texts) != list(texts.values())
    last: dict[str, Any] = {_CODE_COLUMN: code} if (code := _made_by(sweep.metadata)) else {}
    last[_VERSION_COLUMN] = 3 if code or has_marks else version_for(sweep.columns)
    if is_built_in(sweep.columns) and (other_settings(sweep.columns) or "constellation" in header):
        last[_VERSION_COLUMN] = 4  # earlier readers would take those for notes, and drop them
    yield csv_line([*header, *last])
    for start in range(0, len(sweep), _ROWS_AT_ONCE):
        cells = [
            _cells(array[start : start + _ROWS_AT_ONCE], texts) for array in sweep.columns.values()
        ]
        lines = io.StringIO()
        rows = zip(*cells, *map(itertools.repeat, last.values()), strict=False)
        csv.writer(lines, lineterminator="\n").writerows(rows)
        yield lines.getvalue()


def _header_cell(name: str) -> str:
    return as_cell(name) if _column_name(name) == name != _CODE_COLUMN else marked(name)


def _cells(array: np.ndarray, texts: dict[str, str]) -> list[Any]:
    if array.dtype.kind in "UO":
        return [texts.get(cell, cell) for cell in array.tolist()]
    return (np.where(array, "true", "false") if array.dtype == bool else array).tolist()


def _made_by(metadata: dict[str, Any]) -> str:
    """Such as `ehjax 0.3.0+1f0c2a9b7d34`, and then any other code whose rows were resumed."""
    if _CODE_COLUMN in metadata:
        return as_cell(str(metadata[_CODE_COLUMN]))
    if "source" not in metadata.get("packages", ()):
        return ""
    versions = (
        "+".join(str(packages[part]) for part in ("ehjax", "source") if part in packages)
        for packages in [metadata["packages"], *metadata.get("resumed_from", {}).values()]
    )
    return as_cell("ehjax " + " and ".join(dict.fromkeys(versions)))


def csv_line(cells: Iterable[Any]) -> str:
    line = io.StringIO()
    words = (str(cell).lower() if isinstance(cell, bool) else cell for cell in cells)
    csv.writer(line, lineterminator="\n").writerow(words)
    return line.getvalue()


def read_csv(text: str) -> Sweep:
    lines = io.StringIO(text, newline=None)
    header_line, delimiter, header = _find_header(lines)
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise ValueError(f"line {header_line}: the column {twice[0]!r} stands twice")
    cells: list[list[str]] = [[] for _ in header]
    line_numbers = []
    shared: dict[str, str] = {}  # most cells repeat, and one copy of each is enough
    for number, row in _rows(lines, delimiter, header, header_line):
        line_numbers.append(number)
        for column, cell in zip(cells, row, strict=True):
            column.append(shared.setdefault(cell, cell))
    named = {name: column for name, column in zip(header, cells, strict=True) if name}
    stated = set(named.pop(_VERSION_COLUMN, ())) - {""}
    versions = {checked_version(cell, LATEST_VERSION) for cell in stated}
    metadata = {}
    # A user's own setting may have that name in an earlier version, but then the file states it.
    if max(versions, default=3 * (_CODE_COLUMN in named)) >= 3:
        if codes := dict.fromkeys(filter(None, named.pop(_CODE_COLUMN, ()))):
            metadata[_CODE_COLUMN] = ", ".join(map(from_cell, codes))
        unmarked = {cell: from_cell(cell) for cell in shared}
        named = {
            str(from_cell(name)): list(map(unmarked.__getitem__, named[name])) for name in named
        }
    # An unknown column is a setting of the user's own functions, or else a note added later.
    has_no_others = is_built_in(named) and max(versions, default=1) < 4
    for name in other_settings(named):
        if has_no_others or any(not (cell or isinstance(cell, Label)) for cell in named[name]):
            _log.warning("the column %r is no setting of the channel and is left out", name)
            del named[name]
    has_settings = not named.keys() <= set(RESULT_COLUMNS)
    version = max(versions, default=2 if has_settings else 1)
    columns = checked_columns(named, version, lambda row: f"line {line_numbers[row]}")
    return Sweep(columns, None, metadata)


def _find_header(lines: Iterator[str]) -> tuple[int, str, list[str]]:
    """The first line that names the columns, and the delimiter with which it does."""
    for number, line in enumerate(itertools.islice(lines, _LINES_SEARCHED_FOR_HEADER), 1):
        for delimiter in ",;\t|":
            row = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
            names = [_column_name(cell) for cell in row]
            if len(set(names) & set(REQUIRED)) >= 3:
                return number, delimiter, names
    raise ValueError(
        f"no header with the columns {', '.join(REQUIRED)} was found; "
        "only the CSV and JSON files of a sweep can be read"
    )


def _rows(
    lines: Iterator[str], delimiter: str, header: list[str], header_line: int
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    width = max(index for index, name in enumerate(header) if name) + 1
    try:
        for raw in reader:
            number, row = header_line + reader.line_num, [cell.strip() for cell in raw]
            is_header = "rate" in map(str.lower, row) and list(map(_column_name, row)) == header
            if not any(row) or is_header or row[0].startswith("# "):
                continue
            if len(row) < width or any(row[len(header) :]):
                commas = delimiter == "," and len(row) > width
                raise ValueError(
                    f"line {number} has {len(row)} cells where the header has {width}"
                    + ("; decimal commas need semicolons between the cells" if commas else "")
                )
            yield number, (row + [""] * len(header))[: len(header)]
    except csv.Error as error:
        raise ValueError(f"line {header_line + reader.line_num}: {error}") from None


def _column_name(cell: str) -> str:
    usual = re.sub(r"[\s-]+", "_", cell.strip().lower())
    known = [name for name in _KNOWN if name.replace("_", "") == usual.replace("_", "")]
    return known[0] if known else cell.strip()
