"""The cells of a CSV or JSON file, and the checked columns that they make.

Text passes through a spreadsheet unchanged, and is never run there: it is marked if need be.
"""

import re
from collections.abc import Callable, Collection
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from ehjax.channels._variants import SETTINGS
from ehjax.core._decoding import UNREADABLE
from ehjax.sweeps._rates import FIGURES, RATES, RESULT_COLUMNS, settings_in_use

_MARK = "'"
# Words or numbers with single spaces between them, and constellations. A number alone is not plain.
_PLAIN = re.compile(r"[^\W\d_]\S*( \S+)*|\d+( \d+)+|\d+-?(psk|qam|pam)")
# A spreadsheet takes "mar1" or "Juni 3" for a date, but not every word that begins like a month.
_MONTH = (
    "jan(uary?|vier)?|feb(ruary?|rero)?|mar(ch|s|zo)?|apr(ile?)?|mayo?|jun(e|io?)?|jul(y|io?)?|"
    "aug(ust)?|sep(t|tember|tembre)?|oct(ober|obre|ubre)?|nov(ember|embre)?|dec(ember)?"
)
_NOT_A_WORD = re.compile(rf"nan|inf(inity)?|({_MONTH})\W*\d+", re.IGNORECASE)
# Spreadsheets write these in their own language.
TRUE = {"true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar"}
FALSE = {"false", "falsch", "faux", "falso", "onwaar"}
# What would end a cell or a line in some reader, be trimmed, or be taken for such an escape.
_FRAGILE = re.compile(r"[\x00-\x1f\x7f-\x9f;|\ud800-\udfff\ufffd]|\s\Z|%(?=[\da-fA-F]{2})")


class Label(str):
    """A cell that is known to be this very text, and no number or truth value."""


def as_cell(text: str) -> str:
    """The text itself, if every reader takes it for that text; otherwise its marked form."""
    is_word = not _NOT_A_WORD.fullmatch(text) and text.lower() not in TRUE | FALSE
    is_plain = is_word and _PLAIN.fullmatch(text) and not _FRAGILE.search(text)
    return text if is_plain and len(text) <= 200 else marked(text)


def marked(text: str) -> str:
    return _MARK + _FRAGILE.sub(lambda found: quote(found[0], errors="surrogatepass"), text)


def from_cell(cell: str) -> str:
    """Undo the mark. A cell whose encoding was lost stays as it is, to be refused."""
    if not cell.startswith(_MARK) or "\N{REPLACEMENT CHARACTER}" in cell:
        return cell
    return Label(unquote(cell[1:], errors="surrogatepass"))


REQUIRED = ("q", "rate", *FIGURES)

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_WHOLE = re.compile(r"[+-]?\d{1,18}")
_TRUE, _FALSE = {*TRUE, "1", "yes"}, {*FALSE, "0", "no"}
# Every release has written these. One that adds a setting must still know the files without it.
_FIRST_SETTINGS = {
    *("battery", "alphabet", "crossover", "erasure", "miss", "harvest_size", "burstiness"),
    *("discharge", "harvest_first", "costs", "strategies"),
}
# No channel here carries more; a larger figure has lost its decimal point in a spreadsheet.
_MOST_BITS = 64


def is_built_in(columns: Collection[str]) -> bool:
    """Whether these are the columns of the built-in channel, and not of a user's own."""
    return _FIRST_SETTINGS.issubset(columns)


def other_settings(columns: Collection[str]) -> list[str]:
    """The columns that are neither results nor settings of the built-in channel, if it is that."""
    built_in = settings_in_use(columns) if is_built_in(columns) else ()
    return [name for name in columns if name not in (*RESULT_COLUMNS, *built_in)]


def version_for(columns: Collection[str]) -> int:
    """The oldest version of the format that holds these columns, so that older readers can too."""
    return 1 if "q" in columns and "quantised_only" not in columns else 2


def checked_version(version: Any, latest: int) -> int:
    for known in range(1, latest + 1):
        if str(version) in (str(known), f"{known}.0", f"{known},0"):
            return known
    raise ValueError(
        f"the file has format version {version!r:.30}, and this ehjax reads versions 1 to {latest}"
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
    # A user's own setting may share its name with a built-in one, and be of another kind.
    declared = SETTINGS if built_in else ()
    known_first = [name for name in (*RESULT_COLUMNS, *declared) if name in cells]
    for name in dict.fromkeys([*known_first, *cells]):
        convert = _converter(name, cells[name], name in declared, version)
        values = []
        for row, cell in enumerate(cells[name]):
            try:
                values.append(convert(cell))
            except (ValueError, OverflowError) as error:
                raise ValueError(f"{place(row)}: {name} is {cell!r:.60}; {error}") from None
        columns[name] = np.array(values)
    _check_figures(columns, place)
    return columns


def _converter(
    name: str, cells: list[Any], is_declared: bool, version: int
) -> Callable[[Any], Any]:
    if name in RESULT_COLUMNS:
        truths = dict.fromkeys(["converged", "feedback", "quantised_only"], _truth)
        return {"rate": _rate, **truths}.get(name, _number)
    if is_declared:
        setting = SETTINGS[name]
        kinds = {bool: _truth, int: _whole, float: _number, str: lambda c: _text(c).lower()}
        convert = kinds[setting.kind]
        may_be_unset = setting.default is None and setting.kind is str
        return lambda cell: None if may_be_unset and cell in (None, "") else convert(cell)
    return _converter_by_values(cells, marks_labels=version >= 3)


def _converter_by_values(cells: list[Any], marks_labels: bool) -> Callable[[Any], Any]:
    """For a setting of the user's own channel, whose kind only its values tell."""
    words = {str(cell).lower() for cell in cells}
    if any(isinstance(cell, Label) for cell in cells):
        return _label
    if words <= TRUE | FALSE:
        return _truth
    if not all(map(_NUMBER.fullmatch, words)):
        return _label
    if not marks_labels and isinstance(cells[0], str):
        # No release wrote a number as 01, nor in two ways in one column.
        numbers = {int(w) if _WHOLE.fullmatch(w) else _number(w) for w in words}
        if len(numbers) < len(words) or any(re.match(r"[+-]?0\d", word) for word in words):
            return _label
    return int if all(map(_WHOLE.fullmatch, words)) else _number


def _label(cell: Any) -> str:
    return str(cell) if isinstance(cell, Label) else _text(cell)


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
    # A user's own function may give anything, such as the bits of a whole packet.
    most = np.where(np.isin(columns["rate"], list(RATES)), _MOST_BITS, np.inf)
    lost_point = "; a spreadsheet may have dropped its decimal point"
    is_outside = (value < lower - 1e-12) | (value > upper + 1e-12)
    is_crossed = (lower > upper) & ~columns["converged"]  # as a search that failed may leave it
    faults = {
        "q = {q:g} is outside [0, 1]": ~((q >= 0) & (q <= 1)),
        "the value {value:g} is no rate in bits" + lost_point: abs(value) > most,
        "the upper end {upper:g} is no rate in bits" + lost_point: np.isfinite(upper)
        & (upper > most),
        "the value {value} is outside its bracket [{lower}, {upper}]": is_outside & ~is_crossed,
        "stderr is negative": stderr < 0,
        "it is marked converged but a figure is missing": columns["converged"]
        & np.isnan([value, lower, upper, stderr]).any(axis=0),
    }
    for message, faulty in faults.items():
        for row in np.flatnonzero(faulty)[:1].tolist():
            figures = {name: array[row] for name, array in columns.items()}
            raise ValueError(f"{place(row)}: {message.format_map(figures)}")
