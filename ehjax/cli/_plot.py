"""`ehjax plot`."""

import argparse
import logging

import numpy as np

from ehjax.reports._files import load_sweep
from ehjax.reports._formats import figure_format
from ehjax.reports._plot import needs_outside_legend, plot_sweep
from ehjax.reports._style import figure_in
from ehjax.sweeps._atomic import check_writable
from ehjax.sweeps._table import Sweep


def run(options: argparse.Namespace) -> int:
    tables = [load_sweep(path) for path in options.files]
    out = options.out or options.files[0].with_suffix(".pdf")
    figure_format(out)
    check_writable(out)
    for path, other in zip(options.files, tables, strict=True):
        if different := sorted(other.columns.keys() ^ tables[0].columns.keys()):
            raise ValueError(f"only one of {options.files[0]} and {path} has {different[0]!r}")
    table = Sweep({name: np.concatenate([t[name] for t in tables]) for name in tables[0].columns})
    x = options.x and (options.x if options.x in table.columns else options.x.replace("-", "_"))
    with figure_in(out, width=7.2 if needs_outside_legend(table.columns, x) else 5.0) as ax:
        plot_sweep(table, ax, x=x)
    if not options.out:
        logging.getLogger("ehjax").info("wrote %s", out)
    return 0
