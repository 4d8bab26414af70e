"""Timing shared by the benchmarks."""

import contextlib
import re
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True)
class Timing:
    """Seconds for a warm call, the extra seconds of the first call, and the answer."""

    warm: float
    compile: float
    answer: Any
    peak_mb: float | None = None  # of the whole process, on Linux


@dataclass(frozen=True)
class Comparison:
    """One row of the report. A row without a peer measures ehjax alone."""

    work: str
    ours: Timing
    peer_name: str = ""
    peer_seconds: float | None = None  # for the whole work, scaled up if the peer ran a sample
    target: str = ""
    note: str = ""  # such as the largest difference between the two answers
    as_long: bool = False  # give the ratio as our time over the peer's, where that is the yardstick


def measure(work: Callable[[], Any], repeats: int = 5) -> Timing:
    """Run once cold, then take the median of the warm runs."""
    seconds = []
    answer = None
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    for _ in range(repeats + 1):
        start = time.perf_counter()
        answer = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    warm = statistics.median(seconds[1:])
    return Timing(warm, max(seconds[0] - warm, 0.0), answer, _peak_mb())


def check_agreement(ours: Any, theirs: Any, allowed: float) -> str:
    """A note of the largest difference between two answers, which must be within `allowed`."""
    difference = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
    require(difference <= allowed, f"the answers differ by {difference:.1e}")
    return f"differ by {difference:.0e}"


def require(holds: Any, failure: str) -> None:
    if not np.all(holds):
        raise RuntimeError(failure)


def _peak_mb() -> float | None:
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) / 1024
    return None
