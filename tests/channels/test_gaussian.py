import jax
import numpy as np
import pytest

from ehjax import MemorylessChannel, capacity, gaussian_noise
from tests.quadrature import information, matrix_information


@pytest.mark.parametrize("sigma", [1e-3, 0.15, 0.5, 1, 10, 1e3])
@pytest.mark.parametrize("points", [[-1.0, 1.0], [3.0, 1.5]])
def test_the_two_channels_enclose_the_continuous_one_under_any_input_law(points, sigma):
    for law in (np.array([0.5, 0.5]), np.array([0.97, 0.03])):
        worse, better = (
            matrix_information(law, gaussian_noise(points, sigma, 64, b)) for b in (0, 1)
        )
        assert worse - 1e-14 <= information(law, points, sigma) <= better + 1e-14
        assert better - worse < 1e-3


def test_both_errors_fall_like_the_square_of_the_bins():
    errors = np.array(
        [
            [
                matrix_information(np.full(2, 0.5), gaussian_noise([-1, 1], 1, bins, b))
                for b in (0, 1)
            ]
            for bins in (64, 256)
        ]
    )
    errors -= 0.4859442  # Smith (1971)
    assert (errors[0] / errors[1] > 15).all() and errors[1, 0] < 0 < errors[1, 1] < 2e-5


def test_many_points_approach_the_continuous_channel_from_below():
    points, law = np.array([-3, -0.5, 0, 2.5]), np.array([0.4, 0.1, 0.2, 0.3])
    loss = information(law, points, 0.8) - matrix_information(law, gaussian_noise(points, 0.8, 256))
    assert 0 < loss < 2e-4


@pytest.mark.long
def test_the_capacity_of_65_amplitudes_is_achieved_on_the_continuous_channel():
    points = np.linspace(-3, 3, 65)
    result = capacity(MemorylessChannel(gaussian_noise(points, 1, 1024)))
    law = np.maximum(result.params["p_x"], 1e-300)
    assert 0 < information(law, points, 1) - result.value < 1e-5
    assert result.value > 1.27130  # from an independent convex solve


@pytest.mark.parametrize("better", [False, True])
@pytest.mark.parametrize(("points", "sigma"), [([1, 1], 1), ([0, 1], 1e-12), ([0, 1], 1e12)])
def test_extremes_are_still_noise_matrices(points, sigma, better):
    matrix = np.asarray(gaussian_noise(points, sigma, 64, better))
    assert (matrix >= 0).all()
    np.testing.assert_allclose(matrix.sum(1), 1, rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("better", [False, True])
def test_slopes_against_differences_and_a_batch_against_its_members(better):
    def matrix(settings):
        return gaussian_noise(settings[:2], settings[2], 64, better)

    at = np.array([1.3, -0.2, 0.7])
    differences = [(matrix(at + step) - matrix(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    slopes = jax.jit(jax.jacrev(matrix))(at)
    np.testing.assert_allclose(slopes, np.stack(differences, -1), atol=1e-7)
    np.testing.assert_allclose(gaussian_noise(at[:2], [2, 0.7], 64, better)[1], matrix(at))
    assert np.isnan(jax.jit(matrix)(-at)).all()


def test_matrices_on_common_thresholds_can_be_averaged():
    gains, law = np.sqrt(-np.log((np.arange(32) + 0.5) / 32)), np.array([0.5, 0.5])
    batch = gaussian_noise(np.outer(gains, [0, 4]), 1, thresholds=np.linspace(-3, 9, 255))
    loss = information(law, [0, 4], 1, gains, gain_known=False) - matrix_information(
        law, batch.mean(0)
    )
    assert 0 < loss < 1e-4


def test_the_better_channel_takes_any_number_of_points():
    points, law = [2.5, -3, 0.1, 0.1], np.array([0.4, 0.1, 0.2, 0.3])
    matrix = gaussian_noise(points, 0.8, 256, better=True)
    assert 0 < matrix_information(law, matrix) - information(law, points, 0.8) < 2e-4
    assert matrix.shape == (4, 258) and (matrix[2] == matrix[3]).all()


@pytest.mark.parametrize(
    ("thresholds", "bins", "message"), [([1, 0], 64, "must rise"), ([0, 1], 8, "leave out bins")]
)
def test_bad_thresholds_are_refused(thresholds, bins, message):
    with pytest.raises(ValueError, match=message):
        gaussian_noise([0, 1], 1, bins, thresholds=thresholds)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], 0), "sigma must be positive and finite, got 0"),
        (([0, np.nan], 1), "points must be finite"),
        (([0, 1], 1j), "sigma must hold real numbers"),
        ((1, 1), "at least two amplitudes"),
        (([0, 1], 1, 1), "bins must be a whole number from 2"),
        ((np.arange(1000), 1, 2**16), "past the limit"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gaussian_noise(*arguments)
