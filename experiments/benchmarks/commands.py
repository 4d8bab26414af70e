"""Running whole commands, each with a cache of its own choosing."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

from experiments.benchmarks.harness import require

# A user's Python keeps its bytecode, and a user's ehjax keeps its programs in the cache folder.
_UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")


class Run(NamedTuple):
    seconds: float
    peak_mb: float  # of the largest process
    output: str


def run_python(arguments: list[str], directory: str) -> Run:
    """Run Python in `directory`, which also holds the cache."""
    variables = {name: value for name, value in os.environ.items() if name not in _UNSET}
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments],
            cwd=directory,
            env=variables | {"XDG_CACHE_HOME": directory},
            stdout=output,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        require(process.returncode == 0, f"python {' '.join(arguments)} failed")
        output.seek(0)
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Run(seconds, peak, output.read())


def run_ehjax(arguments: str, directory: str) -> Run:
    return run_python(["-m", "ehjax", *arguments.split()], directory)
