import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel


def test_the_unit_battery_kernel():
    kernel = EnergyHarvestingChannel(0.3).kernel
    harvest = [0.7, 0.3]
    expected = np.zeros((2, 2, 2, 2))
    expected[0, :, 0], expected[1, 0, 0], expected[1, 1, 1] = harvest, [0, 1], harvest
    np.testing.assert_allclose(kernel, expected)


@pytest.mark.parametrize("q", [1, np.float32(1), np.int64(1), [1], np.array([1.0]), jnp.ones(1)])
def test_q_in_any_container(q):
    np.testing.assert_array_equal(
        np.squeeze(EnergyHarvestingChannel(q).kernel), EnergyHarvestingChannel(1.0).kernel
    )


def test_noise_as_nested_lists_or_float32_thirds():
    listed = EnergyHarvestingChannel(0.5, noise=[[0.9, 0.1], [0.1, 0.9]])
    helper = EnergyHarvestingChannel(0.5, noise=ehjax.symmetric_noise(0.1))
    np.testing.assert_allclose(listed.kernel, helper.kernel)
    thirds = EnergyHarvestingChannel(0.5, noise=np.full((2, 3), 1 / 3, np.float32))
    np.testing.assert_allclose(thirds.kernel.sum((2, 3)), 1, rtol=1e-15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"q": -0.1}, r"q must lie in \[0, 1\], got -0.1"),
        ({"q": [0.5, 1.5]}, r"q must lie in \[0, 1\], got 1.5"),
        ({"q": 50}, r"q must lie in \[0, 1\], got 50"),
        ({"q": np.nan}, r"q must lie in \[0, 1\], got nan"),
        ({"q": []}, "q is empty"),
        ({"q": "0.5"}, "real numbers"),
        ({"battery": -1}, "battery must be a whole number from 0 .* got -1"),
        ({"battery": 1.5}, "battery must be a whole number from 0 .* got 1.5"),
        ({"battery": 10**6}, "limit of 256, got 1000000"),
        ({"alphabet": 1}, "alphabet must be a whole number from 2 .* got 1"),
        ({"noise": [[0.9, 0.3], [0.1, 0.7]]}, "columns of noise sum to 1, but its rows should"),
        ({"noise": [[1, 0], [0.5, 0.49]]}, "row 1 of noise sums to 0.99"),
        ({"noise": [[1, 0]]}, "one row for each of the 2 input symbols"),
        ({"costs": [1, 1]}, r"costs\[0\] must be 0"),
        ({"burstiness": 1}, r"\[0, 1\)"),
        ({"strategies": [[0, 1]]}, "strategy 0 must be silence"),
        ({"strategies": [[0, 0], [1, 1]]}, "strategy 1 sends symbol 1 at energy level 0"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        EnergyHarvestingChannel(**{"q": 0.5} | settings)


def test_too_many_strategies_are_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r"past the limit.*threshold_strategies"):
        _ = EnergyHarvestingChannel(0.5, battery=40).kernel
    few = EnergyHarvestingChannel(0.5, battery=40, strategies=ehjax.threshold_strategies(40))
    assert few.kernel.shape == (41, 41, 2, 41)


def test_markov_order_40_is_refused():
    with pytest.raises(ValueError, match="limit of 8, got 40"):
        ehjax.markov_rate(EnergyHarvestingChannel(0.5), order=40)


def test_a_channel_shows_its_q():
    assert "0.37" in repr(EnergyHarvestingChannel(0.37))


@pytest.mark.parametrize(
    ("arguments", "way_out"),
    [
        ({"noise": 0.05}, "symmetric_noise"),
        ({"crossover": 0.05}, "symmetric_noise"),
        ({"snr_db": 3}, "GaussianNoise"),
        ({"costs": [0, 1.5]}, "halve the unit"),
    ],
)
def test_an_error_names_the_way_out(arguments, way_out):
    with pytest.raises((ValueError, TypeError), match=way_out):
        EnergyHarvestingChannel(0.5, **arguments)


def test_the_outputs_keep_their_numbers_when_all_harvests_have_one_size():
    pairs = ehjax.HarvestProcess([0.5, 0, 0.5])
    channel = EnergyHarvestingChannel(1.0, 2, harvest=pairs, receiver_sees="harvest")
    source, plain = ehjax.MarkovSource([[0.25] * 4]), ehjax.FiniteStateChannel(channel.kernel)
    bits = [ehjax.log_likelihood(one, source, [2, 3, 2]) for one in (channel, plain)]
    np.testing.assert_allclose(bits, -5.848, atol=5e-4)
    assert ehjax.with_noise(channel, np.eye(6)).kernel.shape[2] == 6


def test_the_likelihood_of_complex_outputs_is_their_density():
    points, outputs = np.array([0, 1j]), np.array([0.2 + 0.9j, -0.1j, 0.5])
    channel = EnergyHarvestingChannel(1.0, noise=ehjax.GaussianNoise(points, 0.5))
    source = ehjax.MarkovSource([[0.3, 0.7]])
    densities = np.exp(-2 * abs(outputs[:, None] - points) ** 2) * 2 / np.pi
    expected = np.log2(densities @ [0.3, 0.7]).sum()
    np.testing.assert_allclose(ehjax.log_likelihood(channel, source, outputs.tolist()), expected)
    with pytest.raises(ValueError, match="pairs of I and Q"):
        ehjax.log_likelihood(channel, source, np.stack([outputs.real, outputs.imag], 1))
