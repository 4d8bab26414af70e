"""Three transmitters that ehjax does not have built in, each as a rule, beside the unit battery.

Usage: python -m experiments.variants [Q [EFFORT]].
"""

import math
import sys
from typing import Any

import ehjax
from ehjax import CausalStateChannel, FiniteStateChannel

Channel = CausalStateChannel | FiniteStateChannel


def half_duplex(q: Any) -> Channel:
    """One antenna, so a slot that sends cannot harvest."""

    def rule(charge: int, symbol: int) -> list | None:
        if symbol == 1:
            return [(1, 1, 0)] if charge else None
        return [(q, 0, 1), (1 - q, 0, charge)]

    return ehjax.channel_from_rule(rule, [0, 1], start=0, transmitter_sees_state=True)


def imperfect_storage(q: Any, kept: Any = 0.7) -> Channel:
    """A harvest can be spent at once, but enters the battery only with the chance `kept`."""

    def rule(state: tuple[int, int], symbol: int) -> list | None:
        stored, fresh = state
        if symbol > stored + fresh:
            return None
        if fresh and not symbol:
            levels = [(kept, 1), (1 - kept, stored)]
        else:
            levels = [(1, stored + fresh - symbol)]
        harvests = [(q, 1), (1 - q, 0)]
        return [(p * r, symbol, (level, new)) for p, level in levels for r, new in harvests]

    return ehjax.channel_from_rule(rule, [0, 1], start=(0, 0), transmitter_sees_state=True)


def fading(q: Any, missed: tuple[Any, Any] = (0.5, 0.05)) -> Channel:
    """The gain is low or high at random. The transmitter sees it, and a pulse may be missed."""

    def rule(state: tuple[int, int], symbol: int) -> list | None:
        charge, gain = state
        if symbol > charge:
            return None
        outputs = [(missed[gain], 0), (1 - missed[gain], 1)] if symbol else [(1, 0)]
        levels = [(q, 1), (1 - q, charge - symbol)]
        return [
            (p * r / 2, y, (level, g)) for p, y in outputs for r, level in levels for g in (0, 1)
        ]

    return ehjax.channel_from_rule(rule, [0, 1], start=(0, 0), transmitter_sees_state=True)


def main(q: float = 0.5, effort: float = 1) -> None:
    print(f"| Transmitter | Capacity at q = {q} |\n| --- | --- |")
    for build in (ehjax.EnergyHarvestingChannel, half_duplex, imperfect_storage, fading):
        result = ehjax.capacity(build(q), effort=int(effort))
        lower, upper = math.floor(result.lower * 1e4) / 1e4, math.ceil(result.upper * 1e4) / 1e4
        print(f"| {build.__name__} | {lower:.4f} – {upper:.4f} |", flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
