"""Drawing a sweep, with its brackets as bands."""

from collections import defaultdict
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ehjax.reports._files import check_sweep
from ehjax.reports._style import Q_LABEL, RATE_LABEL, STYLE, rate_style, setting_style
from ehjax.sweeps._layout import Columns, fixed_settings, plain, varying_settings
from ehjax.sweeps._rates import RATES, RESULT_COLUMNS
from ehjax.sweeps._table import Sweep

MAX_CURVES = 60
_AXIS_LABELS = {"q": Q_LABEL, "snr_db": "Signal-to-noise ratio (dB)"}
MOST_LABELS_INSIDE = 9
_MARKERS_PER_CURVE = 9
_VISIBLE = 1e-3  # of the height of the figure
_WIDEST_CLOSE_UP = 0.15  # values of q this close together would be lost on an axis from 0 to 1


def plot_sweep(sweep: Sweep, ax: Axes | None = None, *, x: str | None = None) -> Axes:
    """Draw one curve for each rate and setting, with its bracket as a band.

    Where a band is wide enough to see, the legend says which of its ends the line is. It also says
    which curves rest on simulation or use feedback. Points that did not converge are crossed.

    Args:
        sweep: What `sweep` or `load_sweep` returned.
        ax: The Matplotlib axes to draw on; by default those of a new pyplot figure in the
            style `"ehjax.figures"`.
        x: The column along the horizontal axis. By default q if it was swept, and otherwise the
            setting with the most values.

    Returns:
        The axes. Save them with `ax.figure.savefig(path)`.
    """
    check_sweep(sweep)
    columns = sweep.columns
    x = _horizontal(columns, x)
    _curves(columns, x)  # refuse before a figure is opened
    if ax is not None:
        return _draw(ax, columns, x)
    from matplotlib import pyplot

    pyplot.draw_if_interactive()  # loads the backend, whose settings must outlive the style
    with matplotlib.style.context(STYLE):
        return _draw(pyplot.figure().add_subplot(), columns, x)


def _draw(ax: Axes, columns: Columns, x: str) -> Axes:
    if columns[x].dtype.kind not in "if":
        names = list(dict.fromkeys(columns[x].tolist()))
        ax.set_xticks(range(len(names)), [_as_text(plain(name)) for name in names])
        places = {name: float(place) for place, name in enumerate(names)}
        positions = np.array([places[name] for name in columns[x].tolist()])
        handles = draw_curves(ax, columns | {x: positions}, x, explain=True)
    else:
        handles = draw_curves(ax, columns, x, explain=True)
    outside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    place: Any = outside if len(handles) > MOST_LABELS_INSIDE else {"loc": _free_corner(ax, x)}
    ax.legend(handles, [handle.get_label() for handle in handles], handlelength=3.2, **place)
    ax.set(xlabel=_AXIS_LABELS.get(x, _as_text(x)), ylabel=RATE_LABEL)
    if x == "q" and not 0 < np.ptp(columns["q"]) <= _WIDEST_CLOSE_UP:
        ax.set_xlim(0, 1)
    if columns[x].dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    has_one_q = x != "q" and "q" in columns and not _q_varies(columns)
    one_q = f"q = {plain(columns['q'][0])}" if has_one_q else ""
    ax.set_title(_as_text(", ".join(filter(None, [one_q, fixed_settings(columns)]))), size="medium")
    return ax


def draw_curves(ax: Axes, columns: Columns, x: str = "q", *, explain: bool = False) -> list[Any]:
    """Draw the curves and their bands, and return what belongs in the legend.

    With `explain`, that says what the line and the band of an open bracket are.
    """
    curves = _curves(columns, x)
    rates = list(dict.fromkeys((rate, feedback) for rate, feedback, _ in curves))
    settings = list(dict.fromkeys(setting for *_, setting in curves))
    handles, is_open = [], _is_open(columns) & explain
    for index, ((rate, feedback, setting), rows) in enumerate(curves.items()):
        if len(settings) > 1 or len(dict(rates)) < len(rates):
            style = setting_style(rates.index((rate, feedback)), settings.index(setting))
        else:
            style = rate_style(rate, index)
        notes = ["with feedback"] * feedback + ["simulated"] * bool(columns["stderr"][rows].any())
        if "quantised_only" in columns and columns["quantised_only"][rows].any():
            notes.append("quantised outputs")
        if len(wide := rows[is_open[rows]]):
            ends = [e for e in ("lower", "upper") if (columns[e] == columns["value"])[wide].all()]
            notes += [f"{end} bound" for end in ends]
        name = RATES[rate].label if rate in RATES else rate
        label = ", ".join(filter(None, [name, setting])) + f" ({', '.join(notes)})" * bool(notes)
        points = [columns[column][rows] for column in (x, "value", "lower", "upper")]
        handles.append(_draw_curve(ax, points, style | {"label": _as_text(label)}, index))
    if is_open.any():
        confidence = " (99.9% if simulated)" * bool(columns["stderr"][is_open].any())
        label = f"Band: the true value lies within{confidence}"
        handles.append(Patch(color="black", alpha=0.2, linewidth=0, label=label))
    failed = ~columns["converged"]
    if failed.any():
        cross = {"color": "black", "markersize": 8, "label": "Did not converge"}
        handles += ax.plot(columns[x][failed], columns["value"][failed], "x", **cross)
    return handles


def _is_open(columns: Columns) -> np.ndarray:
    """The rows whose bracket is wide enough to be seen."""
    height = abs(columns["value"][np.isfinite(columns["value"])]).max(initial=0)
    return columns["upper"] - columns["lower"] > _VISIBLE * height


def marker_places(points: int, index: int) -> slice:
    """A few of the points, shifted from curve to curve so that close curves stay apart."""
    step = max(points // _MARKERS_PER_CURVE, 1) if points > 2 * _MARKERS_PER_CURVE else 1
    return slice(index * max(round(0.38 * step), 1) % step, None, step)


def _draw_curve(ax: Axes, points: list[np.ndarray], style: dict[str, Any], index: int) -> Any:
    x, value, lower, upper = points
    if x[0] == x[-1]:
        ax.vlines(x, lower, upper, color=style["color"], alpha=0.3, linewidth=6)
        style["marker"] = style["marker"] or "*"
    else:
        ax.fill_between(x, lower, upper, color=style["color"], alpha=0.2, linewidth=0)
    return ax.plot(x, value, markevery=marker_places(len(x), index), **style)[0]


def _curves(columns: Columns, x: str) -> dict[tuple[str, bool, str], np.ndarray]:
    """The rows of each rate, feedback and setting, in the order of x."""
    varying = varying_settings(columns) + ["q"] * _q_varies(columns)
    names = [name for name in varying if name != x]
    rows = defaultdict(list)
    keys = zip(*(columns[name].tolist() for name in ("rate", "feedback", *names)), strict=True)
    for row, (rate, feedback, *values) in enumerate(keys):
        setting = ", ".join(f"{n} = {plain(v)}" for n, v in zip(names, values, strict=True))
        rows[rate, feedback, setting].append(row)
        if len(rows) > MAX_CURVES:
            raise ValueError(
                f"one curve for each {' and '.join(['rate', *names])} is past the limit of "
                f"{MAX_CURVES} curves; draw fewer rows, or choose another x"
            )
    return {
        key: np.array(members)[np.argsort(columns[x][members], kind="stable")]
        for key, members in rows.items()
    }


def _horizontal(columns: Columns, x: str | None) -> str:
    choices = [name for name in columns if name == "q" or name not in RESULT_COLUMNS]
    if not choices:
        raise ValueError("the sweep has neither q nor a setting to be drawn against")
    if x is None:
        swept = varying_settings(columns)
        numeric = [name for name in swept if columns[name].dtype.kind in "if"]
        if _q_varies(columns) or ("q" in columns and not numeric):
            return "q"
        return max(numeric or swept or choices, key=lambda name: len(set(columns[name].tolist())))
    if x not in choices:
        raise ValueError(f"x must be one of {', '.join(choices)}, got {x!r}")
    return x


def _q_varies(columns: Columns) -> bool:
    return "q" in columns and bool(np.ptp(columns["q"]))


def _free_corner(ax: Axes, x: str) -> str:
    # Searching for the best place is slow on many points; against q the rates always rise.
    many = sum(np.size(line.get_xdata()) for line in ax.lines) > 10_000
    return "lower right" if many and x == "q" else "best"


def _as_text(label: str) -> str:
    """Keep Matplotlib from reading a label as mathematics."""
    return label.replace("$", r"\$")
