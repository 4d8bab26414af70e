"""What a person waits for: whole commands, against a Python that only imports JAX."""

import statistics
import tempfile

from experiments.benchmarks.commands import run_ehjax, run_python
from experiments.benchmarks.harness import Comparison, Timing, require

COMMANDS = [
    ("--help", 3, ""),
    ("sweep --q 0.5 --quiet", 7, "1.5× as long"),
    ("reproduce --quiet", 3, "5× as long"),
]


def compare(arguments: str, repeats: int, target: str) -> Comparison:
    """The first run has an empty cache. Later runs take turns with the peer."""
    later, peer = [], []
    with tempfile.TemporaryDirectory() as directory:
        first = run_ehjax(arguments, directory)
        for _ in range(repeats):
            later.append(run_ehjax(arguments, directory))
            peer.append(run_python(["-c", "import jax"], directory).seconds)
    require([run.output == first.output for run in later], "a later run printed something else")
    warm = statistics.median(run.seconds for run in later)
    # A child's peak starts at that of this process, which is more than the help needs.
    peak = max(run.peak_mb for run in [first, *later]) if target else None
    return Comparison(
        f"`ehjax {arguments.removesuffix(' --quiet')}`",
        Timing(warm, max(first.seconds - warm, 0.0), None, peak),
        '`python -c "import jax"`',
        statistics.median(peer),
        target,
        "every run prints the same",
        as_long=True,
    )


def run() -> list[Comparison]:
    with tempfile.TemporaryDirectory() as directory:
        # So that no timed run compiles the dependencies' bytecode or waits for the disk.
        run_python(["-c", "import equinox, jax, matplotlib.pyplot, optax, rich.table"], directory)
    return [compare(*command) for command in COMMANDS]
