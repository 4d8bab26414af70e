"""The exit status of a command that computed rows."""

import logging

import numpy as np

from ehjax.sweeps._table import Sweep


def convergence_status(*tables: Sweep) -> int:
    """0 if every row converged; otherwise say which did not, and give 1."""
    status = 0
    for table in tables:
        if len(failed := np.flatnonzero(~table["converged"])):
            rate, q, lower, upper = (table[c][failed[0]] for c in ("rate", "q", "lower", "upper"))
            logging.getLogger("ehjax").warning(
                f"{len(failed):,} of {len(table):,} rows did not converge; the first is {rate} "
                f"at q = {q:g}, with a bracket {upper - lower:.2g} wide"
            )
            status = 1
    return status
