"""Readings from their text: decimal commas, grouped digits, empty cells and fill values."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

BLANKS = frozenset(
    ["", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "nan", "none", "null", "<na>"]
) | {"#n/a", "#nv", "#n/d", "#value!", "#div/0!", "#num!", "#ref!", "missing"}

# What a spreadsheet puts around a number, and between its thousands.
_WRAPPING = r"""^(?:'|=")|"$|(?<=\d)['’ \u00a0\u202f\u2009](?=\d{3}(?!\d))"""
_NUMBER = re.compile(r"[+\-−]?(\d+|\d{1,3}([.,]\d{3})+|(?=[.,]\d))([.,]\d*)?(e[+\-−]?\d+)?", re.I)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_NEGATIVE_FILLS = re.compile(r"-(9{3,}(\.9+)?|99\.9+|99|9900|[67]999|8888|32768|32767)")
_POSITIVE_FILLS = re.compile(r"9{3,}(\.9+)?|32767|65535|9\.9\d*e\+3[67]")
# A large value is taken for a fill only if it is so many times any other reading.
_APART = 1.5


def looks_like_number(cell: str) -> bool:
    is_infinite = cell.lower().lstrip("+-") in ("inf", "infinity")
    return is_infinite or _NUMBER.fullmatch(re.sub(_WRAPPING, "", cell)) is not None


def parse_numbers(
    cells: Any, decimal: str | None, delimiter: str, blanks: Collection[str] = ()
) -> Float[np.ndarray, " row"]:
    """The numbers in a Series of text that is indexed by line, with NaN for the blanks."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct).str.replace(_WRAPPING, "", regex=True).str.replace("−", "-")
    texts = texts.mask(texts.str.lower().isin([*BLANKS, *(word.lower() for word in blanks)]), "")

    def cell(code: int) -> str:
        return f"line {cells.index[np.argmax(codes == code)]}: {distinct[code]!r:.60}"

    point = decimal or _decimal_point(texts, delimiter, cell)
    group = re.escape("," if point == "." else ".")
    grouped = texts.str.fullmatch(_GROUPED.format(group) + rf"(?:{re.escape(point)}\d*)?")
    plain = texts.mask(grouped, texts.str.replace(group, "", regex=True))
    plain = plain.mask(plain.str.contains(group), "?").str.replace(point, ".")
    values = np.asarray(pd.to_numeric(plain, errors="coerce"), float)
    for code in np.flatnonzero(~np.isfinite(values) & (texts != ""))[:1]:
        raise ValueError(
            f"{cell(code)} is not a number like the others; if it marks a missing reading, pass "
            f"missing={distinct[code]!r:.60}"
        )
    return values[codes]


def fill_values(values: Float[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    """Where a logger wrote a number such as −9999 for a reading that it did not have."""
    distinct = np.unique(values[~np.isnan(values)])
    fills = [x for x in distinct[distinct <= -99] if _NEGATIVE_FILLS.fullmatch(f"{x:.9g}")]
    largest, others = distinct[-1:], distinct[:-1]
    if (others > 0).any() and largest[0] > _APART * others[-1]:
        fills += [x for x in largest if _POSITIVE_FILLS.fullmatch(f"{x:.9g}")]
    return np.isin(values, fills)


def _decimal_point(texts: Any, delimiter: str, cell: Callable[[int], str]) -> str:
    """The mark that some cell shows to be the decimal point."""
    doubtful = {}
    for mark, other in (".,", ",."):
        pattern = re.escape(mark)
        has_mark = texts.str.contains(pattern)
        grouped = texts.str.fullmatch(_GROUPED.format(pattern))
        if (
            texts.str.contains(rf"{pattern}[^{other}]*$")
            & ~grouped
            & texts.str.match(_NUMBER.pattern, case=False)
        ).any():
            return mark
        if (grouped & (texts.str.count(pattern) > 1)).any():
            return other
        doubtful[mark] = np.flatnonzero(has_mark & grouped)
    # 1.234 is in doubt only beside whole numbers, in a file that might have decimal commas.
    has_whole = texts.str.fullmatch(r"[+-]?[1-9]\d{0,2}").any()
    points = doubtful["."] if delimiter == ";" and has_whole else []
    for code in [*doubtful[","], *points][:1]:
        raise ValueError(
            f"{cell(code)} may have a decimal point or a mark between thousands; pass decimal='.' "
            "or decimal=','"
        )
    return "."
