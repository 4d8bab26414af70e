"""The table and the figure of throughput against the size of the battery."""

from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR
from pathlib import Path

import numpy as np

from ehjax.reports._files import render
from ehjax.reports._markup import latex_table, markdown_table
from ehjax.sweeps._layout import Cell, Layout, _end, plain, text_table
from ehjax.sweeps._table import Sweep

LOADABLE = ("csv", "json")

_DECIMALS = 9
_LABELS = {
    "offline": "Offline limit (proved)",
    "online": "Online policy (from the fit)",
    "greedy": "Spending at once",
}


def render_throughput(table: Sweep, format: str, notes: list[str]) -> Iterator[str]:
    """A line for each battery and rate, with the notes below where the format has room."""
    if format in LOADABLE:
        yield from render(table, format)
        return
    lines = [
        [
            Cell(plain(row["battery"])),
            Cell(row["rate"]),
            Cell(f"{row['value']:.{_DECIMALS}f}", "" if row["converged"] else "!"),
            Cell(_end(float(row["lower"]), _DECIMALS, ROUND_FLOOR)),
            Cell(_end(float(row["upper"]), _DECIMALS, ROUND_CEILING)),
        ]
        for row in table
    ]
    header = ["battery", "rate", "value", "lower", "upper"]
    layout = Layout("bits per channel use; battery in joules", header, lines)
    write = {"table": text_table, "latex": latex_table, "markdown": markdown_table}[format]
    yield write(layout) + "\n" + "\n" * (format == "markdown")
    mark = {"table": "", "latex": "% ", "markdown": "- "}[format]
    yield from (f"{mark}{note}\n" for note in notes)


def plot_throughput(table: Sweep, path: Path, target: tuple[float, float] | None) -> None:
    """`target` is a share of an unlimited battery's rate, and the least battery that earns it."""
    from ehjax.reports._plot import draw_curves
    from ehjax.reports._style import RATE_LABEL, figure_in

    labels = np.array([_LABELS[rate] for rate in table["rate"]])
    with figure_in(path) as ax:
        handles = draw_curves(ax, table.columns | {"rate": labels}, "battery")
        if target is not None:
            label = f"{100 * target[0]:g}% of unlimited, offline"
            handles.append(ax.axvline(target[1], color="0.5", linewidth=0.7, label=label))
        ax.legend(handles=handles, handlelength=3.2)
        ax.set(xlabel="Battery (J)", ylabel=RATE_LABEL)
