"""From a file or a DataFrame to its table: compression, encodings and the sheets of a workbook."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from ehjax.channels.harvests._times import index_times
from ehjax.core._decoding import decode
from ehjax.traces._solar_formats import solar_frame
from ehjax.traces._table import ROWS_SAMPLED, Table, find_table, kind_of, usual_kind

MAX_FILE_BYTES = 2**29

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMPRESSED = {rb"\x1f\x8b": gzip.open, rb"\xfd7zXZ": lzma.open, rb"BZh\d1AY": bz2.open}
_ADVICE = "save the trace as CSV, or give read_trace a DataFrame"
# A code page is recognised by a word for a date or a time in its language.
_CODE_PAGES = {"cp932": "[年日時]", "gbk": "[年日时]", "cp949": "일시|시간", "cp1251": "Дата|Время"}


def table_of(source: Any, sheets: list[Any], encoding: str | None, changes: list[str]) -> Table:
    data = b"" if isinstance(source, pd.DataFrame | pd.Series) else _bytes_of(source)
    if data.startswith(_WORKBOOKS):
        return find_table(_text_of(_sheets_as_text(data, sheets, changes).encode(), None))
    if sheets:
        raise ValueError("it is no workbook, so leave out sheet=")
    if isinstance(source, pd.DataFrame | pd.Series):
        return _frame_table(pd.DataFrame(source))
    text = _text_of(data, encoding)
    frame = solar_frame(text, changes)
    return find_table(text) if frame is None else _frame_table(frame)


def _bytes_of(path: str | os.PathLike[str]) -> bytes:
    with open(os.path.expanduser(path), "rb") as file:
        data = _within_limit(file)
    for start, unpack in _COMPRESSED.items():
        if re.match(start, data):
            try:
                return _within_limit(unpack(io.BytesIO(data)))
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the compressed file is damaged: {error}") from None
    return data


def _within_limit(file: Any) -> bytes:
    data = bytearray()
    while block := file.read(2**20):
        data += block
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"the file is larger than the limit of {MAX_FILE_BYTES:,} bytes")
    return bytes(data)


def _text_of(data: bytes, encoding: str | None) -> str:
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, TypeError, UnicodeError) as error:
            raise ValueError(f"encoding={encoding!r} does not fit: {error}") from None
    # A wrong code page can only garble names, and the Western one is the likeliest.
    head = data[:2000]
    pages = (p for p, word in _CODE_PAGES.items() if re.search(word, head.decode(p, "replace")))
    text = decode(data, _ADVICE, legacy=next(pages, "cp1252"))
    text = re.sub("[\uff01-\uff5e]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    return re.sub(r"\r*\n\ufeff?|\r", "\n", text)


def _sheets_as_text(data: bytes, wanted: list[Any], changes: list[str]) -> str:
    try:
        book = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object)
    except ImportError as error:
        raise ValueError(f"the file is a workbook; {_ADVICE}, or see to this: {error}") from None
    except (ValueError, KeyError, OSError, SyntaxError, zipfile.BadZipFile):
        raise ValueError(f"the file is an archive or a damaged workbook; {_ADVICE}") from None
    cells = {name: sheet.map(_cell_text) for name, sheet in book.items()}
    names = [name for name, sheet in cells.items() if not sheet.empty] or list(cells)[:1]
    choice = f"pass sheet= with one or more of {', '.join(map(repr, names))}"
    if not wanted and len(names) > 1:
        first, *others = ((cells[n].map(kind_of) == "number").any(axis=1).sum() for n in names)
        if first <= 2 * max(others):
            raise ValueError(f"the workbook has several sheets; {choice}")
        changes.append(f"only the sheet {names[0]!r} was read ({choice})")
    by_place = {key: sheet for n, sheet in enumerate(cells.values()) for key in (n, str(n))}
    text = ""
    for name in wanted or names[:1]:
        if (sheet := cells.get(name, by_place.get(name))) is None:
            raise ValueError(f"no sheet is {name!r}; {choice}")
        text += sheet.to_csv(header=False, index=False, sep="\t", lineterminator="\n")
    return text


def _cell_text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:
        # A workbook's time of day, on the dummy date from which it counts.
        cell -= datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    # A fourth decimal shows that the point in 1.125 does not mark thousands.
    return re.sub(r"\.\d{3}$", r"\g<0>0", str(cell)) if isinstance(cell, float) else str(cell)


def _frame_table(frame: pd.DataFrame) -> Table:
    """An index that has times or a name becomes a last column, which can only be the clock."""
    levels = map(frame.columns.get_level_values, range(frame.columns.nlevels))
    header = [[re.sub(r"^Unnamed: \d+$", "", str(name)) for name in level] for level in levels]
    columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
    index = frame.index
    if isinstance(index, pd.MultiIndex | pd.PeriodIndex):
        index = index_times(index, "the table")
    has_index = index is not None and (index.name is not None or index.dtype.kind not in "iu")
    if index is not None and has_index:
        columns.append(index.to_series())
        header = [[*row, str(index.name or "")] for row in header]
    if frame.empty:
        raise ValueError("it is empty")

    def as_text(column: pd.Series) -> Any:
        if column.dtype.kind == "m":
            column = column.map(_cell_text)
        return column.astype(str).str.strip().where(column.notna(), "").to_numpy(object)

    def cells(places: list[int]) -> tuple[pd.DataFrame, int]:
        *clock, last = places
        column = columns[last]
        is_numeric = column.dtype.kind in "fiu" and not np.isinf(column.astype(float)).any()
        readings = column.astype(float).to_numpy() if is_numeric else as_text(column)
        picked = {place: as_text(columns[place]) for place in clock} | {last: readings}
        return pd.DataFrame(picked, pd.RangeIndex(1, len(frame) + 1, name="row")), 0

    sample = [as_text(column.iloc[:ROWS_SAMPLED]) for column in columns]
    rows = [list(row) for row in zip(*sample, strict=True)]
    return Table(header, [usual_kind(column) for column in sample], rows, ",", cells, has_index)
