"""Whole grids of q against one plain call of `capacity`, each in a fresh process."""

import json
import tempfile
from typing import NamedTuple

from experiments.benchmarks.commands import run_python
from experiments.benchmarks.harness import Comparison, Timing, require

POINTS = 19  # q = 0.05, 0.1, …, 0.95

# The clock starts once JAX is imported. It covers loading ehjax's modules and building the channel.
_SCRIPT = """
import json, time
import jax, numpy as np
jax.config.update("jax_enable_compilation_cache", False)
start = time.perf_counter()
import ehjax
channel = ehjax.EnergyHarvestingChannel({q}, battery=2, noise=ehjax.symmetric_noise(0.05))
result = ehjax.{call}
lower, upper = np.array([result.lower, result.upper]).reshape(2, -1)
print(json.dumps([time.perf_counter() - start, lower.tolist(), upper.tolist()]))
"""


class FirstCall(NamedTuple):
    seconds: float
    lower: list[float]
    upper: list[float]
    peak_mb: float


def first_call(call: str, q: str) -> FirstCall:
    with tempfile.TemporaryDirectory() as directory:
        run = run_python(["-c", _SCRIPT.format(call=call, q=q)], directory)
    return FirstCall(*json.loads(run.output.splitlines()[-1]), run.peak_mb)


def run() -> list[Comparison]:
    single, rows = first_call("capacity(channel)", "0.5"), []
    for call in "capacity(channel)", "markov_rate(channel, memories=4)":
        grid = first_call(call, f"np.arange(1, {POINTS + 1}) / {POINTS + 1}")
        lower, upper = grid.lower[POINTS // 2], grid.upper[POINTS // 2]
        require(lower <= single.upper[0], f"{call} passes the upper end of the capacity")
        note = f"at q = 0.5, {lower:.4f} – {upper:.4f} against "
        note += f"{single.lower[0]:.4f} – {single.upper[0]:.4f}"
        work, ours = f"`{call}`, {POINTS} values of q", Timing(grid.seconds, 0, None, grid.peak_mb)
        peer = "`capacity` at q = 0.5 alone"
        rows.append(Comparison(work, ours, peer, single.seconds, note=note, as_long=True))
    return rows
