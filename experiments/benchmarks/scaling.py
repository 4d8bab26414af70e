"""Time and peak memory of `ehjax sweep` as the grid grows, and with one small q in it."""

import tempfile

from experiments.benchmarks.cold_start import run_command
from experiments.benchmarks.harness import Comparison, Timing

SWEEPS = [
    ("leakage, 10,000 values of q", "leakage --q 0.05:0.94991:0.00009", ""),
    ("leakage, 100,000 values of q", "leakage --q 0.05:0.949991:0.000009", "1 GB"),
    ("leakage, 100,000 values and q = 0.001", "leakage --q 0.001,0.05:0.949991:0.000009", ""),
    ("capacity, 100 values of q", "capacity --q 0.05:0.941:0.009", ""),
    ("capacity, 1,000 values of q", "capacity --q 0.05:0.9491:0.0009", "10× the time of 100"),
]


def run() -> list[Comparison]:
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        # Every program is compiled here, so that the rows below differ only in their grids.
        for compiling in ("leakage --q 0.001,0.5", "capacity --q 0.5"):
            run_command(f"sweep --quiet --rates {compiling}", directory)
        for work, arguments, target in SWEEPS:
            seconds, peak = run_command(f"sweep --quiet --out a.csv --rates {arguments}", directory)
            note = f"{peak:.0f} MB; the whole command, start-up and the CSV file included"
            timing = Timing(seconds, 0.0, None)
            rows.append(Comparison(f"ehjax sweep: {work}", timing, target=target, note=note))
    return rows
