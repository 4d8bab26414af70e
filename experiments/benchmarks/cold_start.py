"""What a person waits for: whole commands, with an empty compilation cache and with a full one."""

import os
import subprocess
import sys
import tempfile
import time

from experiments.benchmarks.harness import Comparison, Timing


def run_command(arguments: str, directory: str) -> tuple[float, float]:
    """The seconds and peak megabytes of one command, whose cache is in `directory`."""
    variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "ehjax", *arguments.split()],
        cwd=directory,
        env=variables | {"XDG_CACHE_HOME": directory},
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0, arguments
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - start, peak


def run() -> list[Comparison]:
    rows = []
    for arguments, repeats, target in [
        ("--help", 5, "0.3 s"),
        ("sweep --q 0.5 --quiet", 3, "3 s; 10 s the first time"),
        ("reproduce --quiet", 1, "30 s; 120 s and 2 GB the first time"),
    ]:
        with tempfile.TemporaryDirectory() as directory:
            first, peak = run_command(arguments, directory)
            later = sorted(run_command(arguments, directory)[0] for _ in range(repeats))
        warm = later[repeats // 2]
        rows.append(
            Comparison(
                f"ehjax {arguments.removesuffix(' --quiet')}",
                Timing(warm, max(first - warm, 0.0), None),
                target=target,
                note=f"{first:.1f} s and {peak:.0f} MB the first time",
            )
        )
    return rows
