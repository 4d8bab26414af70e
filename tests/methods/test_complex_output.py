"""Brackets for a complex output, against quadrature, real channels and finite differences."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, GaussianNoise, MemorylessChannel, capacity, psk, qam
from tests.quadrature import divergences, information


def holds(result, truth, slack=0.0):
    return np.all(
        result.converged & (result.lower <= truth + slack) & (truth - slack <= result.upper)
    )


@pytest.mark.long
def test_qpsk_is_twice_bpsk_however_it_is_turned():
    turned = psk(4) * np.exp(1j * np.array([[0], [0.3], [np.pi / 4]]))
    result = capacity(MemorylessChannel(GaussianNoise(turned, 0.5)))
    assert holds(result, 2 * information([0.5, 0.5], [-(0.5**0.5), 0.5**0.5], 0.5))
    assert holds(result, 1.4429032) and np.all(result.upper - result.lower < 1e-5)


@pytest.mark.long
def test_64_uneven_points_with_a_budget_at_minus_10_and_30_db():
    points = np.random.default_rng(0).normal(size=(64, 2)) @ [1, 1j] / 2**0.5
    costs, sigmas = abs(points) ** 2, (10 ** (-np.array([-10, 30]) / 10) / 2) ** 0.5
    result = capacity(MemorylessChannel(GaussianNoise(points, sigmas), costs, 0.5))
    assert np.all(result.upper - result.lower <= 1e-3)
    for one, sigma in zip(result, sigmas, strict=True):
        law = np.asarray(one.params["p_x"])
        each = divergences(law, points, sigma)
        dual = (each - one.params["multiplier"] * (costs - 0.5)).max()
        # The capacity lies between the information of this input and its duality bound.
        assert law @ costs <= 0.5 + 1e-12 and holds(one, law @ each) and holds(one, dual)


@pytest.mark.long
def test_gradients_in_complex_points_gains_and_sigma():
    @jax.jit
    def result(x):
        noise = GaussianNoise(x[:3] + 1j * x[3:6], x[6], [1, x[7] + 1j * x[8]], gain_known=False)
        return capacity(MemorylessChannel(noise, abs(noise.points) ** 2, 0.6), tol=1e-4)

    at = np.array([0.1, 1.0, -0.7, 0.2, 0.3, -0.9, 0.5, 0.4, 0.6])
    steps = 1e-3 * np.eye(len(at))
    differences = [(result(at + step).value - result(at - step).value) / 2e-3 for step in steps]
    np.testing.assert_allclose(jax.grad(lambda x: result(x).value)(at), differences, atol=3e-4)
    assert result(at).converged and not result(-at).converged


@pytest.mark.long
def test_an_evenly_spent_harvest_earns_the_capacity_at_its_mean():
    points = np.append(0, psk(3))
    rate = MemorylessChannel(GaussianNoise(points, 0.5), [0, 1, 1, 1], 1)
    result = ehjax.offline_throughput(np.array([1.0, 0, 1, 0]), 2, rate=rate)
    assert holds(result, information([1 / 2, 1 / 6, 1 / 6, 1 / 6], points, 0.5))


@pytest.mark.long
def test_the_ends_stay_within_what_is_possible():
    result = capacity(MemorylessChannel(GaussianNoise(psk(4), [1e-6, 1e6])))
    assert holds(result, np.array([2, 0])) and result.upper[0] == 2 and result.lower[1] == 0


@pytest.mark.long
def test_a_battery_without_storage_and_with_unlimited_storage():
    points = np.append(0, qam(4))
    channel = EnergyHarvestingChannel(0.3, alphabet=5, noise=GaussianNoise(points, 0.5))
    none = ehjax.zero_storage_capacity(channel)
    sent = 0.7 * np.eye(5)[0] + 0.3 * np.eye(5)
    assert holds(none, information(none.params["p_u"], points, 0.5, before=sent))
    unlimited = ehjax.infinite_storage_capacity(channel)
    assert holds(unlimited, information([0.7] + [0.075] * 4, points, 0.5))
