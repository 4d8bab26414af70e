"""The look of the figures. Curves differ in dash and marker, so that colour is never needed."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ehjax.reports._formats import figure_format
from ehjax.sweeps._atomic import replacing

STYLE = "ehjax.figures"  # figures.mplstyle, in the package
RATE_LABEL = "Rate (bits per channel use)"
Q_LABEL = "Harvest probability $q$"

# The darker colours of Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE, _RED, _GREEN, _PURPLE, _ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#B87F00"
_COLOURS = ("black", _BLUE, _RED, _GREEN, _PURPLE, _ORANGE)
_MARKERS = "os^vDP<>hX*"
_DASHES = ("-", (0, (5, 2)), (0, (6, 1.5, 1, 1.5)), (0, (1, 1.5)), (0, (2.5, 1.5)))
_RATE_STYLES = {
    "capacity": ("black", _DASHES[0], ""),
    "genie": (_RED, _DASHES[1], "^"),
    "leakage": (_PURPLE, _DASHES[1], "v"),
    "extended": (_BLUE, _DASHES[2], "o"),
    "modulo": (_GREEN, _DASHES[2], "s"),
    "markov2": (_RED, _DASHES[4], "D"),
    "markov1": (_ORANGE, _DASHES[4], "+"),
    "iid": (_PURPLE, _DASHES[3], "x"),
    "naive": ("0.35", _DASHES[3], "p"),
    "infinite-storage": ("0.35", (0, (9, 2)), ""),
    "zero-storage": ("0.35", _DASHES[3], ""),
}
_SAVING: dict[str, Any] = {
    # Without a date the same results give the same file.
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
    "png": {"pil_kwargs": {"compress_level": 3}},  # twice as quick as the default
}


def rate_style(rate: str, index: int) -> dict[str, Any]:
    """A named rate looks the same in every figure; any other is styled by its place."""
    spare = _COLOURS[index % 6], _DASHES[(index + 1) % 5], "<>hX*Pd"[index % 7]
    return _line(*_RATE_STYLES.get(rate, spare))


def setting_style(rate_index: int, setting_index: int) -> dict[str, Any]:
    """With several settings the dash tells the rate, and marker and colour the setting."""
    marker = _MARKERS[(setting_index + 5 * (rate_index // 5)) % len(_MARKERS)]
    return _line(_COLOURS[setting_index % 6], _DASHES[rate_index % 5], marker)


@contextlib.contextmanager
def figure_in(*paths: str | os.PathLike[str], width: float = 5.0) -> Iterator[Axes]:
    """Axes in the common style, saved to every path at the end of the block."""
    with matplotlib.style.context(STYLE):
        figure = Figure()
        FigureCanvasAgg(figure)
        figure.set_figwidth(width)
        yield figure.add_subplot()
        # Lay it out once, or every file would draw it twice and lay it out again.
        if layout := figure.get_layout_engine():
            layout.execute(figure)
        with matplotlib.rc_context({"figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)
            for path in paths:
                format = figure_format(Path(path))
                with replacing(path) as file:
                    figure.savefig(file, format=format, **_SAVING[format])


def _line(colour: str, dash: Any, marker: str) -> dict[str, Any]:
    return {
        "color": colour,
        "linestyle": dash,
        "linewidth": 1.0,
        "marker": marker,
        "markersize": 4,
        "markerfacecolor": "none",
        "markeredgewidth": 0.7,
    }
