"""The paper's five result figures, and two more on the capacity."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ehjax.reports._paper_table import BINARY_SCHEMES, BOUNDS, TERNARY_SCHEMES
from ehjax.reports._plot import draw_curves, marker_places
from ehjax.reports._style import Q_LABEL, RATE_LABEL, figure_in, rate_style
from ehjax.sweeps._rates import RATES
from ehjax.sweeps._table import Sweep

_ZOOM = (0.6, 0.7)  # where the Shannon strategies overtake modulo encoding
_WIDEST_AT_FOOT = 0.015
_POLICY_Q = 0.5
_POLICY_SLOTS = 7


def write_figures(alphabet: int, table: Sweep, foot: Sweep, directory: Path) -> None:
    """Write the figures of the binary or the ternary channel, each as PDF and PNG.

    `foot` holds points below the table's least positive q, so that the curves follow their steep
    start. Their brackets are drawn as bands, and are wider than the tolerance by design.
    """
    curves = _with_foot(table, foot)
    figures: dict[str, Callable[[Axes], None]] = {
        "ternary_bounds": functools.partial(_rates, curves, BOUNDS),
        "ternary_rates": functools.partial(_rates_with_inset, curves, TERNARY_SCHEMES),
    }
    if alphabet == 2:
        figures = {
            "binary_bounds": functools.partial(_rates, curves, BOUNDS),
            "binary_rates": functools.partial(_rates_with_inset, curves, BINARY_SCHEMES),
            "best_frame": functools.partial(_best_frame, table),
            "capacity_gaps": functools.partial(_gaps, curves),
            "optimal_policy": functools.partial(_policy, table),
        }
    for name, draw in figures.items():
        with figure_in(directory / f"{name}.pdf", directory / f"{name}.png") as ax:
            draw(ax)


def _with_foot(table: Sweep, foot: Sweep) -> Sweep:
    too_wide = ~(foot["upper"] - foot["lower"] <= _WIDEST_AT_FOOT)
    drawn = ~np.isin(foot["q"], foot["q"][too_wide])
    added = foot.columns | {"converged": drawn}
    order = np.argsort(np.concatenate([table["q"], foot["q"][drawn]]), kind="stable")
    return Sweep({c: np.concatenate([table[c], added[c][drawn]])[order] for c in table.columns})


def _rates(table: Sweep, rates: list[str], ax: Axes, legend_at: Any = "lower right") -> None:
    handles = draw_curves(ax, _in_order(table, rates))
    ax.legend(handles=handles, loc=legend_at, handlelength=3.2)
    top = 1.03 * table["value"].max()
    ax.set(xlabel=Q_LABEL, ylabel=RATE_LABEL, xlim=(0, 1), ylim=(0, top))


def _rates_with_inset(table: Sweep, rates: list[str], ax: Axes) -> None:
    _rates(table, rates, ax, "upper left")
    q = np.unique(table["q"])
    near = table.select(q=q[(q >= _ZOOM[0]) & (q <= _ZOOM[1])])
    inset = ax.inset_axes((0.55, 0.08, 0.42, 0.44))
    columns = _in_order(near, [rate for rate in rates if rate != "naive"])
    for index, line in enumerate(draw_curves(inset, columns)):
        step = max(len(line.get_xdata()) // 3, 1)
        line.set_markevery(slice(index % step, None, step))
    inset.set(xlim=_ZOOM, ylim=(columns["value"].min(), columns["value"].max()))
    inset.tick_params(labelsize=7.5)
    inset.locator_params(nbins=5)
    ax.indicate_inset_zoom(inset, edgecolor="0.3", linewidth=0.5)


def _best_frame(table: Sweep, ax: Axes) -> None:
    for index, rate in enumerate(["modulo", "extended"]):
        rows = _inside(table, rate)
        frames = [params["frame"] for params in rows.params or []]
        style = rate_style(rate, index) | {"linestyle": "none", "markersize": 3.4 - 1.6 * index}
        style |= {"markerfacecolor": style["color"]} if index else {}
        ax.plot(rows["q"], frames, label=RATES[rate].label, **style)
    ax.set(xlabel=Q_LABEL, ylabel="Best frame length $N$", xlim=(0, 1), ylim=(0, None))
    ax.locator_params(axis="y", integer=True)
    ax.legend(loc="upper right")


def _gaps(table: Sweep, ax: Axes) -> None:
    capacity = table.select(rate="capacity")
    for index, rate in enumerate(["genie", "leakage", *BINARY_SCHEMES[1:]]):
        gap = table.select(rate=rate)["value"] - capacity["value"]
        style, places = rate_style(rate, index), marker_places(len(gap), index)
        ax.plot(capacity["q"], gap, label=RATES[rate].label, markevery=places, **style)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel=Q_LABEL, ylabel="Rate minus capacity (bits per channel use)", xlim=(0, 1))
    ax.figure.legend(
        loc="outside upper center", ncols=4, columnspacing=0.8, handletextpad=0.4, frameon=False
    )


def _policy(table: Sweep, ax: Axes) -> None:
    (params,) = table.select(rate="capacity", q=_POLICY_Q).params or []
    policy = params["policy"][:_POLICY_SLOTS]
    attempt, wait = np.nonzero(policy >= 0.005)
    chances = np.zeros((attempt.max() + 1, (attempt + wait).max() + 1))
    chances[attempt, attempt + wait] = policy[attempt, wait]
    edges = np.arange(chances.shape[1] + 1) + 0.5, np.arange(len(chances) + 1) - 0.5
    mesh = ax.pcolormesh(*edges, chances, cmap="Greys", vmin=0, vmax=1, edgecolor="0.9", lw=0.3)
    for k, column in zip(attempt.tolist(), (attempt + wait).tolist(), strict=True):
        chance = chances[k, column]
        ink = "white" if chance > 0.55 else "black"
        text = f"{chance:.2f}".removeprefix("0")
        ax.text(column + 1, k, text, size=8, ha="center", va="center", color=ink)
    ax.figure.colorbar(mesh, label=f"Probability at $q = {_POLICY_Q}$")
    ax.set(xticks=edges[0][1:] - 0.5, yticks=edges[1][1:] - 0.5)
    ax.set(
        xlabel="Slot $t$ of the next attempt",
        ylabel="Slot $k$ of the last attempt (0: a transmission)",
    )
    ax.tick_params(length=0)
    ax.grid(False)


def _in_order(table: Sweep, rates: list[str]) -> dict[str, Any]:
    parts = [table.select(rate=rate) for rate in rates]
    return {name: np.concatenate([part[name] for part in parts]) for name in table.columns}


def _inside(table: Sweep, rate: str) -> Sweep:
    """The rows of one rate without q = 0 and q = 1, where no frame or policy is the best."""
    return table.select(rate=rate, q=np.setdiff1d(table["q"], [0.0, 1.0]))
