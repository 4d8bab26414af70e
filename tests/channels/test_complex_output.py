"""Constellations, and the finite channels beside a complex output."""

import functools
import json
import math
import warnings

import jax
import numpy as np
import pytest

import ehjax
from ehjax import GaussianNoise, MemorylessChannel, pam, psk, qam
from ehjax.channels._description import describe, from_description
from ehjax.channels.noise._gaussian import Binning
from ehjax.channels.noise._lattice import Lattice
from tests.quadrature import information, matrix_information

SIGMAS = 10 ** (-np.array([-10, 10, 30]) / 20)


@pytest.mark.parametrize(
    ("points", "order", "least_distance"),
    [
        (psk, 2, 2),
        (psk, 7, 2 * math.sin(math.pi / 7)),
        (qam, 16, 2 / 10**0.5),
        (qam, 32, 2 / 20**0.5),
        (qam, 128, 2 / 82**0.5),
        (pam, 4, 2 / 5**0.5),
    ],
)
def test_constellations_have_unit_energy_and_the_textbook_distance(points, order, least_distance):
    points = points(order)
    assert points.shape == (order,) and abs(points.mean()) < 1e-15
    assert np.mean(abs(points) ** 2) == pytest.approx(1, abs=1e-15)
    assert np.sort(abs(points[:, None] - points))[:, 1] == pytest.approx(least_distance)


def test_psk_is_in_the_order_of_its_phases_and_exactly_symmetric():
    np.testing.assert_allclose(psk(12), np.exp(2j * np.pi * np.arange(12) / 12), atol=1e-15)
    assert len({*psk(8).real, *psk(8).imag}) == 5
    with pytest.raises(ValueError, match="a square such as 16"):
        qam(8)


def test_the_constant_in_the_lattices_error():
    """Faà di Bruno's formula for the eighth derivative of r log r, with Hölder's inequality."""
    z, weights = np.polynomial.hermite_e.hermegauss(20)

    def norm(degree, power):
        values = np.polynomial.HermiteE.basis(degree)(z)
        return (values**power @ weights / weights.sum()) ** (1 / power)

    norms = [1, norm(1, 8), norm(2, 4), (norm(3, 2) * norm(3, 4)) ** 0.5]
    norms += [norm(degree, 2) for degree in range(4, 9)]

    @functools.cache
    def over_partitions(size, blocks):
        if size == 0 or blocks == 0:
            return size == blocks
        return sum(
            math.comb(size - 1, first - 1)
            * norms[first]
            * over_partitions(size - first, blocks - 1)
            for first in range(1, size + 1)
        )

    total = 18 * norms[8] + sum(math.factorial(b - 2) * over_partitions(8, b) for b in range(2, 9))
    assert 1 < Lattice(1.0, 0, 0).error * math.log(2) / (4 * total / 1_209_600) < 1.01


@pytest.mark.long
@pytest.mark.parametrize(
    ("points", "fading"),
    [
        ([-1, 0.2j, 2, 2], {"gains": [0.3j, -1 + 1j], "gain_law": [0.4, 0.6]}),
        ([0, 1j], {"gains": [0, 0.3, 1j], "gain_known": False}),
        ([1, 1j], {"gains": [0.5j, 1]}),
    ],
)
def test_both_kinds_of_sides_enclose_the_output_under_any_distribution(points, fading):
    noise = GaussianNoise(points, SIGMAS, **fading)._checked()
    bins = [noise._matrices(Binning(32, better)) for better in (False, True)]
    lattice = noise._matrices(Lattice(0.3, 18, 4400, better=True))
    for place, sigma in enumerate(SIGMAS):
        for law in np.random.default_rng(0).dirichlet(np.full(len(points), 0.5), 2):
            truth = information(law, points, sigma, **fading)
            worse, better = (matrix_information(law, side[place]) for side in bins)
            assert worse - 1e-7 <= truth <= better + 1e-7 and better - worse < 0.05
            assert matrix_information(law, lattice[place]) == pytest.approx(truth, abs=2e-6)


def test_a_quantiser_of_each_axis():
    signs = np.asarray(ehjax.gaussian_noise(qam(4), 0.5, thresholds=[0]))
    wrong = math.erfc(1) / 2
    one_axis = [[1 - wrong, wrong], [wrong, 1 - wrong]]
    np.testing.assert_allclose(signs, np.kron(one_axis, one_axis))


def test_pairs_of_i_and_q_stay_a_batch_and_draw_a_warning():
    pairs = np.stack([psk(8).real, psk(8).imag], 1)
    with pytest.warns(UserWarning, match=r"points\[:, 0\] \+ 1j"):
        assert MemorylessChannel(GaussianNoise(pairs, 0.5))._grid == (8,)
    with pytest.warns(UserWarning, match="pairs of I and Q"):
        jax.eval_shape(lambda pairs: GaussianNoise(pairs, 0.5), pairs)
    with warnings.catch_warnings(action="error"):
        GaussianNoise(pairs, np.full(8, 0.5))
        GaussianNoise([[0, 1], [0, 2], [0, 3]], 1)
        ehjax.with_noise(MemorylessChannel(np.eye(2)), GaussianNoise(pairs, np.ones(8)))


def test_complex_numbers_survive_json_and_are_refused_elsewhere():
    channel = ehjax.isi_channel([1, 0.5j], 0.5, qam(4))
    read = from_description(json.loads(json.dumps(describe(channel))))
    np.testing.assert_array_equal(read.noise.points, channel.noise.points)
    sums = np.add.outer(0.5j * qam(4), qam(4))
    np.testing.assert_allclose(channel.clean.kernel.sum(3) @ channel.noise.points, sums)
    with pytest.raises(ValueError, match="sigma must hold real numbers"):
        jax.eval_shape(lambda sigma: GaussianNoise([0, 1], sigma), 1j)
    with pytest.raises(ValueError, match="outputs must hold real numbers"):
        real = MemorylessChannel(GaussianNoise([0, 1], 1))
        ehjax.log_likelihood(real, ehjax.MarkovSource([[0.5, 0.5]]), np.array([1j, 1]))


@pytest.mark.long
def test_sampled_outputs_are_circular_and_have_their_density():
    channel, source = (
        MemorylessChannel(GaussianNoise(psk(3), 0.7)),
        ehjax.MarkovSource([[1 / 3] * 3]),
    )
    sample = ehjax.simulate_channel(channel, source, 20_000, key=jax.random.key(0))
    outputs = np.asarray(sample.outputs)
    noise = (outputs - psk(3)[sample.inputs]) / 0.7
    np.testing.assert_allclose(np.cov(noise.real, noise.imag), np.eye(2), atol=0.03)
    densities = np.exp(-(abs(outputs[:, None] - psk(3)) ** 2) / (2 * 0.49)) / (2 * np.pi * 0.49)
    bits = np.log2(densities.mean(1)).sum()
    assert ehjax.log_likelihood(channel, source, outputs) == pytest.approx(bits)
