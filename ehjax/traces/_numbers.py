"""Readings from their text: decimal commas, grouped digits, empty cells and fill values."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

BLANKS = frozenset(
    ["", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "nan", "none", "null", "<na>"]
) | {"#n/a", "#nv", "#n/d", "#value!", "#div/0!", "#num!", "#ref!", "missing"}

# What a spreadsheet puts around a number, and between its thousands.
_WRAPPING = r"""^(?:'|=")|"$|(?<=\d)['’ \u00a0\u202f\u2009](?=\d{3}(?!\d))"""
_NUMBER = re.compile(r"[+\-−]?(\d+|\d{1,3}([.,]\d{3})+|(?=[.,]\d))([.,]\d*)?(e[+\-−]?\d+)?", re.I)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
# What loggers write for no reading: runs of nines, their own codes, and the ends of number types.
_NEGATIVE_FILLS = re.compile(r"-(9{3,}(\.9+)?|99\.9+|99|9900|[67]999|8888|3276[78]|214748364[78])")
_POSITIVE_FILLS = re.compile(r"9{3,}(\.9+)?|[67]999|8888|32767|65535|2147483647|4294967295")
_HUGE = 1e19
# Such a number may be a true reading. It is dropped, or else doubted, at these times the peak.
_APART, _DOUBTFUL = 1.5, 1.1


def looks_like_number(cell: str) -> bool:
    is_infinite = cell.lower().lstrip("+-") in ("inf", "infinity")
    return is_infinite or _NUMBER.fullmatch(re.sub(_WRAPPING, "", cell)) is not None


def clean_readings(
    cells: Any, decimal: str | None, delimiter: str, missing: list[Any], changes: list[str]
) -> Float[np.ndarray, " row"]:
    """The readings, none negative, with NaN for blanks, fill values and the marks of `missing`."""
    marks = list(map(str, missing))
    values = parse_numbers(cells, decimal, delimiter, marks)
    if empty := int(np.isnan(values).sum()):
        changes.append(f"{counted(empty, 'empty cell')} taken as unobserved")
    numbers = [float(mark) for mark in marks if looks_like_number(mark) and "," not in mark]
    fills, doubtful = _fill_values(values[~np.isin(values, numbers)])
    if (filled := np.isin(values, fills + numbers)).any():
        found = ", ".join(f"{mark:.10g}" for mark in np.unique(values[filled]))
        changes.append(f"{counted(filled.sum(), 'fill value')} ({found}) taken as unobserved")
        values = np.where(filled, np.nan, values)
    changes += [
        f"{x:.10g} kept (if it is a fill value, pass missing={x:.10g})" for x in doubtful[-1:]
    ]
    if (negative := values < 0).any():
        least = values[negative].min()
        changes.append(
            f"{counted(negative.sum(), 'negative reading')} (down to {least:g}) set to 0"
        )
    return np.maximum(values, 0) + 0.0


def parse_numbers(
    cells: Any, decimal: str | None, delimiter: str, blanks: Collection[str] = ()
) -> Float[np.ndarray, " row"]:
    """The numbers in a Series of cells, with NaN for the blanks."""
    if cells.dtype.kind == "f":
        return cells.to_numpy()
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct).str.replace(_WRAPPING, "", regex=True).str.replace("−", "-")
    texts = texts.mask(texts.str.lower().isin([*BLANKS, *(word.lower() for word in blanks)]), "")

    def cell(code: int) -> str:
        return f"{line_of(cells, np.argmax(codes == code))}: {distinct[code]!r:.60}"

    point = decimal or _decimal_point(texts, delimiter, cell)
    group = re.escape("," if point == "." else ".")
    grouped = texts.str.fullmatch(_GROUPED.format(group) + rf"(?:{re.escape(point)}\d*)?")
    plain = texts.mask(grouped, texts.str.replace(group, "", regex=True))
    plain = plain.mask(plain.str.contains(group), "?").str.replace(point, ".")
    values = np.asarray(pd.to_numeric(plain, errors="coerce"), float)
    for code in np.flatnonzero(~np.isfinite(values) & (texts != ""))[:1]:
        # A cell such as "12 W" holds a reading, which must not be dropped as missing.
        is_mark = np.isfinite(values).any() and not re.search(r"\b\d", str(distinct[code]))
        advice = f"; if it marks a missing reading, pass missing={distinct[code]!r:.60}" * int(
            is_mark
        )
        raise ValueError(f"{cell(code)} is not a number like the others{advice}")
    return values[codes]


def _fill_values(values: Float[np.ndarray, " row"]) -> tuple[list[float], list[float]]:
    """The numbers, such as −9999, that stand for no reading; and those that may."""
    distinct = np.unique(values[~np.isnan(values)])

    def like(fills: re.Pattern[str], among: np.ndarray) -> list[float]:
        return [x for x in among if abs(x) > _HUGE or fills.fullmatch(f"{x:.10g}")]

    suspects = like(_POSITIVE_FILLS, distinct[distinct >= 999])
    peak = np.setdiff1d(distinct, suspects).max(initial=0)
    high = [x for x in suspects if x > _APART * (peak or suspects[0])]
    doubtful = [x for x in suspects if x > _DOUBTFUL * peak and x not in high]
    return like(_NEGATIVE_FILLS, distinct[distinct <= -99]) + high, doubtful


def line_of(cells: Any, row: Any) -> str:
    """Such as "line 7" of a file, or "row 7" of a DataFrame."""
    return f"{cells.index.name} {cells.index[row]}"


def counted(number: Any, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (int(number) != 1)}"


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
    # 1.250 is in doubt only beside whole numbers. Without semicolons, which come with decimal
    # commas, it takes more: a whole number larger than it, or a last zero that they do not have.
    wholes = texts[texts.str.fullmatch(r"[+-]?[1-9]\d{0,2}")].astype(float)
    pointed = texts.iloc[doubtful["."]]
    is_odd = wholes.max() > pointed.astype(float).max() or pointed.str.endswith("0").any()
    in_doubt = len(wholes) and (delimiter == ";" or (delimiter != "," and is_odd))
    points = doubtful["."] if in_doubt else []
    for code in [*doubtful[","], *points][:1]:
        raise ValueError(
            f"{cell(code)} may have a decimal point or a mark between thousands; pass decimal='.' "
            "or decimal=','"
        )
    return "."
