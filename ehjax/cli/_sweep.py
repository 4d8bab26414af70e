"""`ehjax sweep`."""

import argparse
import logging
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ehjax.channels._variants import SETTINGS
from ehjax.cli._cluster import cluster_executor, joining_processes
from ehjax.cli._runtime import configure
from ehjax.reports._files import render, save_sweep
from ehjax.reports._formats import choose_format
from ehjax.sweeps._atomic import check_writable, is_stream
from ehjax.sweeps._checkpoint import discard
from ehjax.sweeps._layout import point_label, varying_settings
from ehjax.sweeps._sweep import POINTS_THAT_KEEP_PARAMS, sweep
from ehjax.sweeps._table import Sweep

_log = logging.getLogger("ehjax")


def run(options: argparse.Namespace) -> int:
    format = choose_format(options.out, options.format)
    writes = not options.process_id
    if writes and options.out:
        check_writable(options.out)
    checkpoint = _checkpoint(options) if writes else None
    configure()
    try:
        with joining_processes(options), cluster_executor(options.scheduler) as executor:
            table = sweep(
                " ".join(options.q),
                options.rates and " ".join(options.rates),
                tol=options.tol,
                seed=options.seed,
                feedback=options.feedback,
                effort=options.effort,
                keep_params=None if format == "json" else False,
                chunk_size=options.chunk_size,
                checkpoint=checkpoint,
                progress=not options.quiet,
                workers=options.workers,
                executor=executor,
                **_settings(options),
            )
    except KeyboardInterrupt as interrupt:
        if checkpoint and checkpoint.exists():
            interrupt.add_note(f"the same command resumes from {checkpoint}")
        raise
    if not writes:
        return int(not table["converged"].all())
    if format == "json" and table.params is None:
        _log.warning("past %d points the optimisers are left out", POINTS_THAT_KEEP_PARAMS)
    if options.out:
        save_sweep(table, options.out, format)
    else:
        sys.stdout.writelines(render(table, format))
        sys.stdout.flush()
    if checkpoint:
        discard(checkpoint, table.metadata)
    return convergence_status(table)


def _checkpoint(options: argparse.Namespace) -> Path | None:
    if options.checkpoint or not options.out or is_stream(options.out):
        return options.checkpoint
    return options.out.with_name(options.out.name + ".checkpoint")


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name in SETTINGS if (value := getattr(options, name))}
    settings: dict[str, Any] = {
        name: value if value is True else " ".join(value).lower() for name, value in given.items()
    }
    if "strategies" in settings:
        settings["strategies"] = re.findall(r"[^\s,]+", settings["strategies"])
    return settings


def convergence_status(*tables: Sweep) -> int:
    """0 if every row converged; otherwise say which did not, and give 1."""
    status = 0
    for table in tables:
        if len(failed := np.flatnonzero(~table["converged"])):
            row = {name: column[failed[0]] for name, column in table.columns.items()}
            point = {name: row[name] for name in ("q", *varying_settings(table.columns))}
            _log.warning(
                f"{len(failed):,} of {len(table):,} rows did not converge; the first is "
                f"{row['rate']} at {point_label(point)}, with a bracket "
                f"{row['upper'] - row['lower']:.2g} wide"
            )
            status = 1
    return status
