"""Sweeps as JSON, with their settings and optimisers."""

import base64
import json
import math
import re
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ehjax.core._decoding import UNREADABLE
from ehjax.reports._cells import Label, checked_columns, checked_version, version_for
from ehjax.sweeps._table import Sweep

FORMAT, LATEST_VERSION = "ehjax-sweep", 3
# Lists take about 20 bytes a number, so a file with more numbers than this packs its arrays.
_MOST_LISTED = 2**18
_SMALL_ARRAY = 64
_MAX_ARRAY_ENTRIES = 2**26
# What follows the bracket tells JSON from a title such as "[draft] results" above a CSV header.
_OPENING = re.compile(
    r"""(?:^|\*/)[ \t]*(\{\s*(?:["'}/#]|\w+\s*:|\Z)|\[\s*(?:[\[{"\]]|\Z))""", re.MULTILINE
)
_CHARACTERS_SEARCHED = 100_000


def json_lines(sweep: Sweep) -> Iterator[str]:
    """Strict JSON, one row to a line."""
    yield "{\n"
    arrays = [array for params in sweep.params or () for array in params.values()]
    packs = sum(map(np.count_nonzero, arrays)) > _MOST_LISTED or any(map(np.iscomplexobj, arrays))
    encode, version = (_packed, 3) if packs else (_encode, version_for(sweep.columns))
    head = {"format": FORMAT, "version": version, **sweep.metadata}
    for name, value in head.items():
        yield f" {json.dumps(name)}: {json.dumps(_strict(value))},\n"
    yield ' "rows": ['
    for index, row in enumerate(sweep):
        entry = {name: _strict(cell) for name, cell in row.items()}
        if sweep.params is not None:
            entry["params"] = {name: encode(a) for name, a in sweep.params[index].items()}
        yield ("," if index else "") + "\n  " + json.dumps(entry, allow_nan=False)
    yield "\n ]\n}\n"


def is_json(text: str) -> bool:
    """Whether a text is meant as JSON, even if a comment or a title stands above it."""
    return _OPENING.search(text[:_CHARACTERS_SEARCHED]) is not None


def read_json(text: str) -> Sweep:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON: {_cause(error)}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply to be a sweep") from None
    found = document.pop("format", None) if isinstance(document, dict) else None
    if found != FORMAT:
        raise ValueError(f"this is not a sweep: its format is {found!r:.40}, not {FORMAT!r}")
    version = checked_version(document.pop("version", None), LATEST_VERSION)
    rows = document.pop("rows", None)
    if not (rows and isinstance(rows, list) and all(isinstance(row, dict) for row in rows)):
        raise ValueError("'rows' must be a list of one or more objects")
    params = [_params(row.pop("params", None), number) for number, row in enumerate(rows, 1)]
    for number, row in enumerate(rows, 1):
        if different := sorted(row.keys() ^ rows[0].keys()):
            raise ValueError(f"only one of rows 1 and {number} has {different[0]!r}")
    cells = {name: _with_labels([row[name] for row in rows]) for name in rows[0]}
    columns = checked_columns(cells, version, lambda row: f"row {row + 1}")
    return Sweep(columns, params if any(params) else None, document)


def _with_labels(cells: list[Any]) -> list[Any]:
    """JSON says what is text, except that the infinities are written as text too."""
    if all(not isinstance(cell, str) or cell in ("inf", "-inf") for cell in cells):
        return cells
    return [Label(c) if isinstance(c, str) and UNREADABLE not in c else c for c in cells]


def _cause(error: json.JSONDecodeError) -> str:
    if error.doc.startswith(("#", "//", "/*", "%"), error.pos):
        return "JSON allows no comments, so delete this one"
    if not error.doc[: error.pos].strip():
        return "nothing may stand before its opening brace"
    return error.msg


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null, "inf" and "-inf"."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _encode(array: np.ndarray) -> Any:
    if array.size > _SMALL_ARRAY and np.count_nonzero(array) < array.size / 4:
        at = np.flatnonzero(array)
        return {"shape": array.shape, "at": at.tolist(), "values": _encode(array.flat[at])}
    return array.tolist() if np.isfinite(array).all() else _strict(array.tolist())


def _packed(array: np.ndarray) -> Any:
    if array.size <= _SMALL_ARRAY and not np.iscomplexobj(array):
        return _encode(array)
    data = base64.b64encode(zlib.compress(array.tobytes())).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "zlib": data}


def _decode(value: Any) -> np.ndarray:
    if not isinstance(value, dict):
        array = np.array(value)
        return array if array.dtype.kind in "bif" else np.array(value, dtype=float)
    if (size := math.prod(map(int, value["shape"]))) > _MAX_ARRAY_ENTRIES:
        raise ValueError(f"an array is past the limit of {_MAX_ARRAY_ENTRIES:,} entries")
    if "zlib" in value:
        if (dtype := np.dtype(value["dtype"])).kind not in "biufc":
            raise ValueError(f"an array has the type {dtype}")
        most = max(size * dtype.itemsize, 0) + 1
        data = zlib.decompressobj().decompress(base64.b64decode(value["zlib"]), most)
        return np.frombuffer(data, dtype).reshape(value["shape"]).copy()
    entries = _decode(value["values"])
    array = np.zeros(value["shape"], dtype=entries.dtype)
    array.flat[np.array(value["at"], dtype=int)] = entries
    return array


def _params(params: Any, number: int) -> dict[str, np.ndarray]:
    try:
        return {name: _decode(value) for name, value in (params or {}).items()}
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, zlib.error) as error:
        raise ValueError(f"row {number}: its params are not arrays of numbers ({error})") from None
