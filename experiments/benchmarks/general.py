"""The first call of `capacity` in a fresh process, against the same call in the release.

EHJAX_BENCH_EFFORT=0 gives a quick trial, whose figures say nothing about the default effort.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from experiments.benchmarks.commands import run_python
from experiments.benchmarks.harness import Comparison, Timing, require

RELEASE = "9df80d8"
CHECKOUT = Path(__file__).resolve().parents[2]
POINTS = 19  # q = 0.05, 0.1, …, 0.95

BATTERY_2 = "ehjax.EnergyHarvestingChannel(0.5, battery=2)"
CHANNELS = [
    ("battery 2, q = 0.5", BATTERY_2, "2×"),
    (
        "unit battery, crossover 0.1",
        "ehjax.EnergyHarvestingChannel(0.5, noise=ehjax.symmetric_noise(0.1))",
        "2×",
    ),
    (
        "run lengths (2, 7), no noise",
        "ehjax.constrained(ehjax.MemorylessChannel(np.eye(2)), ehjax.run_length_graph(2, 7))",
        "5×",
    ),
]

# The clock starts once JAX is imported. It covers loading ehjax's modules and building the channel.
_SCRIPT = """
import json, sys, time
sys.path.insert(0, {root!r})
import jax, numpy as np
jax.config.update("jax_enable_compilation_cache", False)
start = time.perf_counter()
import ehjax
lower, upper = np.array({ends}, float).reshape(2, -1)
print(json.dumps([ehjax.__file__, time.perf_counter() - start, lower.tolist(), upper.tolist()]))
"""


class FirstCall(NamedTuple):
    seconds: float
    peak_mb: float
    lower: list[float]
    upper: list[float]

    def width(self, point: int = 0) -> float:
        return self.upper[point] - self.lower[point]


def first_call(root: Path, ends: str) -> FirstCall:
    """Time an expression for the lower ends and the upper ends, with the package in `root`."""
    script = _SCRIPT.format(root=str(root), ends=ends)
    with tempfile.TemporaryDirectory() as directory:
        run = run_python(["-c", script], directory)
    loaded, seconds, lower, upper = json.loads(run.output.splitlines()[-1])
    require(Path(loaded).is_relative_to(root), f"{loaded} was timed, and not the ehjax in {root}")
    return FirstCall(seconds, run.peak_mb, lower, upper)


def unpack_release(folder: Path) -> None:
    archive = folder / "release.tar"
    command = ["git", "-C", CHECKOUT, "archive", "--output", archive, RELEASE, "ehjax"]
    try:
        subprocess.run(command, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise RuntimeError(
            f"the peer is the release {RELEASE}, and git cannot read that commit in {CHECKOUT}. "
            "Run this in a clone with the whole history; `git fetch --unshallow` completes one"
        ) from error
    subprocess.run(["tar", "-xf", archive, "-C", folder], check=True)


def compare(
    work: str, ours: FirstCall, peer_name: str, peer: FirstCall, target: str, point: int = 0
) -> Comparison:
    """Our time for each point against the peer's, and our bracket at `point` against its only."""
    overlap = ours.lower[point] <= peer.upper[0] and peer.lower[0] <= ours.upper[point]
    require(overlap, f"the two brackets do not overlap: {work}")
    note = f"overlap; {ours.width(point):.2e} wide against {peer.width():.2e}"
    timing = Timing(ours.seconds / len(ours.lower), 0.0, None, ours.peak_mb)
    return Comparison(work, timing, peer_name, peer.seconds, target, note)


def run() -> list[Comparison]:
    effort = int(os.environ.get("EHJAX_BENCH_EFFORT", "1"))
    remark = "" if effort == 1 else f", effort {effort}"
    rows, ours = [], {}
    with tempfile.TemporaryDirectory() as release:
        unpack_release(Path(release))
        for name, channel, target in CHANNELS:
            call = f"[(r := ehjax.capacity({channel}, effort={effort})).lower, r.upper]"
            ours[channel], peer = first_call(CHECKOUT, call), first_call(Path(release), call)
            work = f"`capacity`, {name}{remark}"
            rows.append(compare(work, ours[channel], f"release {RELEASE}", peer, target))
    grid = f"np.arange(1, {POINTS + 1}) / {POINTS + 1}"
    table = f"ehjax.sweep({grid}, 'capacity', battery=2, effort={effort})"
    sweep = first_call(CHECKOUT, f"[(t := {table})['lower'], t['upper']]")
    work = f"`sweep`, battery 2, each of {POINTS} values of q{remark}"
    return [*rows, compare(work, sweep, "our single call", ours[BATTERY_2], "2×", POINTS // 2)]
