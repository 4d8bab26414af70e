"""Saving and loading sweeps."""

import io
import os
from collections.abc import Iterator
from pathlib import Path

from ehjax.core._decoding import decode
from ehjax.reports._csv import csv_lines, read_csv
from ehjax.reports._formats import choose_format
from ehjax.reports._json import is_json, json_lines, read_json
from ehjax.reports._markup import latex_table, markdown_table
from ehjax.sweeps._atomic import replacing
from ehjax.sweeps._layout import layout, text_table
from ehjax.sweeps._table import Sweep

MAX_FILE_BYTES = 2**30


def save_sweep(sweep: Sweep, path: str | os.PathLike[str], format: str | None = None) -> None:
    """Write a sweep. A write that fails leaves an existing file as it was.

    Args:
        sweep: What `sweep` or `load_sweep` returned.
        path: The file. Its extension (.csv, .json, .tex, .md or .txt) picks the format.
        format: `"csv"`, `"json"`, `"latex"`, `"markdown"` or `"table"`, for any other extension.
            CSV and JSON keep full precision and can be loaded; only JSON keeps the optimisers.
    """
    check_sweep(sweep)
    chosen = choose_format(Path(path), format)
    with replacing(path) as file:
        file.writelines(part.encode() for part in render(sweep, chosen))


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read a sweep from JSON or CSV, also a CSV file that has been through a spreadsheet.

    Args:
        path: The file. Its content tells the format.

    Returns:
        The rows; from JSON also the optimisers and the settings.
    """
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
        data = b"" if too_large else _read_at_most(file, MAX_FILE_BYTES + 1)
    try:
        if too_large or len(data) > MAX_FILE_BYTES:
            raise ValueError(f"the file is larger than the limit of {MAX_FILE_BYTES:,} bytes")
        text = decode(data, "save the results as CSV or JSON")
        return read_json(text) if is_json(text) else read_csv(text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def render(sweep: Sweep, format: str) -> Iterator[str]:
    """The text of a sweep in parts, so that a long one is never held whole."""
    if format == "csv":
        yield from csv_lines(sweep)
    elif format == "json":
        yield from json_lines(sweep)
    else:
        write = {"table": text_table, "latex": latex_table, "markdown": markdown_table}[format]
        yield write(layout(sweep.columns)) + "\n"


def check_sweep(sweep: object) -> None:
    if not isinstance(sweep, Sweep):
        raise ValueError(f"expected what sweep or load_sweep returns, got {type(sweep).__name__}")


def _read_at_most(file: io.BufferedReader, limit: int) -> bytes:
    # file.read(limit) would allocate all of the limit at once.
    data = bytearray()
    while len(data) < limit and (block := file.read(2**20)):
        data += block
    return bytes(data)
