"""`GaussianNoise` and the channels that hold one, before any method sees them."""

import json
import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import ehjax
from ehjax import EnergyHarvestingChannel, GaussianNoise, MemorylessChannel, with_noise
from ehjax.channels._description import describe, from_description
from ehjax.channels.noise._gaussian import Binning
from ehjax.channels.noise._real_output import binned
from tests.quadrature import information, matrix_information

ON_OFF = GaussianNoise([0, 1], 0.4)
NO_TWO_ONES = ehjax.run_length_graph(1)
UNIFORM = ehjax.MarkovSource([[0.5, 0.5]])
SIGMAS = 10 ** (-np.arange(-20, 31, 5) / 20)


def quantised(channel):
    return binned(channel._checked(), Binning(8, False))


@pytest.mark.parametrize(
    ("points", "fading"),
    [
        ([3.0, 1.5], {"gains": [0, -0.4, 2], "gain_law": [0.2, 0.5, 0.3]}),
        ([2.5, -3, 0.1, 0.1], {}),
        pytest.param([-1, 0, 2], {"gains": [0.3, -1.5]}, marks=pytest.mark.long),
        pytest.param([0, 4], {"gains": [0, 0.3, 1], "gain_known": False}, marks=pytest.mark.long),
    ],
)
def test_the_two_sides_enclose_the_real_output_under_any_law(points, fading):
    noise = GaussianNoise(points, SIGMAS, **fading)._checked()
    sides = zip(*(noise._matrices(Binning(64, better)) for better in (False, True)), strict=True)
    for sigma, matrices in zip(SIGMAS, sides, strict=True):
        for law in np.random.default_rng(0).dirichlet(np.full(len(points), 0.5), 3):
            worse, better = (matrix_information(law, matrix) for matrix in matrices)
            assert worse - 1e-12 <= information(law, points, sigma, **fading) <= better + 1e-12
            assert better - worse < 5e-3


def test_a_receiver_can_draw_the_real_output_from_the_better_channel():
    """So the nodes' part of each density, which is the same mixture for all points, fits under."""
    points, nodes = np.array([-2.0, -0.3, 0.5, 3.0]), np.array([-3.0, -1.2, 0.0, 0.4, 2.5])
    chances = np.asarray(ehjax.gaussian_noise(points, 1, better=True, thresholds=nodes))[:, :5]
    y = np.linspace(-9, 9, 721)
    densities = np.exp(-((y - points[:, None]) ** 2) / 2)
    densities /= densities.sum(1, keepdims=True)

    def most_that_fits(chances):
        """Of the least mass that any node's law of y can have."""
        under = sparse.kron(chances, sparse.eye(len(y)))
        masses = -sparse.kron(sparse.eye(5), np.ones((1, len(y))))
        rows = sparse.block_array([[under, None], [masses, np.ones((5, 1))]])
        limits = np.append(densities, np.zeros(5))
        return -optimize.linprog(-np.eye(1, rows.shape[1], rows.shape[1] - 1)[0], rows, limits).fun

    assert most_that_fits(chances) > 1 - 1e-3 and chances.sum(1).min() > 0.1
    assert most_that_fits(np.asarray(ehjax.gaussian_noise(points, 1, thresholds=nodes[1:]))) < 0.99


def test_isi_channel_is_the_convolution():
    taps, points = [0.5, -1.0, 0.25], [-1.0, 0.0, 3.0]
    channel = ehjax.isi_channel(taps, 0.7, points)
    sent, state, levels = np.random.default_rng(0).integers(3, size=40), 0, []
    for symbol in sent:
        (output, state), *others = np.argwhere(channel.clean.kernel[state, symbol])
        levels += [channel.noise.points[output], *others]
    np.testing.assert_allclose(levels[2:], np.convolve(np.take(points, sent), taps, "valid"))
    assert channel.states[state] == tuple(sent[-2:]) and channel.noise.sigma == 0.7


def test_with_noise_keeps_all_but_the_outputs():
    first, then = np.asarray(ehjax.z_noise(0.1)), np.asarray(ehjax.erasure_noise(0.2))
    battery = with_noise(EnergyHarvestingChannel(0.3, 2, noise=first, discharge=0.1), then)
    assert (battery.battery, battery.discharge) == (2, 0.1)
    np.testing.assert_allclose(battery.noise, first @ then)
    scarce = with_noise(MemorylessChannel(first, [0, 1], 0.2), ON_OFF)
    assert scarce.budget == 0.2 and (scarce.matrix.before == first).all()

    seeing = ehjax.constrained(EnergyHarvestingChannel(0.3), NO_TWO_ONES, start=0)
    noisy = with_noise(seeing, [then, then[::-1]])
    assert type(noisy) is type(seeing) and noisy.start == seeing.start
    np.testing.assert_array_equal(noisy.feasible, seeing.feasible)
    np.testing.assert_allclose(noisy.kernel[0], np.einsum("sxzt,zy->sxyt", seeing.kernel, then))


@pytest.mark.parametrize("seen", [None, "harvest"])
def test_a_constraint_and_the_noise_commute(seen):
    channel = EnergyHarvestingChannel(0.3, noise=ON_OFF, receiver_sees=seen)
    one = quantised(ehjax.constrained(channel, NO_TWO_ONES, start=0))
    other = ehjax.constrained(quantised(channel), NO_TWO_ONES, start=0)
    np.testing.assert_allclose(one.kernel, other.kernel, atol=1e-15)
    assert one.start == other.start and (one.feasible == other.feasible).all()


def test_a_transmitter_never_seems_to_know_a_noisy_output():
    clear = GaussianNoise([0, 1], 1e-9)
    seeing = ehjax.constrained(EnergyHarvestingChannel(0.3), NO_TWO_ONES, start=0)
    for channel in EnergyHarvestingChannel(0.3, noise=clear), with_noise(seeing, clear):
        assert not np.any(quantised(channel)._heard)


@pytest.mark.parametrize(
    "channel",
    [
        EnergyHarvestingChannel([0.25, 0.5], noise=GaussianNoise([0, 1], 2, [1, 3], None, False)),
        MemorylessChannel(GaussianNoise([0, 1], [1, 2], erasure=0.5, bins=8), [0, 1], 0.5),
        ehjax.isi_channel([1, -1], [0.5, 1]),
    ],
    ids=lambda channel: type(channel).__name__,
)
def test_a_channel_survives_json_and_pickle(channel):
    written = describe(channel)
    assert describe(from_description(json.loads(json.dumps(written)))) == written
    assert describe(pickle.loads(pickle.dumps(channel))) == written
    assert "GaussianNoise(points=" in repr(channel)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GaussianNoise([1, complex(0, np.inf)], 1), "points must be finite"),
        (lambda: GaussianNoise(np.broadcast_to(0.0, 2**40), 1), "past the limit"),
        (lambda: GaussianNoise([0, 1], 1, before=np.broadcast_to(0.5, (2**40, 2))), "the limit"),
        (lambda: ehjax.isi_channel(np.broadcast_to(0.0, 2**40), 1), "past the limit"),
        (lambda: GaussianNoise([0, 1], 0), "sigma must be positive"),
        (lambda: GaussianNoise([0, 1], 1, 2.0), "gains must list"),
        (lambda: GaussianNoise([0, 1], 1, gain_law=[1]), "no effect without gains"),
        (lambda: GaussianNoise([0, 1], 1, [1, 2], [1]), "one entry for each of the 2 gains"),
        (lambda: GaussianNoise([0, 1], 1, before=np.eye(3)), "a column for each of the 2 points"),
        (lambda: GaussianNoise(np.arange(65), 1, np.arange(32)), "past the limit"),
        (lambda: ehjax.isi_channel(np.ones(14), 1), "8,192 states"),
        (lambda: EnergyHarvestingChannel(0.5, alphabet=3, noise=ON_OFF), "one point for each"),
        (lambda: with_noise(ehjax.isi_channel([1, -1], 1), np.eye(3)), "real number already"),
        (
            lambda: with_noise(EnergyHarvestingChannel(0.5, receiver_sees="harvest"), ON_OFF),
            "include what the receiver sees",
        ),
        (lambda: ehjax.capacity(ON_OFF), r"write MemorylessChannel\(noise\)"),
        (lambda: EnergyHarvestingChannel(0.5, noise=ON_OFF).kernel, "is a real number"),
        (lambda: MemorylessChannel(ON_OFF).kernel, "is a real number"),
        (lambda: ehjax.isi_channel([1, -1], 1).kernel, "is a real number"),
        (lambda: ehjax.modulo_rate(EnergyHarvestingChannel(0.5, noise=ON_OFF)), "not noise"),
        (
            lambda: ehjax.log_likelihood(
                MemorylessChannel(GaussianNoise([0, 1], 1, [1, 2])), UNIFORM, [0.3]
            ),
            "gets the gain too",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.long
def test_sampled_outputs_have_the_density_that_gives_the_rate():
    """−log density of the outputs, less that of the noise, is the information rate."""
    channel = ehjax.isi_channel(np.array([1, -1]) / 2**0.5, 1.0)
    sample = ehjax.simulate_channel(channel, UNIFORM, 2000, key=jax.random.key(0), sequences=64)
    noise = np.asarray(sample.outputs[:, 1:] - np.diff(2.0 * sample.inputs) / 2**0.5)
    assert abs(noise.mean()) < 0.01 and abs(noise.std() - 1) < 0.01
    bits = np.asarray(ehjax.log_likelihood(channel, UNIFORM, sample.outputs)) / 2000
    rate = -bits.mean() - ((noise**2).mean() + np.log(2 * np.pi)) / 2 / np.log(2)
    assert abs(rate - 0.4428) < 0.008


@pytest.mark.long
def test_the_density_of_outliers_under_an_unknown_gain_and_its_slope():
    outputs, gains = np.array([[0.3, -80.0, np.nan]]), np.array([0.5, 2.0])

    def bits(sigma):
        noise = GaussianNoise([0, 1], sigma, gains, [0.25, 0.75], gain_known=False)
        return ehjax.log_likelihood(MemorylessChannel(noise), UNIFORM, outputs, [2])[0]

    logs = -((outputs[0, :2, None] - [0, *gains]) ** 2) / 2 + np.log([0.5, 0.125, 0.375])
    nats = np.logaddexp.reduce(logs, 1).sum() - np.log(2 * np.pi)
    assert bits(1.0) == pytest.approx(nats / np.log(2))
    assert jax.grad(bits)(1.0) == pytest.approx((bits(1 + 1e-6) - bits(1 - 1e-6)) / 2e-6)
    with pytest.raises(ValueError, match="outputs must be finite"):
        ehjax.log_likelihood(MemorylessChannel(ON_OFF), UNIFORM, outputs)
