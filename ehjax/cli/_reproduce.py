"""`ehjax reproduce`."""

import argparse
import logging

import numpy as np

from ehjax.channels._unit_battery import DEFAULT_SHAPES_SERVE_FROM
from ehjax.cli._runtime import configure
from ehjax.cli._status import convergence_status
from ehjax.reports._files import save_sweep
from ehjax.reports._paper_figures import BINARY_SCHEMES, BOUNDS, TERNARY_SCHEMES, write_figures
from ehjax.reports._paper_table import TABLE_Q, comparison, write_table
from ehjax.sweeps._atomic import check_writable
from ehjax.sweeps._grid import parse_grid, parse_number
from ehjax.sweeps._layout import text_table
from ehjax.sweeps._sweep import sweep

_log = logging.getLogger("ehjax")


def run(options: argparse.Namespace) -> int:
    grid = _grid(options.step)
    check_writable(options.out, directory=True)
    configure()
    tables = {}
    for name, alphabet, schemes in [("binary", 2, BINARY_SCHEMES), ("ternary", 3, TERNARY_SCHEMES)]:
        if not options.quiet:
            _log.info("computing the %s channel at %d values of q", name, len(grid))
        tables[name] = sweep(grid, BOUNDS + schemes, alphabet=alphabet, progress=not options.quiet)
        save_sweep(tables[name], options.out / f"{name}.csv")
    write_table(tables["binary"], options.out)
    write_figures(tables["binary"], tables["ternary"], options.out)
    print(text_table(comparison(tables["binary"])))
    if not options.quiet:
        _log.info("wrote the table, the figures and their data to %s", options.out)
    return convergence_status(*tables.values())


def _grid(text: str) -> np.ndarray:
    step = parse_number(text.strip(), "the step")
    if not 0.001 <= float(step) <= 0.1:
        raise ValueError(f"the step must lie in [0.001, 0.1], got {text}")
    fine = np.array(parse_grid(f"0:1:{step}", "q"))
    # Each smaller q would need solvers of another size, and so another compilation.
    return np.union1d(TABLE_Q, fine[fine >= DEFAULT_SHAPES_SERVE_FROM])
