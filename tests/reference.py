"""Unit-battery values computed independently, in NumPy and SciPy, good to the last digit."""

import csv
from pathlib import Path

import numpy as np


def reference(rate, alphabet, column="value"):
    """The arrays (q, column) of one rate."""
    with Path(__file__).with_name("reference_values.csv").open() as file:
        rows = [
            r for r in csv.DictReader(file) if (r["rate"], int(r["alphabet"])) == (rate, alphabet)
        ]
    assert rows
    return np.array([[float(row["q"]), float(row[column])] for row in rows]).T
