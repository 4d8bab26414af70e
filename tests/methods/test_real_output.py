"""Brackets for Gaussian noise with a real output, against quadrature and published figures."""

import jax
import numpy as np
import pytest
from scipy import optimize

import ehjax
from ehjax import EnergyHarvestingChannel, GaussianNoise, MemorylessChannel, capacity
from tests.quadrature import information

DICODE = np.array([1, -1]) / 2**0.5, 1.0
EPR4 = np.array([1, 1, -1, -1]) / 2, 10 ** (-1.18 / 20)
UNIFORM = ehjax.MarkovSource([[0.5, 0.5]])


def assert_closes_on(result, truth, slack=1e-12):
    assert np.all(result.converged) and np.all(result.upper - result.lower <= 1e-5)
    assert np.all((result.lower <= truth + slack) & (truth - slack <= result.upper))


def test_antipodal_points_from_minus_20_to_30_db():
    sigmas = 10 ** (-np.arange(-20, 31, 10) / 20)
    result = capacity(MemorylessChannel(GaussianNoise([-1, 1], sigmas)))
    assert_closes_on(result, np.array([information([0.5, 0.5], [-1, 1], s) for s in sigmas]))
    assert result.lower[2] < 0.4859442 < result.upper[2]  # Smith (1971)


@pytest.mark.long
def test_uneven_and_repeated_points_from_minus_20_to_30_db():
    points, sigmas = [1.0, -0.7, 0.1, 0.1, 0.16], 10 ** (-np.arange(-20, 31, 10) / 20)
    result = capacity(MemorylessChannel(GaussianNoise(points, sigmas)))
    for one, sigma in zip(result, sigmas, strict=True):
        law = np.asarray(one.params["p_x"])
        assert_closes_on(one, information(law, points, sigma))
        # No law near it does better than the upper end, and the information is concave.
        for corner in np.eye(len(points)):
            assert information(0.98 * law + 0.02 * corner, points, sigma) <= one.upper


@pytest.mark.long
def test_rayleigh_fading_with_the_gain_at_the_receiver():
    squares, law = np.polynomial.laguerre.laggauss(60)
    channel = MemorylessChannel(GaussianNoise([-1, 1], 1, np.sqrt(squares), law))
    assert_closes_on(capacity(channel), 0.399116, slack=1e-6)


@pytest.mark.long
def test_an_unknown_gain_and_a_budget():
    fading = {"gains": np.sqrt(-np.log((np.arange(8) + 0.5) / 8)), "gain_known": False}
    channel = MemorylessChannel(GaussianNoise([0, 4], 1, **fading), [0, 16], 4)
    assert_closes_on(capacity(channel), information([0.75, 0.25], [0, 4], 1, **fading))


@pytest.mark.long
def test_without_storage_the_inputs_are_shannons_strategies():
    noise = GaussianNoise([0, 1], 0.5)
    truth = -optimize.minimize_scalar(
        lambda p: -information([1 - p, p], [0, 1], 0.5, before=[[1, 0], [0.5, 0.5]]), bounds=(0, 1)
    ).fun
    assert truth == pytest.approx(0.1420844, abs=1e-7)
    result = capacity(EnergyHarvestingChannel(0.5, 0, noise=noise, harvest_first=True))
    assert_closes_on(result, truth, slack=1e-9)
    unlimited = ehjax.infinite_storage_capacity(EnergyHarvestingChannel(0.2, 200, noise=noise))
    assert_closes_on(unlimited, information([0.8, 0.2], [0, 1], 0.5))
    assert unlimited.value == unlimited.upper


def test_too_few_bins_are_reported():
    channel = MemorylessChannel(GaussianNoise([-1, 1], 10 ** (-np.arange(-20, 31, 10) / 20)))
    assert not capacity(channel._with(matrix=channel.matrix._with(bins=512)), tol=1e-7).converged[2]


@pytest.mark.long
@pytest.mark.parametrize(("points", "known"), [([-1.0, 0.6], True), ([-1.0, 0.3, 2.0], False)])
def test_slopes_in_the_points_the_gains_and_sigma(points, known):
    @jax.jit
    def result(x):
        noise = GaussianNoise(x[3:], x[0], x[1:3], [0.3, 0.7], known)
        return capacity(MemorylessChannel(noise))

    at = np.array([0.5, 0.6, 1.4, *points])
    steps = 1e-3 * np.eye(len(at))
    differences = [(result(at + step).value - result(at - step).value) / 2e-3 for step in steps]
    slopes = jax.jit(jax.grad(lambda x: result(x).upper))(at)
    np.testing.assert_allclose(slopes, differences, atol=5e-5)
    assert result(at).converged and not result(-at).converged


@pytest.mark.long
def test_the_dicode_channel():
    channel = ehjax.isi_channel(*DICODE)
    result = capacity(channel, effort=0)
    assert 0.4428 < result.lower < result.upper < min(0.53898, result.lower + 0.015)
    assert ehjax.scheme_rate(channel, result).value == pytest.approx(float(result.lower))
    source = result.params["filtered_markov_source"]
    simulated = ehjax.information_rate(channel, source, key=jax.random.key(0), samples=2**17)
    assert result.lower < simulated.upper and simulated.lower < result.upper

    def lower(sigma):
        return capacity(ehjax.isi_channel(DICODE[0], sigma), effort=0).lower

    noisier, slope = jax.value_and_grad(lower)(1.02)
    assert abs(slope - (noisier - result.lower) / 0.02) < 0.02


@pytest.mark.long
def test_the_unit_battery_at_the_default_effort():
    channel = EnergyHarvestingChannel(0.5, noise=GaussianNoise([0, 1], 0.4))
    result = capacity(channel)
    assert result.upper - result.lower < 0.015
    source = result.params["source"]
    simulated = ehjax.information_rate(channel, source, key=jax.random.key(0), samples=2**15)
    assert result.lower < simulated.upper and simulated.lower < result.upper


@pytest.mark.long
def test_many_bins_do_not_lower_the_rate_below_that_of_uniform_inputs():
    channel = ehjax.isi_channel(*EPR4)
    matrix = ehjax.gaussian_noise(channel.noise.points, channel.noise.sigma, 128)
    finite = ehjax.with_noise(channel.clean, matrix)
    result = capacity(finite, effort=0)
    assert ehjax.scheme_rate(finite, result).value == pytest.approx(float(result.lower))
    assert 0.5005 < result.lower < result.upper < 0.63003


@pytest.mark.long
def test_the_rate_of_uniform_inputs_on_the_dicode_channel():
    """A forward recursion in NumPy on 16 million real outputs gave 0.4433 ± 0.0001."""
    channel = ehjax.isi_channel(*DICODE)
    simulated = ehjax.information_rate(channel, UNIFORM, key=jax.random.key(0), samples=2**17)
    for result in (simulated, ehjax.source_rate(channel, UNIFORM, tol=0.05)):
        assert result.converged and result.lower < 0.4435 and result.upper > 0.4431
        assert result.upper - result.lower < 0.05
