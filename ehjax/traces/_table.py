"""The table in a text: its delimiter, its header and its rows, whatever stands around them."""

import csv
import io
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from ehjax.channels.harvests._times import looks_like_time
from ehjax.traces._numbers import BLANKS, looks_like_number

Kind = Literal["number", "time", "blank", "text"]
Row = tuple[int, list[str]]  # the line's number, and its cells

# In the order in which they are believed: a comma may also be a decimal point.
_DELIMITERS = "\t;|, "
ROWS_SAMPLED = 1000
_ROWS_OF_HEADER = 4
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|avg|min(imum)?|max(imum)?", re.IGNORECASE)
CLOCK_NAME = re.compile(
    r"(.* )?(time|date|datetime|timestamp|elapsed|epoch|unix|unixtime|zeit|datum|hhmm)( .*)?|t|ts"
    r"|t (s|ms|us|min|h)|ms|s|secs?|millis|(milli|micro)?seconds?|minutes?|hours?|days?"
)


@dataclass(frozen=True)
class Table:
    header: list[list[str]]  # rows: names, then perhaps units
    kinds: list[Kind]  # of each column
    sample: list[list[str]]  # the first rows of readings
    delimiter: str
    # The cells of some columns, with the readings last; and how many lines below were left out.
    cells: Callable[[list[int]], tuple[pd.DataFrame, int]]
    has_index: bool = False  # whether the last column is the index of a DataFrame

    def names(self, column: int) -> list[str]:
        return [row[column] for row in self.header if row[column]]

    def name(self, column: int) -> str:
        return next(iter(self.names(column)), f"column {column}")


@dataclass(frozen=True)
class _Lines:
    """The lines of a table that has been found, to be split only once the columns are chosen."""

    text: str
    delimiter: str
    first_line: int  # of the readings
    header: list[list[str]]
    kinds: list[Kind]

    def table(self, sample: list[list[str]]) -> Table:
        return Table(self.header, self.kinds, sample, self.delimiter, self.cells)

    def cells(self, columns: list[int]) -> tuple[pd.DataFrame, int]:
        width, lines, picked = len(self.kinds), [], []
        footer: list[Row] = []
        for line, row in _rows(self.text, self.delimiter):
            if line < self.first_line or _is_comment(row):
                continue
            padded = row + [""] * (width - len(row))
            if padded[:width] in self.header:
                continue
            if any(row[width:]) or not any(padded[column] for column in columns):
                footer.append((line, padded))  # unless readings follow
                continue
            for held, cells in [*footer, (line, padded)]:
                self._check_width(held, cells)
                lines.append(held)
                picked.append([cells[column] for column in columns] + [_label(cells)])
            footer.clear()
        below = sum(any(cells) and not _is_data(cells, self.kinds) for _, cells in footer)
        kept = [(line, cells) for line, cells in footer if _is_data(cells, self.kinds)]
        while not kept and picked and self._is_footer(picked[-1], columns):
            below += any(picked.pop())
            lines.pop()
        for line, cells in kept:
            self._check_width(line, cells)
            lines.append(line)
            picked.append([cells[column] for column in columns] + [""])
        index = pd.Index(lines, name="line")
        return pd.DataFrame([row[:-1] for row in picked], index, columns, dtype=str), below

    def _is_footer(self, picked: list[str], columns: Sequence[int]) -> bool:
        *cells, label = picked
        if label or not any(cells):
            return True
        return any(
            kind_of(cell) == "text" or (self.kinds[column] == "time" and not cell)
            for column, cell in zip(columns, cells, strict=True)
            if column != columns[-1] or len(columns) == 1
        )

    def _check_width(self, line: int, cells: list[str]) -> None:
        if any(cells[len(self.kinds) :]):
            commas = "; decimal commas need semicolons between the cells" * (self.delimiter == ",")
            raise ValueError(
                f"line {line} has {len(cells)} cells where the table has {len(self.kinds)}{commas}"
            )


def find_table(text: str) -> Table:
    delimiter, rows = _best_split(text)
    measured = [row for _, row in rows if any(kind_of(cell) in ("number", "time") for cell in row)]
    if not measured:
        raise ValueError("the file holds no table of numbers")
    body = measured[len(measured) // 2 :]
    width = max(map(len, body))
    columns = itertools.zip_longest(*body, fillvalue="")
    kinds: list[Kind] = [usual_kind(cells) for cells in columns]
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    first = _first_reading([row for _, row in rows], kinds)
    while first and "time" not in kinds and all(map(_says_missing, rows[first - 1][1])):
        first -= 1
    header = _header([row for _, row in rows[:first]], kinds)
    if header and set(kinds[1:]) - {"blank"} and _used_width(header[0]) == 1:
        joined = [",".join(filter(None, row)) for _, row in rows[first:]]
        if delimiter == "," and width == 2 and _all_numbers(joined):
            # One column, with decimal commas.
            sample = [[cell] for cell in joined]
            return _Lines(text, ";", rows[first][0], [header[0][:1]], ["number"]).table(sample)
        # One cell is a title, unless it is a header with other separators than the rows have.
        names = re.split(r"[\s,;]+", header[0][0], maxsplit=width - 1)
        header = [names] if len(names) == width and CLOCK_NAME.fullmatch(names[0].lower()) else []
    if delimiter == "," and header:
        named, used = _used_width(header[0]), _used_width(body[0])
        if named < used < 2 * named and all(header[0][:named]):
            raise ValueError(
                f"line {rows[first][0]} has {used} cells where the header has {named}; decimal "
                "commas need semicolons between the cells"
            )
    width = max([width, *map(_used_width, header)])
    kinds.extend("blank" for _ in range(width - len(kinds)))
    header = [(row + [""] * width)[:width] for row in header]
    if delimiter == " " and header and kinds[:2] == ["time"] * 2 and not header[0][-1]:
        header = [[row[0], "", *row[1:-1]] for row in header]  # one name for date and time
    sample = [row for _, row in rows[first:] if _is_data(row, kinds)]
    # Without times, an empty line under the header is a reading that is missing.
    under_header = max((line for line, row in rows[:first] if any(row)), default=0) + 1
    has_leading_gap = bool(header) and width == 1
    first_line = under_header if has_leading_gap else rows[first][0]
    return _Lines(text, delimiter, first_line, header, kinds).table(sample)


def kind_of(cell: str) -> Kind:
    if cell.lower() in BLANKS:
        return "blank"
    if looks_like_number(cell):
        return "number"
    return "time" if looks_like_time(cell) else "text"


def _all_numbers(cells: list[str]) -> bool:
    """But for words, which are refused later by their line."""
    return all(kind_of(cell) in ("number", "blank") or "," not in cell for cell in cells)


def _says_missing(cell: str) -> bool:
    """Dashes do not count, since they may underline a header."""
    return kind_of(cell) == "blank" and bool(cell.strip("-–—"))


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _best_split(text: str) -> tuple[str, list[Row]]:
    """The first delimiter that divides most lines of a sample, and that sample."""
    head = "".join(itertools.islice(io.StringIO(text, newline=None), ROWS_SAMPLED))
    splits = {}
    for delimiter in _DELIMITERS:
        if delimiter in head or not splits:
            rows = [(line, row) for line, row in _rows(head, delimiter) if any(row)]
            splits[delimiter] = rows = [(line, _uncommented(row)) for line, row in rows]
            digits = [row for _, row in rows if re.search(r"\d", "".join(row))]
            body = digits[len(digits) // 2 :]
            divided = sum(len(row) > 1 and _has_numbers(row) for row in body)
            if 2 * divided >= len(body) > 0 or sum(len(row) > 1 for row in body) == len(body) > 0:
                return delimiter, rows
    return _DELIMITERS[0], splits[_DELIMITERS[0]]


def _is_comment(row: list[str]) -> bool:
    return bool(row) and re.match(r"#(\s|$|[a-z#])|//|%", row[0]) is not None


def _uncommented(row: list[str]) -> list[str]:
    """A header may be written as a comment. Any other comment is text, whatever it holds."""
    if not _is_comment(row):
        return row
    cells = [row[0].lstrip("#%/ "), *row[1:]]
    cells = cells if cells[0] else cells[1:]
    return cells if all(kind_of(cell) in ("text", "blank") for cell in cells) else ["#"]


def usual_kind(cells: Iterable[str]) -> Kind:
    kinds: list[Kind] = [kind for kind in map(kind_of, cells) if kind != "blank"]
    return statistics.mode(kinds) if kinds else "blank"


def _is_data(row: list[str], kinds: list[Kind]) -> bool:
    """Whether a row's times are times, and its numbers for the most part numbers."""
    pairs = [(kind, kind_of(cell)) for kind, cell in zip(kinds, row, strict=False)]
    if "time" in kinds:
        return all(own == "time" for kind, own in pairs if kind == "time") and _label(row) == ""
    found = Counter(own for kind, own in pairs if kind == "number")
    return found["number"] >= max(found["text"], 1) and _label(row) == ""


def _is_names(row: list[str], kinds: list[Kind]) -> bool:
    own = [kind_of(cell) for kind, cell in zip(kinds, row, strict=False) if kind != "text"]
    return own.count("text") > max(own.count("number") + own.count("time"), (len(own) - 1) // 3)


def _first_reading(rows: list[list[str]], kinds: list[Kind]) -> int:
    """A title may look like a row of readings, but then a header follows it.

    A title is the first two rows at most, or lines with words where the table has numbers.
    """
    data = [place for place, row in enumerate(rows) if _is_data(row, kinds)]
    if not data:
        raise ValueError("the file holds no table of numbers")
    wordless = (
        p for p in data if ("number", "text") not in zip(kinds, map(kind_of, rows[p]), strict=False)
    )
    plain = next(wordless, 0)
    early = min(_ROWS_OF_HEADER + 1, (len(rows) + 1) // 2)
    headers = [
        place
        for place, row in enumerate(rows[: max(early, plain)])
        if _is_names(row, kinds) and place not in data and row not in rows[:place]
    ]
    titles = min(max(headers, default=0), max(2, plain)) * (len(kinds) > 1)
    return next((place for place in data if place >= titles), data[0])


def _header(above: list[list[str]], kinds: list[Kind]) -> list[list[str]]:
    """The rows of names and units just above the readings."""
    near = [row for row in above[-_ROWS_OF_HEADER:] if row[0] != "#" and _is_names(row, kinds)]
    if len(kinds) == 1:
        return near[-1:]
    # A title may have names and values of its own, or more cells than the table.
    values = [place for place, row in enumerate(above) if row not in near and _has_numbers(row)]
    near = [row for row in near if row in above[max(values, default=0) :]] or near
    if len(near) > 1 and _used_width(near[0]) > _used_width(near[1]) >= len(kinds):
        near = near[1:]

    def filled(row: list[str]) -> int:
        return sum(kind_of(cell) == "text" for cell in row[: len(kinds)])

    return near[near.index(max(near, key=filled)) :] if near else []


def _has_numbers(row: list[str]) -> bool:
    return "number" in map(kind_of, row)


def _used_width(row: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _label(row: list[str]) -> str:
    """The word that makes a row a sum or a mean of the others."""
    return row[0] if row and _SUMMARY.fullmatch(row[0].rstrip(":")) else ""
