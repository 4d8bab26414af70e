"""From the cells of a CSV or JSON file to checked columns."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ehjax.reports._decoding import UNREADABLE
from ehjax.sweeps._rates import RATES
from ehjax.sweeps._settings import FIGURES, RESULT_COLUMNS, SETTINGS, is_built_in

VERSIONS = (1, 2)
REQUIRED = ("q", "rate", *FIGURES)

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
# Spreadsheets write these in their own language.
_TRUE = {"true", "1", "yes", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar"}
_FALSE = {"false", "0", "no", "falsch", "faux", "falso", "onwaar"}
# No channel here carries more; a larger figure has lost its decimal point in a spreadsheet.
_MOST_BITS = 64


def version_for(columns: Collection[str]) -> int:
    """The oldest version of the format that holds these columns, so that older readers can too."""
    return 1 if "q" in columns and "quantised_only" not in columns else 2


def checked_version(version: Any) -> int:
    for known in VERSIONS:
        if str(version) in (str(known), f"{known}.0", f"{known},0"):
            return known
    raise ValueError(
        f"the file has format version {version!r:.30}, and this ehjax reads versions "
        f"{VERSIONS[0]} to {VERSIONS[-1]}"
    )


def checked_columns(
    cells: dict[str, list[Any]], version: int, place: Callable[[int], str]
) -> dict[str, Any]:
    """Convert each column. `place(row)` says where a row stands in the file."""
    built_in = is_built_in(cells)
    required = REQUIRED if version == 1 or built_in else REQUIRED[1:]
    if missing := [name for name in required if name not in cells]:
        raise ValueError(f"the column {missing[0]!r} is missing; {', '.join(required)} are needed")
    if not cells["rate"]:
        raise ValueError("the file has no rows")
    cells = {"feedback": [False] * len(cells["rate"])} | cells
    columns = {}
    # A user's own setting may share its name with one that only some built-in sweeps have.
    declared = [name for name in SETTINGS if built_in or not SETTINGS[name].needs]
    known_first = [name for name in (*RESULT_COLUMNS, *declared) if name in cells]
    for name in dict.fromkeys([*known_first, *cells]):
        convert = _converter(name, cells[name], name in declared)
        values = []
        for row, cell in enumerate(cells[name]):
            try:
                values.append(convert(cell))
            except (ValueError, OverflowError) as error:
                raise ValueError(f"{place(row)}: {name} is {cell!r:.60}; {error}") from None
        columns[name] = np.array(values)
    _check_figures(columns, place)
    return columns


def _converter(name: str, cells: list[Any], is_declared: bool) -> Callable[[Any], Any]:
    if name in RESULT_COLUMNS:
        truths = dict.fromkeys(["converged", "feedback", "quantised_only"], _truth)
        return {"rate": _rate, **truths}.get(name, _number)
    if is_declared:
        kind = SETTINGS[name].kind
        return {bool: _truth, int: _whole, float: _number, str: lambda c: _text(c).lower()}[kind]
    # A setting of the user's own channel, whose kind only its values tell.
    words = {str(cell).lower() for cell in cells}
    if all(re.fullmatch(r"[+-]?\d{1,18}", word) for word in words):
        return _whole
    if all(map(_NUMBER.fullmatch, words)):
        return _number
    return _truth if words <= {"true", "false"} else _text


def _number(cell: Any) -> float:
    if cell is None:
        return np.nan
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    if not (isinstance(cell, str) and _NUMBER.fullmatch(cell.replace("−", "-"))):
        raise ValueError("a plain number is needed, with no unit or thousands separator")
    return float(cell.replace(",", ".").replace("−", "-"))


def _whole(cell: Any) -> int:
    number = _number(cell)
    if not number.is_integer():
        raise ValueError("a whole number is needed")
    return int(number)


def _truth(cell: Any) -> bool:
    word = str(cell).lower()
    if word not in _TRUE and word not in _FALSE:
        raise ValueError("true or false is needed")
    return word in _TRUE


def _rate(cell: Any) -> str:
    name = _text(cell)
    return name.lower() if name.lower() in RATES else name


def _text(cell: Any) -> str:
    if not isinstance(cell, str | int | float) or not 0 < len(str(cell)) <= 200:
        raise ValueError("a text of 1 to 200 characters is needed")
    if UNREADABLE in str(cell):
        raise ValueError("its encoding is unknown, so save the file as UTF-8")
    text = " ".join(str(cell).split())
    if re.search(r"[\x00-\x1f\x7f]", text):
        raise ValueError("it holds a control character")
    return text


def _check_figures(columns: dict[str, np.ndarray], place: Callable[[int], str]) -> None:
    value, lower, upper, stderr, _ = (columns[name] for name in FIGURES)
    q = columns.get("q", np.zeros(1))
    lost_point = "; a spreadsheet may have dropped its decimal point"
    faults = {
        "q = {q:g} is outside [0, 1]": ~((q >= 0) & (q <= 1)),
        "the value {value:g} is no rate in bits" + lost_point: abs(value) > _MOST_BITS,
        "the upper end {upper:g} is no rate in bits" + lost_point: np.isfinite(upper)
        & (upper > _MOST_BITS),
        "the value {value} is outside its bracket [{lower}, {upper}]": (value < lower - 1e-12)
        | (value > upper + 1e-12),
        "stderr is negative": stderr < 0,
        "it is marked converged but a figure is missing": columns["converged"]
        & np.isnan([value, lower, upper, stderr]).any(axis=0),
    }
    for message, faulty in faults.items():
        for row in np.flatnonzero(faulty)[:1].tolist():
            figures = {name: array[row] for name, array in columns.items()}
            raise ValueError(f"{place(row)}: {message.format_map(figures)}")
