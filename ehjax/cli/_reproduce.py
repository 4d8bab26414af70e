"""`ehjax reproduce`."""

import argparse
import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ehjax.channels._unit_battery import DEFAULT_SHAPES_SERVE_FROM
from ehjax.cli._runtime import configure
from ehjax.cli._sweep import convergence_status
from ehjax.reports._files import save_sweep
from ehjax.reports._paper_table import (
    BINARY_SCHEMES,
    BOUNDS,
    TABLE_Q,
    TERNARY_SCHEMES,
    comparison,
    write_table,
)
from ehjax.sweeps._atomic import check_writable
from ehjax.sweeps._grid import parse_grid, parse_number
from ehjax.sweeps._layout import text_table
from ehjax.sweeps._sweep import rough_sweep, sweep
from ehjax.sweeps._table import Sweep

_CHANNELS = {2: ("binary", BINARY_SCHEMES), 3: ("ternary", TERNARY_SCHEMES)}
_FOOT = np.array([0.01, 0.03])

_log = logging.getLogger("ehjax")


def run(options: argparse.Namespace) -> int:
    grid = _grid(options.step)
    check_writable(options.out, directory=True)
    configure()
    # One channel is computed while this thread loads Matplotlib, and the other while it draws.
    # The solvers need the interpreter only for moments, and should not wait long for it.
    sys.setswitchinterval(5e-4)
    background, tables = ThreadPoolExecutor(1), {}
    try:
        computed = {a: background.submit(_compute, a, grid, options.quiet) for a in _CHANNELS}
        from ehjax.reports._paper_figures import write_figures

        for alphabet, (name, _) in _CHANNELS.items():
            tables[name], foot = computed[alphabet].result()
            save_sweep(tables[name], options.out / f"{name}.csv")
            write_figures(alphabet, tables[name], foot, options.out)
    finally:
        background.shutdown(wait=False, cancel_futures=True)
    write_table(tables["binary"], options.out)
    print(text_table(comparison(tables["binary"])))
    if not options.quiet:
        _log.info("wrote the table, the figures and their data to %s", options.out)
    return convergence_status(*tables.values())


def _compute(alphabet: int, grid: np.ndarray, quiet: bool) -> tuple[Sweep, Sweep]:
    name, schemes = _CHANNELS[alphabet]
    if not quiet:
        _log.info("computing the %s channel at %d values of q", name, len(grid))
    table = sweep(grid, BOUNDS + schemes, alphabet=alphabet, progress=not quiet)
    return table, rough_sweep(_FOOT, BOUNDS + schemes, alphabet=alphabet)


def _grid(text: str) -> np.ndarray:
    step = parse_number(text.strip(), "the step")
    if not 0.001 <= float(step) <= 0.1:
        raise ValueError(f"the step must lie in [0.001, 0.1], got {text}")
    fine = np.array(parse_grid(f"0:1:{step}", "q"))
    # Each smaller q would need solvers of another size, and so another compilation.
    return np.union1d(TABLE_Q, fine[fine >= DEFAULT_SHAPES_SERVE_FROM])
