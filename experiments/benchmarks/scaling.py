"""Time and peak memory at ten times the grid, the alphabet and the samples.

The peer of each row is ehjax itself on the usual size.
"""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import ehjax
from experiments.benchmarks.commands import run_ehjax
from experiments.benchmarks.harness import Comparison, Timing, check_agreement, measure, require

Channel = ehjax.EnergyHarvestingChannel


def row(work: str, large: Timing, peer: str, usual: Timing, target: int, note: str) -> Comparison:
    if usual.peak_mb:
        note += f"; the peer's peak is {usual.peak_mb:.0f} MB"
    return Comparison(work, large, peer, usual.warm, f"{target}× as long", note, as_long=True)


def sweeps() -> list[Comparison]:
    """Whole commands with a full cache, start-up and the CSV file included."""
    with tempfile.TemporaryDirectory() as directory:

        def sweep(rate: str, grid: str, points: int) -> Timing:
            command = f"sweep --quiet --out a.csv --rates {rate} --q {grid}"
            first, later = (run_ehjax(command, directory) for _ in range(2))
            table = ehjax.load_sweep(Path(directory) / "a.csv")
            require(len(table) == points, f"the sweep has {len(table)} rows")
            require(table["converged"], "the sweep did not converge")
            return Timing(later.seconds, max(first.seconds - later.seconds, 0), None, later.peak_mb)

        leakage = sweep("leakage", "0.05:0.94991:0.00009", 10**4)
        fine = sweep("leakage", "0.05:0.949991:0.000009", 10**5)
        mixed = sweep("leakage", "0.001,0.05:0.949991:0.000009", 10**5 + 1)
        few = sweep("capacity", "0.05:0.941:0.009", 100)
        many = sweep("capacity", "0.05:0.9491:0.0009", 1000)
    note = "all converged"
    return [
        row("`ehjax sweep`, leakage, 100,000 values of q", fine, "10,000", leakage, 10, note),
        row("the same and q = 0.001", mixed, "without it", fine, 2, note),
        row("`ehjax sweep`, capacity, 1,000 values of q", many, "100", few, 10, note),
    ]


def tenfold(work: Callable[[int], ehjax.Result], size: int) -> tuple[Timing, Timing]:
    usual, large = measure(lambda: work(size), 3), measure(lambda: work(10 * size), 3)
    require([timing.answer.converged.all() for timing in (usual, large)], "it did not converge")
    return usual, large


def alphabets() -> list[Comparison]:
    grid = np.linspace(0.05, 0.95, 91)

    def estimate(alphabet: int) -> ehjax.Result:
        source = ehjax.MarkovSource([np.full(alphabet, 1 / alphabet)])
        channel = Channel(0.5, alphabet=alphabet)
        return ehjax.information_rate(channel, source, key=jax.random.key(0), samples=10**5)

    usual, large = tenfold(lambda alphabet: ehjax.capacity(Channel(grid, alphabet=alphabet)), 3)
    exact = row("capacity, 91 values of q, alphabet 30", large, "3", usual, 2, "all converged")
    usual, large = tenfold(estimate, 3)
    # The kernel has an entry for each input and output.
    return [exact, row("`information_rate`, alphabet 30", large, "3", usual, 100, "both converged")]


def samples() -> list[Comparison]:
    channel = Channel(0.5, 2, noise=ehjax.symmetric_noise(0.1))
    source, key = ehjax.MarkovSource([[0.4, 0.1, 0.1, 0.4]]), jax.random.key(0)
    usual, large = tenfold(
        lambda samples: ehjax.information_rate(channel, source, key=key, samples=samples), 10**6
    )
    allowed = 4 * math.hypot(usual.answer.stderr, large.answer.stderr)
    note = check_agreement(large.answer.value, usual.answer.value, allowed)
    return [row("`information_rate`, 10⁷ samples", large, "10⁶", usual, 10, note)]


def run() -> list[Comparison]:
    # The commands go first, because a child's peak memory starts at that of this process.
    return [*sweeps(), *samples(), *alphabets()]
