"""Every rate and bound on random combinations of the harvesting variants."""

import math

import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel
from ehjax.channels._description import replace
from ehjax.channels._unit_battery import has_independent_harvests
from tests.properties.checks import assert_closed, assert_rates_below_bounds, assert_sound
from tests.properties.generators import DRAWS, generator, random_harvesting

pytestmark = pytest.mark.long


def searchable(channel):
    """The same channel, with threshold strategies if there are too many to list."""
    table = channel._listed_strategies
    return channel if len(table) == channel._strategy_count else replace(channel, strategies=table)


def quick_rates_and_bounds(channel):
    rates = {"naive": ehjax.naive_rate(searchable(channel))}
    bounds = {
        "genie": ehjax.genie_bound(channel),
        "infinite storage": ehjax.infinite_storage_capacity(channel),
    }
    for name, result in (rates | bounds).items():
        assert_closed(result, math.log2(channel.alphabet), f"{name} of {channel}")
    return rates, bounds


@pytest.mark.parametrize("combination", range(3 * DRAWS))
def test_the_quick_rates_and_bounds_close(combination):
    channel = random_harvesting(generator(combination), 40)
    rates, bounds = quick_rates_and_bounds(channel)
    assert_rates_below_bounds(rates, bounds)
    if has_independent_harvests(channel):
        no_battery = {"zero storage": ehjax.zero_storage_capacity(channel)}
        assert_closed(no_battery["zero storage"], math.log2(channel.alphabet), repr(channel))
        # Spending each harvest at once is open to this channel only in harvest-first order.
        above = bounds if channel.harvest_first else {"infinite": bounds["infinite storage"]}
        assert_rates_below_bounds(no_battery, above)


def assert_capacities_fit(channel):
    rates, bounds = quick_rates_and_bounds(channel)
    blind = ehjax.capacity(channel, effort=0)
    seeing = ehjax.capacity(channel, feedback=True, effort=0)
    rates["markov"] = ehjax.markov_rate(searchable(channel))
    inputs = searchable(channel).kernel.shape[-3]
    uniform = ehjax.MarkovSource([np.full(inputs, 1 / inputs)])
    rates["source"] = ehjax.source_rate(searchable(channel), uniform)
    for name, result in (rates | {"blind": blind, "seeing": seeing}).items():
        assert_sound(result, math.log2(channel.alphabet), f"{name} of {channel}")
    assert_rates_below_bounds(rates, {"capacity": blind})
    rates |= {"capacity": blind, "feedback capacity": seeing}
    assert_rates_below_bounds(rates, bounds | {"feedback capacity": seeing})


def test_capacities_with_bursts_discharge_and_harvest_first():
    assert_capacities_fit(
        EnergyHarvestingChannel(
            [0.3, 0.6],
            noise=ehjax.symmetric_noise(np.array([0.05, 0.0])),
            burstiness=[0.5, 0.2],
            discharge=[0.1, 0.4],
            harvest_first=True,
        )
    )


@pytest.mark.parametrize("combination", range(DRAWS))
def test_capacities_with_random_variants(combination):
    assert_capacities_fit(random_harvesting(generator("capacity", combination), 2, 1))
