"""Sweeps as CSV: written one way, and read in the many ways that spreadsheets save it."""

import csv
import io
import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ehjax.reports._cells import REQUIRED, VERSIONS, checked_columns, checked_version, version_for
from ehjax.sweeps._settings import RESULT_COLUMNS, SETTINGS, is_built_in, settings_in_use
from ehjax.sweeps._table import Sweep

_VERSION_COLUMN = "format_version"
_KNOWN = (*RESULT_COLUMNS, *SETTINGS, _VERSION_COLUMN)
_LINES_SEARCHED_FOR_HEADER = 100
_ROWS_AT_ONCE = 10_000

_log = logging.getLogger("ehjax")


def csv_lines(sweep: Sweep) -> Iterator[str]:
    yield csv_line([*sweep.columns, _VERSION_COLUMN])
    version = version_for(sweep.columns)
    for start in range(0, len(sweep), _ROWS_AT_ONCE):
        parts = [array[start : start + _ROWS_AT_ONCE] for array in sweep.columns.values()]
        cells = [
            (np.where(part, "true", "false") if part.dtype == bool else part).tolist()
            for part in parts
        ]
        lines = io.StringIO()
        csv.writer(lines, lineterminator="\n").writerows(zip(*cells, itertools.repeat(version)))
        yield lines.getvalue()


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
    versions = {checked_version(cell) for cell in set(named.pop(_VERSION_COLUMN, ())) - {""}}
    # An unknown column is a setting of the user's own channel, or else a note added later.
    built_in = is_built_in(named)
    expected = (*RESULT_COLUMNS, *settings_in_use(named if built_in else ()))
    for name in [name for name in named if name not in expected]:
        if built_in or "" in named[name]:
            _log.warning("the column %r is no setting of the channel and is left out", name)
            del named[name]
    has_settings = not named.keys() <= set(RESULT_COLUMNS)
    version = max(versions, default=VERSIONS[-1] if has_settings else VERSIONS[0])
    return Sweep(checked_columns(named, version, lambda row: f"line {line_numbers[row]}"))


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
