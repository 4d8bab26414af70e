"""The exit status of a command that computed rows."""

import logging

import numpy as np

from ehjax.sweeps._layout import point_label, varying_settings
from ehjax.sweeps._table import Sweep


def convergence_status(*tables: Sweep) -> int:
    """0 if every row converged; otherwise say which did not, and give 1."""
    status = 0
    for table in tables:
        if len(failed := np.flatnonzero(~table["converged"])):
            row = {name: column[failed[0]] for name, column in table.columns.items()}
            point = {name: row[name] for name in ("q", *varying_settings(table.columns))}
            logging.getLogger("ehjax").warning(
                f"{len(failed):,} of {len(table):,} rows did not converge; the first is "
                f"{row['rate']} at {point_label(point)}, with a bracket "
                f"{row['upper'] - row['lower']:.2g} wide"
            )
            status = 1
    return status
