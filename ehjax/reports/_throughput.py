"""The table and the figure of throughput against the sizes of the battery and the panel."""

from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR
from pathlib import Path
from typing import Any

import numpy as np

from ehjax.reports._files import render
from ehjax.reports._markup import latex_table, markdown_table
from ehjax.sweeps._layout import Cell, Layout, _end, plain, text_table
from ehjax.sweeps._table import Sweep

LOADABLE = ("csv", "json")

_DECIMALS = 9
_SCALE_LABEL = "Panel size (W for a reading of 1)"
_LEAST_BATTERIES: dict[str, tuple[str, dict[str, Any]]] = {
    "target": ("{:g}% of unlimited, offline", {"color": "0.5"}),
    "outage": ("{:g}% outage, sending nothing", {"color": "#009E73", "linestyle": "-."}),
}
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
    before = [name for name in ["scale"] if name in table.columns]
    after = ["outage"] * ("outage_share" in table.columns)
    lines = [
        [
            *(Cell(plain(row[name])) for name in [*before, "battery"]),
            Cell(row["rate"]),
            Cell(f"{row['value']:.{_DECIMALS}f}", "" if row["converged"] else "!"),
            Cell(_end(float(row["lower"]), _DECIMALS, ROUND_FLOOR)),
            Cell(_end(float(row["upper"]), _DECIMALS, ROUND_CEILING)),
            *(Cell(f"{row['outage_share']:.6f}") for _ in after),
        ]
        for row in table
    ]
    header = [*before, "battery", "rate", "value", "lower", "upper", *after]
    title = "bits per channel use; battery in joules" + "; outage as a share of intervals" * len(
        after
    )
    layout = Layout(title, header, lines)
    write = {"table": text_table, "latex": latex_table, "markdown": markdown_table}[format]
    yield write(layout) + "\n" + "\n" * (format == "markdown")
    mark = {"table": "", "latex": "% ", "markdown": "- "}[format]
    yield from (f"{mark}{note}\n" for note in notes)


def plot_throughput(table: Sweep, path: Path, batteries: list[float]) -> None:
    """The rates against the battery; or with several scales, the panel against the battery.

    Every scale has the given `batteries`, and its least ones, which are in the table's metadata.
    """
    from ehjax.reports._plot import draw_curves
    from ehjax.reports._style import RATE_LABEL, figure_in

    columns = table.columns | {"rate": np.array([_LABELS[rate] for rate in table["rate"]])}
    least: list[tuple[np.ndarray, dict[str, Any]]] = [
        (np.array(found["battery"], float), style | {"label": label.format(100 * found["share"])})
        for goal, (label, style) in _LEAST_BATTERIES.items()
        if (found := table.metadata.get(goal))
    ]
    with figure_in(path) as ax:
        if "scale" not in columns:
            handles = draw_curves(ax, columns, "battery")
            handles += [ax.axvline(float(size), linewidth=0.7, **style) for size, style in least]
            ax.set(xlabel="Battery (J)", ylabel=RATE_LABEL)
        elif len(set(table["battery"])) == 1:
            handles = draw_curves(ax, columns, "scale")
            ax.set(xlabel=_SCALE_LABEL, ylabel=RATE_LABEL)
        else:
            ax.use_sticky_edges = False  # leaves a margin for the contours' labels
            scales = np.unique(table["scale"])
            handles = _draw_contours(ax, table, batteries, scales) if batteries[1:] else []
            for sizes, style in least:
                handles += ax.plot(sizes, scales, marker="o", markersize=3, **style)
            ax.set(xlabel="Battery (J)", ylabel=_SCALE_LABEL)
            ax.figure.legend(handles=handles, loc="outside upper center", ncols=2)
            return
        ax.legend(handles=handles, handlelength=3.2)


def _draw_contours(ax: Any, table: Sweep, batteries: list[float], scales: Any) -> list[Any]:
    """Lines of equal throughput, interpolated between the computed points, which are dotted."""
    handles, levels = [], None
    on_grid = np.isin(table["battery"], batteries)
    for rate, colour, dash in [("offline", "black", "solid"), ("online", "#0072B2", "dashed")]:
        bits = table["value"][on_grid & (table["rate"] == rate)].reshape(len(scales), -1)
        look = {"colors": colour, "linestyles": dash, "linewidths": 0.8}
        lines = ax.contour(batteries, scales, bits, levels=levels, **look)
        ax.clabel(lines, fmt="%g", fontsize="x-small")
        levels = lines.levels
        handles += ax.plot([], color=colour, ls=dash, label=f"{_LABELS[rate]}, bits per use")
    points = np.array([table["battery"], table["scale"]])
    ax.plot(*points[:, on_grid], ".", color="0.6", markersize=2, clip_on=False)
    if (failed := ~table["converged"]).any():
        handles += ax.plot(*points[:, failed], "kx", label="Did not converge")
    return handles
