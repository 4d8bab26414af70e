"""Table I of Tutuncuoglu, Ozel, Yener and Ulukus, with our values beside the printed ones."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ehjax.reports._cells import REQUIRED
from ehjax.reports._csv import csv_line
from ehjax.reports._markup import latex_table, markdown_table
from ehjax.sweeps._atomic import replacing
from ehjax.sweeps._layout import Cell, Layout, plain, result_cell
from ehjax.sweeps._table import Sweep

# What the figures show. Each list runs from the highest curve to the lowest, as its legend should.
BOUNDS = ["infinite-storage", "genie", "leakage", "capacity", "extended", "modulo", "zero-storage"]
BINARY_SCHEMES = ["capacity", "extended", "modulo", "markov2", "markov1", "iid", "naive"]
TERNARY_SCHEMES = ["capacity", "extended", "modulo", "markov1", "iid"]

TABLE_Q = [tenths / 10 for tenths in range(11)]
TABLE_RATES = ("genie", "leakage", "capacity", "extended", "modulo", "markov2", "markov1", "iid")

# As printed, for comparison only. The paper has no column for the capacity.
PRINTED = {
    "genie": (0, 0.2600, 0.4056, 0.5184, 0.6125, 0.6942, 0.7669, 0.8326, 0.8927, 0.9483, 1),
    "leakage": (0, 0.2516, 0.3854, 0.4740, 0.5485, 0.6164, 0.6807, 0.7442, 0.8101, 0.8846, 1),
    "extended": (0, 0.2317, 0.3546, 0.4487, 0.5297, 0.6033, 0.6729, 0.7403, 0.8088, 0.8845, 1),
    "modulo": (0, 0.2313, 0.3529, 0.4451, 0.5230, 0.5914, 0.6562, 0.7205, 0.7881, 0.8678, 1),
    "markov2": (0, 0.2199, 0.3415, 0.4364, 0.5178, 0.5890, 0.6617, 0.7301, 0.8005, 0.8808, 1),
    "markov1": (0, 0.2188, 0.3384, 0.4320, 0.5130, 0.5880, 0.6591, 0.7301, 0.7997, 0.8807, 1),
    "iid": (0, 0.2178, 0.3351, 0.4301, 0.5115, 0.5861, 0.6555, 0.7270, 0.7987, 0.8797, 1),
}
_CAPTION = "Table I, in bits per channel use; difference = ehjax minus printed"
_DECIMALS = 6


def write_table(binary: Sweep, directory: Path) -> None:
    """Write table1.csv, table1.md and table1.tex."""
    table = comparison(binary)
    texts = {
        "csv": "".join(_csv_lines(binary)),
        "md": markdown_table(table) + "\n",
        "tex": latex_table(table) + "\n",
    }
    for extension, text in texts.items():
        with replacing(directory / f"table1.{extension}") as file:
            file.write(text.encode())


def comparison(binary: Sweep) -> Layout:
    """Three lines for each q: ours, the printed values and the differences."""
    lines = []
    for index, q in enumerate(TABLE_Q):
        ours = [Cell(plain(q)), Cell("ehjax")]
        printed = [Cell(""), Cell("printed")]
        difference = [Cell(""), Cell("difference")]
        for rate in TABLE_RATES:
            row = binary.select(q=q, rate=rate)
            ours.append(result_cell(row.columns, 0, _DECIMALS))
            theirs = PRINTED[rate][index] if rate in PRINTED else np.nan
            gap = round(row["value"][0] - theirs, 4)
            printed.append(Cell(f"{theirs:.4f}" if rate in PRINTED else ""))
            difference.append(Cell("" if np.isnan(gap) else f"{gap:+.4f}" if gap else "0.0000"))
        lines += [ours, printed, difference]
    return Layout(_CAPTION, ["q", "source", *TABLE_RATES], lines)


def _csv_lines(binary: Sweep) -> Iterator[str]:
    yield csv_line([*REQUIRED, "printed", "difference"])
    for index, q in enumerate(TABLE_Q):
        for rate in TABLE_RATES:
            (row,) = binary.select(q=q, rate=rate)
            theirs = PRINTED[rate][index] if rate in PRINTED else None
            difference = None if theirs is None else row["value"] - theirs
            yield csv_line([*(row[name] for name in REQUIRED), theirs, difference])
