"""The upper ends for large channels against every lower end, on random small ones."""

import numpy as np
import pytest

import ehjax
from ehjax.finite_state._method import Run
from ehjax.methods._table import METHODS
from tests.batteries import by_parts, clocked_channel
from tests.properties.generators import DRAWS, generator

pytestmark = pytest.mark.long


def bits(problem, name, seconds):
    method = METHODS[name]
    (found,) = method.proposals(problem) or [method.searched(problem, Run(seconds))]
    return float(method.judged(problem, found).nats) / np.log(2)


@pytest.mark.parametrize("draw", range(2 * DRAWS))
def test_every_new_bound_lies_above_every_rate(draw):
    """These bounds allow feedback, and two of them a receiver that sees the harvests."""
    rng = generator("large methods", draw)
    channel = clocked_channel(rng, discharge=rng.choice([0.0, 0.2]))
    blind, seeing = by_parts(channel), by_parts(channel, feedback=True)
    rates = {name: bits(blind, name, 0.2) for name in ("codeword", "source", "blind_controller")}
    rates["controller"] = bits(seeing, "controller", 0.2)
    bounds = {"virtual_battery": bits(seeing, "virtual_battery", 1.0)}
    bounds |= {name: bits(seeing, name, 0.5) for name in ("throughput", "clocked_dual")}
    assert 0 < min(rates.values()) <= max(rates.values()) <= min(bounds.values()), (rates, bounds)

    informed = by_parts(channel._with(receiver_sees="harvest"), feedback=True)
    told = bits(informed, "controller", 0.5)
    assert told <= min(bounds["virtual_battery"], bounds["throughput"])
    assert max(rates.values()) <= ehjax.infinite_storage_capacity(channel).upper
