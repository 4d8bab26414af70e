"""Run the benchmarks and print a Markdown table: `make bench`, or `make bench ONLY=leakage`."""

import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax

from experiments.benchmarks.harness import Comparison

NAMES = ("leakage", "capacity", "extended", "forward", "estimator", "cold_start", "scaling")
HEADER = ("work", "warm", "compile", "peak", "peer", "peer's time", "ratio", "target", "note")


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark is called {unknown.pop()!r}; there are {', '.join(NAMES)}")
    print(_line(HEADER), _line(("---",) * len(HEADER)), sep="\n", flush=True)
    worker = importlib.import_module("experiments.benchmarks.__main__").lines
    for name in names or NAMES:
        # A fresh process each, so that none inherits another's compilations or memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(*process.submit(worker, name).result(), sep="\n", flush=True)
    print(f"\nJAX {jax.__version__} on {jax.default_backend()}")


def lines(name: str) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    module = importlib.import_module(f"experiments.benchmarks.{name}")
    return [_line(_cells(row)) for row in module.run()]


def _cells(row: Comparison) -> tuple[str, ...]:
    ours, peer = row.ours, row.peer_seconds
    return (
        row.work,
        _seconds(ours.warm),
        _seconds(ours.compile),
        f"{ours.peak_mb:.0f} MB" if ours.peak_mb else "",
        row.peer_name,
        _seconds(peer),
        f"{float(f'{peer / ours.warm:.2g}'):g}×" if peer else "",
        row.target,
        row.note,
    )


def _seconds(seconds: float | None) -> str:
    if not seconds:
        return ""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def _line(cells: tuple[str, ...]) -> str:
    return "| " + " | ".join(cells) + " |"


if __name__ == "__main__":
    main(sys.argv[1:])
