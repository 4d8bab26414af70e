"""Tables for people: a line for each point, a column for each rate, and no digit unearned."""

import html
import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

import numpy as np

from ehjax.channels._variants import SETTINGS
from ehjax.sweeps._rates import RESULT_COLUMNS

Columns = dict[str, np.ndarray]

NOTES = {
    "!": "did not converge; the bracket still holds",
    "s": "rests on simulation; a simulated end is a 99.9% confidence limit",
    "f": "with feedback",
    "b": "for outputs quantised to bins; only the lower end holds for continuous outputs",
}
_MOST_DECIMALS = 10
_FEWEST_DECIMALS = 5  # a bracket too wide for these is shown by both its ends
_ANY_FLOAT = Context(prec=400)


@dataclass(frozen=True)
class Cell:
    text: str
    marks: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.marks}".rstrip()


@dataclass(frozen=True)
class Layout:
    caption: str
    header: list[str]
    lines: list[list[Cell]]
    is_cut: bool = False
    rows: int = 0

    @property
    def notes(self) -> dict[str, str]:
        used = {mark for line in self.lines for cell in line for mark in cell.marks}
        return {mark: note for mark, note in NOTES.items() if mark in used}


def layout(columns: Columns, most_lines: int | None = None) -> Layout:
    """Turn the rows into lines. Settings that never change go into the caption."""
    keys = varying_settings(columns) + ["q"] * ("q" in columns)
    rates = list(dict.fromkeys(columns["rate"].tolist()))
    lines: list[tuple[list[Any], dict[str, Cell]]] = []
    is_cut = False
    for row in range(len(columns["rate"])):
        point, rate = [columns[key][row] for key in keys], str(columns["rate"][row])
        if not lines or lines[-1][0] != point or rate in lines[-1][1]:
            if is_cut := len(lines) == most_lines:
                break
            lines.append((point, {}))
        lines[-1][1][rate] = result_cell(columns, row)
    return Layout(
        caption="; ".join(filter(None, ["bits per channel use", fixed_settings(columns)])),
        header=[plain(name) for name in keys + rates],
        lines=[
            [Cell(plain(value)) for value in point] + [cells.get(rate, Cell("")) for rate in rates]
            for point, cells in lines
        ],
        is_cut=is_cut,
        rows=len(columns["rate"]),
    )


def result_cell(columns: Columns, row: int, most_decimals: int = _MOST_DECIMALS) -> Cell:
    """One number if all of the bracket is within a unit of its last digit, else both ends."""
    value, lower, upper, stderr = (
        float(columns[name][row]) for name in ("value", "lower", "upper", "stderr")
    )
    quantised = "quantised_only" in columns and columns["quantised_only"][row]
    applies = (not columns["converged"][row], stderr > 0, columns["feedback"][row], quantised)
    marks = "".join(mark for mark, on in zip(NOTES, applies, strict=True) if on)
    if not all(map(math.isfinite, (value, lower, upper))):
        return Cell(f"[{_end(lower, 6, ROUND_FLOOR)}, {_end(upper, 6, ROUND_CEILING)}]", marks)
    # A tiny value with a wide bracket would otherwise be printed as a confident 0.
    if stderr == 0 and (columns["converged"][row] or upper - lower < abs(value) / 100):
        for decimals in range(most_decimals, _FEWEST_DECIMALS - 1, -1):
            rounded = round(value, decimals) + 0.0
            if max(rounded - lower, upper - rounded) <= 10.0**-decimals:
                return Cell(f"{rounded:.{decimals}f}", marks)
    width = max(upper - lower, 10.0 ** (1 - most_decimals))
    decimals = max(1 - math.floor(math.log10(width)), 2)
    ends = _end(lower, decimals, ROUND_FLOOR), _end(upper, decimals, ROUND_CEILING)
    return Cell(f"[{ends[0]}, {ends[1]}]", marks)


def varying_settings(columns: Columns) -> list[str]:
    return [name for name in _settings(columns) if (columns[name] != columns[name][0]).any()]


def fixed_settings(columns: Columns) -> str:
    """The settings that all rows share and that differ from the paper's channel."""
    varying = varying_settings(columns)
    return point_label({n: columns[n][0] for n in _settings(columns) if n not in varying})


def _settings(columns: Columns) -> list[str]:
    """Without the alphabet where a constellation decides it."""
    is_decided = "constellation" in columns and all(columns["constellation"].tolist())
    return [name for name in columns if name not in (*RESULT_COLUMNS, *["alphabet"] * is_decided)]


def point_label(point: dict[str, Any]) -> str:
    """`q = 0.5, battery = 2`, without what is as in the paper's channel."""
    return ", ".join(
        f"{plain(name)} = {plain(value)}"
        for name, value in point.items()
        if value is not None and not _goes_without_saying(name, value)
    )


def _goes_without_saying(name: str, value: Any) -> bool:
    return name in SETTINGS and not SETTINGS[name].needs and value == SETTINGS[name].default


def plain(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.15g}"
    # A label may hold anything, but must not break a line or steer a terminal.
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def text_table(table: Layout) -> str:
    lines = [table.header, *([str(cell) for cell in line] for line in table.lines)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    notes = [f"{mark}  {note}" for mark, note in table.notes.items()]
    return "\n".join(
        [*body, *[f"... ({table.rows:,} rows in all)"] * table.is_cut, "", table.caption, *notes]
    )


def html_table(table: Layout) -> str:
    def line(tag: str, cells: list[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    notes = [f"{mark}: {note}" for mark, note in table.notes.items()]
    cut = [f"first {len(table.lines)} points"] * table.is_cut
    caption = "<br>".join(map(html.escape, [table.caption, *cut, *notes]))
    body = line("th", table.header) + "".join(line("td", cells) for cells in table.lines)
    return f"<table><caption>{caption}</caption>{body}</table>"


def _end(value: float, decimals: int, rounding: str) -> str:
    if not math.isfinite(value):
        return str(value)
    step = Decimal(1).scaleb(-decimals)
    return f"{Decimal(repr(value + 0.0)).quantize(step, rounding, _ANY_FLOAT):f}"
