import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import FiniteStateChannel, MarkovSource
from experiments.kernels import dicode_erasure, gilbert_elliott
from tests.enumeration import enumerated_rate, random_model

KEYS = list(jax.random.split(jax.random.key(0), 8))


def iid(p):
    return [[1 - p, p]]


@jax.jit
@jax.grad
def battery_gradient(settings, key):
    p, q, crossover = settings
    channel = Channel(q, noise=ehjax.symmetric_noise(crossover))
    return ehjax.information_rate(channel, MarkovSource(iid(p)), key=key).value


def battery_slopes(*settings):
    """The mean and the spread of the slopes in p, q and the crossover."""
    slopes = np.array([battery_gradient(np.array(settings, float), key) for key in KEYS])
    assert np.isfinite(slopes).all()
    return slopes.mean(0), slopes.std(0, ddof=1)


def within_noise(mean, spread, exact, slack=1e-5):
    return (abs(mean - exact) <= 5 * spread / len(KEYS) ** 0.5 + slack).all()


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_reference_gradient(x64):
    with jax.enable_x64(x64):
        mean, spread = battery_slopes(0.6, 0.2, 0)
    assert within_noise(mean[:2], spread[:2], [-0.469962, 0.840824])
    assert (spread[:2] < 0.01).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("p", "q", "direction"),
    [(0.05, 0.02, (1, 0)), (0.05, 0.02, (0, 1)), (1, 0.5, (-1, 0)), (0.5, 0, (0, 1))],
    ids=["slow mixing, p", "slow mixing, q", "always attempting", "no harvests"],
)
def test_against_differences_of_the_exact_rate(p, q, direction):
    def exact(step):
        source = MarkovSource(iid(p + step * direction[0]))
        return ehjax.source_rate(Channel(q + step * direction[1]), source, horizon=1024).value

    mean, spread = battery_slopes(p, q, 0)
    difference = (exact(1e-7) - exact(0)) / 1e-7
    assert within_noise(mean[:2] @ direction, spread[:2] @ np.abs(direction), difference)


@pytest.mark.long
@pytest.mark.parametrize("p", [0.45, 0])
def test_a_noisy_battery_against_enumeration(p):
    def exact(p, q, crossover):
        return enumerated_rate(iid(p), Channel(q, noise=ehjax.symmetric_noise(crossover)).kernel, 9)

    point = np.array([p, 0.8, 0.1])
    differences = [(exact(*(point + 1e-7 * axis)) - exact(*point)) / 1e-7 for axis in np.eye(3)]
    assert within_noise(*battery_slopes(*point), differences)


@jax.jit
@jax.grad
def model_gradient(model, key):
    probs, kernel = model
    return ehjax.information_rate(FiniteStateChannel(kernel), MarkovSource(probs), key=key).value


def slope_towards(model, target):
    gradients = [jax.device_get(model_gradient(model, key)) for key in KEYS]
    moves = [end - start for start, end in zip(model, target, strict=True)]
    slopes = np.array([sum(map(np.vdot, gradient, moves)) for gradient in gradients])
    return slopes.mean(), slopes.std(ddof=1)


def widened(kernel):
    """With unused outputs added, so that all small channels share one compilation."""
    return np.pad(kernel, [(0, 0), (0, 0), (0, 4 - kernel.shape[2]), (0, 0)])


def z_channel(miss):
    return widened(np.tile(ehjax.z_noise(miss)[None, :, :, None], (2, 1, 1, 2)) / 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("p", "kernel", "other_p", "other_kernel"),
    [
        (0.4, z_channel(0.3), 0.6, z_channel(0.4)),
        (1.0, z_channel(0.3), 0.5, z_channel(0.3)),
        (
            0.5,
            widened(gilbert_elliott(0.4, 0, 0.5).kernel),
            0.6,
            widened(gilbert_elliott(0.3, 0, 0.4).kernel),
        ),
    ],
    ids=["Z-channel", "Z-channel with a constant input", "Gilbert–Elliott"],
)
def test_channels_with_zeros(p, kernel, other_p, other_kernel):
    def exact(step):
        return enumerated_rate(
            iid(p + step * (other_p - p)), kernel + step * (other_kernel - kernel), 6
        )

    slope = slope_towards((np.array(iid(p)), kernel), (np.array(iid(other_p)), other_kernel))
    assert within_noise(*slope, (exact(1e-7) - exact(0)) / 1e-7, slack=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("erasure", [0, 0.3])
def test_dicode_erasures_even_where_none_happen_yet(erasure):
    start, end = ((np.array(iid(0.5)), dicode_erasure(e).kernel) for e in (erasure, erasure + 0.1))
    exact = -2 * erasure * (2 + erasure) / (1 + erasure) ** 2
    assert within_noise(*slope_towards(start, end), 0.1 * exact)


@pytest.mark.long
def test_a_ring_of_six_states_under_a_source_with_memory():
    """48 joint states, so this is also the test of the recursion that stores no dense matrix."""
    ring = 0.8 * np.eye(6) + 0.2 * np.roll(np.eye(6), 1, 1)
    flips = np.array([ehjax.symmetric_noise(0.1 + 0.03 * (state % 2)) for state in range(6)])
    kernel = flips[..., None] * ring[:, None, None]
    probs, other = (random_model(seed, 1, 3)[0] for seed in (0, 1))

    def estimate(step, key):
        channel = FiniteStateChannel(kernel + step * (kernel[:, ::-1] - kernel) / 10)
        source = MarkovSource(probs + step * (other - probs))
        return ehjax.information_rate(channel, source, key=key, samples=2**15).value

    def exact(step):
        moved = kernel + step * (kernel[:, ::-1] - kernel) / 10
        return enumerated_rate(probs + step * (other - probs), moved, 7)

    run = jax.jit(jax.value_and_grad(estimate))
    estimates = np.array([run(0.0, key) for key in KEYS])
    expected = exact(0), (exact(1e-7) - exact(0)) / 1e-7
    assert within_noise(estimates.mean(0), estimates.std(0, ddof=1), expected)
    assert (estimates.std(0) < 0.01).all()
