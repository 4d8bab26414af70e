"""The genie bound, the storage extremes and the naive rate away from the unit battery."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, FiniteStateChannel
from tests import peers

GRID = np.array([0.2, 0.5, 0.8])


def value_and_slope(function, **settings):
    def total(q):
        result = function(EnergyHarvestingChannel(q, **settings))
        return result.value.sum(), result

    def at(q):
        return jax.grad(total, has_aux=True)(q)

    slope, result = at(GRID)
    differences = (at(GRID + 1e-4)[1].value - at(GRID - 1e-4)[1].value) / 2e-4
    np.testing.assert_allclose(slope, differences, atol=1e-5)
    assert result.converged.all()
    return result.value


def test_genie_bound_of_larger_batteries():
    second = value_and_slope(ehjax.genie_bound, battery=2)
    np.testing.assert_allclose(second, [0.5348288, 0.8495492, 0.9786598], atol=1e-7)
    third = ehjax.genie_bound(EnergyHarvestingChannel([0, *GRID, 1], battery=3)).value
    np.testing.assert_allclose(third, [0, 0.5961168, 0.9102608, 0.9950594, 1], atol=1e-7)


def test_the_general_methods_find_the_closed_forms():
    kernel = FiniteStateChannel(EnergyHarvestingChannel(0.37, alphabet=3).kernel)
    assert ehjax.genie_bound(kernel).value == pytest.approx(peers.genie(0.37, 2), abs=2e-9)
    assert ehjax.naive_rate(kernel).value == pytest.approx(peers.naive(0.37, 2), abs=2e-9)


def test_storage_extremes_behind_a_symmetric_channel():
    def flipped(p):
        return peers.bits([0.1 + 0.8 * p, 0.9 - 0.8 * p])

    def zero(q):
        return peers.peak(lambda p: flipped(p * q) - p * flipped(q) - (1 - p) * flipped(0))

    noise = ehjax.symmetric_noise(0.1)
    found = value_and_slope(ehjax.zero_storage_capacity, noise=noise)
    np.testing.assert_allclose(found, [zero(q) for q in GRID], atol=1e-9)
    found = value_and_slope(ehjax.infinite_storage_capacity, noise=noise * 1.0, costs=[0, 2])
    np.testing.assert_allclose(found, [flipped(q / 2) - flipped(0) for q in GRID], atol=1e-9)


@pytest.mark.long
def test_harvest_first_with_no_battery_is_the_zero_storage_channel():
    found = value_and_slope(ehjax.naive_rate, battery=0, harvest_first=True)
    np.testing.assert_allclose(found, [peers.zero_storage(q, 1) for q in GRID], atol=1e-9)


def test_methods_refuse_what_they_do_not_cover():
    with pytest.raises(ValueError, match="bursty harvests; use capacity"):
        ehjax.zero_storage_capacity(EnergyHarvestingChannel(0.5, burstiness=0.5))
    frozen = FiniteStateChannel(np.einsum("st,uy->suyt", np.eye(2), np.eye(2)))
    with pytest.raises(ValueError, match="needs a battery"):
        ehjax.infinite_storage_capacity(frozen)
    with pytest.raises(ValueError, match="reducible"):
        ehjax.naive_rate(frozen)


def test_an_infeasible_gap_law_is_refused():
    with pytest.raises(ValueError, match=r"not feasible at q = 0\.3.* s = 1"):
        ehjax.leakage_objective(EnergyHarvestingChannel(0.3), [0.5, 0.2, 0.3])
