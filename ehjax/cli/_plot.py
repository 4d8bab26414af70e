"""`ehjax plot`."""

import argparse
import logging
from collections.abc import Iterable
from typing import Any

import numpy as np

from ehjax.channels._variants import SETTINGS
from ehjax.reports._cells import is_built_in
from ehjax.reports._files import load_sweep
from ehjax.reports._formats import figure_format
from ehjax.reports._plot import MOST_LABELS_INSIDE, plot_sweep
from ehjax.reports._style import figure_in
from ehjax.sweeps._atomic import check_writable
from ehjax.sweeps._table import Sweep


def run(options: argparse.Namespace) -> int:
    tables = [load_sweep(path) for path in options.files]
    names = dict.fromkeys(name for table in tables for name in table.columns)
    tables = [_with_defaults(table, names) for table in tables]
    out = options.out or options.files[0].with_suffix(".pdf")
    figure_format(out)
    check_writable(out)
    for path, other in zip(options.files, tables, strict=True):
        if different := sorted(other.columns.keys() ^ tables[0].columns.keys()):
            raise ValueError(f"only one of {options.files[0]} and {path} has {different[0]!r}")
    table = Sweep({name: np.concatenate([t[name] for t in tables]) for name in tables[0].columns})
    x = options.x and (options.x if options.x in table.columns else options.x.replace("-", "_"))
    with figure_in(out) as ax:
        legend: Any = plot_sweep(table, ax, x=x).get_legend()
        if len(legend.get_texts()) > MOST_LABELS_INSIDE:
            legend.figure.set_figwidth(7.2)  # it then stands beside the axes
    if not options.out:
        logging.getLogger("ehjax").info("wrote %s", out)
    return 0


def _with_defaults(table: Sweep, names: Iterable[str]) -> Sweep:
    """A file that was saved before a setting existed has that setting at its default."""
    absent = [name for name in names if name in SETTINGS and name not in table.columns]
    if not is_built_in(table.columns):
        return table
    # A number that is absent, such as snr_db, has no place on an axis.
    filled = [n for n in absent if SETTINGS[n].kind is str or not SETTINGS[n].needs]
    return Sweep(table.columns | {n: np.full(len(table), SETTINGS[n].default) for n in filled})
