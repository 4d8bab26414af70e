"""The bracket and the first call's time on a fixed set of channels, beside recorded brackets.

Usage: python -m experiments.brackets [NAME ...] [--beside CHECKOUT] [--record]

Run it before and after any change to a search. The set has a row from each table of brackets in
the manual. Every channel gets a new process, so that its time includes all compilation. The exit
status is 1 if a bracket is more than a tenth wider than the recorded one, or misses it.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import ehjax
from ehjax import EnergyHarvestingChannel, GaussianNoise, HarvestProcess, symmetric_noise
from experiments import large_channels, variants
from experiments.kernels import dicode_erasure, ising, swapping
from experiments.textbook import limited

ROOT = Path(__file__).parents[1]
RECORDED = Path(__file__).with_suffix(".json")
WIDER, CLOSED = 1.1, 1e-6  # a ratio of widths, and the bits below which widths are not compared


class Case(NamedTuple):
    build: Callable[[], Any]
    feedback: bool = False
    under_jit: bool = False


def battery(size: int, q: float = 0.5, crossover: float = 0, **variant: Any) -> Callable[[], Any]:
    return lambda: EnergyHarvestingChannel(
        q, size, noise=symmetric_noise(crossover) if crossover else None, **variant
    )


def every_second_slot() -> EnergyHarvestingChannel:
    harvest = HarvestProcess([[0, 1], [1, 0]], [[0, 1], [1, 0]])
    return EnergyHarvestingChannel(1.0, noise=ehjax.erasure_noise(0.5), harvest=harvest)


CASES = {
    "battery-2": Case(battery(2)),
    "battery-3": Case(battery(3, 0.3)),
    "battery-4": Case(battery(4, 0.7)),
    "battery-1-bsc": Case(battery(1, crossover=0.1)),
    "battery-1-bsc-scarce": Case(battery(1, 0.2, 0.1)),
    "battery-1-bsc-feedback": Case(battery(1, crossover=0.1), feedback=True),
    "battery-2-bsc": Case(battery(2, crossover=0.1)),
    "battery-2-bsc-0.05": Case(battery(2, crossover=0.05)),
    "battery-3-bsc": Case(battery(3, crossover=0.1)),
    "receiver-sees-harvest": Case(battery(1, crossover=0.1, receiver_sees="harvest")),
    "every-second-slot": Case(every_second_slot),
    "trapdoor": Case(lambda: swapping(True)),
    "trapdoor-feedback": Case(lambda: swapping(True), feedback=True),
    "ising-5-feedback": Case(lambda: ising(5), feedback=True),
    "dicode-erasure": Case(lambda: dicode_erasure(0.5)),
    "run-lengths-bsc": Case(lambda: limited(symmetric_noise(0.05), 1)),
    "half-duplex": Case(lambda: variants.half_duplex(0.5)),
    "fading-rule": Case(lambda: variants.fading(0.5)),
    "dicode-awgn": Case(lambda: ehjax.isi_channel(np.array([1, -1]) / 2**0.5, 1.0)),
    "battery-1-awgn": Case(lambda: EnergyHarvestingChannel(0.5, noise=GaussianNoise([0, 1], 0.4))),
    "battery-8-bsc": Case(battery(8, 0.3, 0.05)),
    "battery-64-bsc": Case(battery(64, 0.3, 0.05)),
    "daylight": Case(lambda: large_channels.daylight(8)),
    "full-recharge": Case(lambda: large_channels.full_recharge(4)),
    "battery-2-jit": Case(battery(2), under_jit=True),
    "battery-2-bsc-jit": Case(battery(2, crossover=0.1), under_jit=True),
}


def first_call(name: str) -> dict[str, Any]:
    """Meant for a process that has compiled nothing yet."""
    jax.config.update("jax_enable_x64", True)
    case = CASES[name]
    channel, start = case.build(), time.perf_counter()

    def solve(channel: Any) -> ehjax.Result:
        return ehjax.capacity(channel, feedback=case.feedback)

    result = (jax.jit(solve) if case.under_jit else solve)(channel)
    rates, bounds = result.params["rates"], result.params["bounds"]
    return {
        "lower": float(result.lower),
        "upper": float(result.upper),
        "seconds": time.perf_counter() - start,
        "methods": f"{max(rates, key=rates.get)}, {min(bounds, key=bounds.get)}",
    }


def in_new_process(name: str, checkout: Path) -> dict[str, Any]:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (checkout, ROOT)))}
    command = [sys.executable, "-P", __file__, "--here", name]
    return json.loads(subprocess.check_output(command, env=environment))


def width(bracket: dict[str, Any]) -> float:
    return max(bracket["upper"] - bracket["lower"], CLOSED)


def compare(names: list[str], beside: Path | None, record: bool) -> bool:
    """Print a Markdown table, and tell whether every bracket holds its own."""
    recorded = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
    print("| Channel | Bracket | Width | Recorded | Methods | Seconds |\n" + "| --- " * 6 + "|")
    ratios, all_overlap = [], True
    for name in names:
        found = in_new_process(name, ROOT)
        before = in_new_process(name, beside) if beside else recorded.get(name, found)
        ratios.append(width(found) / width(before))
        all_overlap &= found["lower"] <= before["upper"] and before["lower"] <= found["upper"]
        seconds = f"{found['seconds']:.1f}" + (f" / {before['seconds']:.1f}" if beside else "")
        ends = [f"{one['lower']:.6f} – {one['upper']:.6f}" for one in (found, before)]
        widths = f"{width(found):.2e} ({ratios[-1]:.2f}×)"
        cells = name, ends[0], widths, ends[1], found["methods"], seconds
        print("|", " | ".join(cells), "|", flush=True)
        if record:
            recorded[name] = {end: found[end] for end in ("lower", "upper")}
            RECORDED.write_text(json.dumps(recorded, indent=1) + "\n")
    print(f"\nRatio of widths: median {statistics.median(ratios):.2f}, worst {max(ratios):.2f}")
    if not all_overlap:
        print("A bracket misses the recorded one, so one of the two is false.")
    return all_overlap and max(ratios) <= WIDER


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--beside", type=Path, help="compare with another checkout, in this run")
    parser.add_argument("--record", action="store_true", help="keep these brackets as the record")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"no channel is called {', '.join(sorted(unknown))}")
    if options.here:
        print(json.dumps(first_call(options.here)))
    elif not compare(options.names or list(CASES), options.beside, options.record):
        sys.exit(1)


if __name__ == "__main__":
    main()
