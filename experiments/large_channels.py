"""Brackets for weather, daylight, large batteries and many amplitudes, as a Markdown table.

Usage: python -m experiments.large_channels [EFFORT [TRACE]]. TRACE is a year of hourly readings
with a column GHI, such as a TMY3 file. It adds two rows, for harvests in units of 600 Wh/m².
"""

import math
import sys
import time

import numpy as np
import scipy

import ehjax
from ehjax import EnergyHarvestingChannel, HarvestProcess

NOISE = [[0.95, 0.05], [0.05, 0.95]]


def weather(battery: int) -> EnergyHarvestingChannel:
    process = HarvestProcess([[0.95, 0.05, 0], [0.4, 0.4, 0.2]], [[0.95, 0.05], [0.05, 0.95]])
    return EnergyHarvestingChannel(1.0, battery, noise=NOISE, harvest=process)


def daylight(battery: int, period: int = 24) -> EnergyHarvestingChannel:
    sun = np.maximum(np.sin(2 * np.pi * np.arange(period) / period).round(12), 0)
    units = scipy.stats.binom.pmf(np.arange(3), 2, sun[:, None] / 2)
    process = HarvestProcess(units, np.roll(np.eye(period), 1, axis=1))
    return EnergyHarvestingChannel(1.0, battery, noise=NOISE, harvest=process)


def full_recharge(battery: int) -> EnergyHarvestingChannel:
    costs = np.repeat(np.arange(battery + 1), 2)[1:]
    noise = ehjax.GaussianNoise(np.sqrt(costs) * (-1) ** np.arange(len(costs)), 1.0)
    options = {"costs": costs.tolist(), "harvest_size": battery}
    return EnergyHarvestingChannel(0.25, battery, len(costs), noise, **options)


def main(effort: str = "1", trace: str | None = None) -> None:
    channels = {
        "daylight, battery 8": daylight(8),
        "daylight in 96 phases, battery 16": daylight(16, 96),
        "weather, battery 8": weather(8),
        **{
            f"q = 0.3, battery {n}": EnergyHarvestingChannel(0.3, n, noise=NOISE)
            for n in (8, 64, 256)
        },
        **{f"full recharge, battery {n}": full_recharge(n) for n in (4, 8)},
    }
    if trace is not None:
        sun = HarvestProcess.fit(ehjax.read_trace(trace, column="GHI"), period=24, unit=600.0)
        for battery in (1, 4):
            solar = EnergyHarvestingChannel(1.0, battery, harvest=sun)
            channels[f"solar year, battery {battery}"] = solar
    print("| Channel | Bracket | Width | Lower end | Upper end | Seconds |\n" + "| --- " * 6 + "|")
    for name, channel in channels.items():
        start = time.perf_counter()
        result = ehjax.capacity(channel, effort=int(effort))
        rates, bounds = result.params["rates"], result.params["bounds"]
        lower, upper = math.floor(result.lower * 1e4) / 1e4, math.ceil(result.upper * 1e4) / 1e4
        print(
            f"| {name} | {lower:.4f} – {upper:.4f} | {1 - result.lower / result.upper:.2%} "
            f"| `{max(rates, key=rates.get)}` | `{min(bounds, key=bounds.get)}` "
            f"| {time.perf_counter() - start:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
