"""Run the benchmarks and print the tables of docs/performance.md.

`make bench` runs them all, and `make bench ONLY="capacity extended"` those that are named.
"""

import importlib
import multiprocessing
import os
import platform
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor

import jax

from experiments.benchmarks.harness import Comparison

TABLES = {
    "Against peers": (
        "leakage",
        "capacity",
        "scarce",
        "extended",
        "memoryless",
        "forward",
        "estimator",
    ),
    "First calls": ("general",),
    "Whole commands": ("cold_start",),
    "Ten times the size": ("scaling",),
    "Throughput": ("throughput",),
}
NAMES = [name for names in TABLES.values() for name in names]
HEADER = ("Work", "Warm", "Compile", "Peak", "Peer", "Peer's time", "Ratio", "Target", "Check")


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"no benchmark is called {unknown.pop()!r}; there are {', '.join(NAMES)}")
    start, failed = time.perf_counter(), []
    for title, names in TABLES.items():
        if names := [name for name in names if name in (chosen or NAMES)]:
            header = (HEADER[0], "First call", *HEADER[2:]) if title == "First calls" else HEADER
            print(f"## {title}\n", _line(header), _line(("---",) * len(HEADER)), sep="\n")
            failed += [name for name in names if not _print_rows(name)]
            print()
    print(
        f"{time.perf_counter() - start:.0f} s in all, with Python {platform.python_version()} and "
        f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores."
    )
    if failed:
        sys.exit(f"these benchmarks failed: {', '.join(failed)}")


def lines(name: str) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    module = importlib.import_module(f"experiments.benchmarks.{name}")
    return [_line(_cells(row)) for row in module.run()]


def _print_rows(name: str) -> bool:
    """Whether the benchmark ran and passed its checks. One that fails does not stop the rest."""
    worker = importlib.import_module("experiments.benchmarks.__main__").lines
    sys.stdout.flush()
    try:
        # A fresh process each, so that none inherits another's compilations or memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(*process.submit(worker, name).result(), sep="\n")
    except Exception:
        traceback.print_exc()
        return False
    return True


def _cells(row: Comparison) -> tuple[str, ...]:
    return (
        row.work,
        _seconds(row.ours.warm),
        _seconds(row.ours.compile),
        f"{row.ours.peak_mb:,.0f} MB" if row.ours.peak_mb else "",
        row.peer_name,
        _seconds(row.peer_seconds),
        _ratio(row),
        row.target,
        row.note,
    )


def _ratio(row: Comparison) -> str:
    if not row.peer_seconds:
        return ""
    if row.as_long:
        return f"{_rounded(row.ours.warm / row.peer_seconds)}× as long"
    return f"{_rounded(row.peer_seconds / row.ours.warm)}×"


def _seconds(seconds: float | None) -> str:
    if not seconds:
        return ""
    return f"{_rounded(seconds)} s" if seconds >= 0.995 else f"{_rounded(1000 * seconds)} ms"


def _rounded(number: float) -> str:
    """Two significant digits, which is more than a second run would repeat."""
    return f"{float(f'{number:.2g}'):,g}"


def _line(cells: tuple[str, ...]) -> str:
    return "| " + " | ".join(cells) + " |"


if __name__ == "__main__":
    main(sys.argv[1:])
