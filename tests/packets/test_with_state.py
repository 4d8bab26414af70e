"""Short packets on channels with a state, against enumeration and against real codes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import binom

import ehjax
from ehjax.packets._densities import Densities
from ehjax.packets._sampled_bound import sampled_bound
from ehjax.packets._state_converse import state_converses
from tests.enumeration import blocks, nats

UNIFORM = ehjax.MarkovSource([[0.5, 0.5]])
KEY = jax.random.key(0)


def gilbert_elliott(switch=0.1, bad=0.5, good=0.0):
    moves = jnp.array([[1 - switch, switch], [switch, 1 - switch]])
    noise = jnp.array([[[1 - p, p], [p, 1 - p]] for p in (good, bad)])
    return ehjax.FiniteStateChannel(noise[..., None] * moves[:, None, None])


def enumerated_densities(kernel, start, slots):
    """The chance and the information density, in nats, of every pair under uniform inputs."""
    rows = blocks(np.asarray(kernel), start, slots)
    return (rows / len(rows)).ravel(), np.log(np.maximum(rows, 1e-300) / rows.mean(0)).ravel()


def exact_threshold(chances, densities, error):
    return brentq(lambda t: chances @ np.exp(np.minimum(t - densities, 0)) - error, -50, 50)


def test_the_sampled_bound_rarely_promises_too_much():
    slots, error, packets = 100, 0.02, 4096
    values = 0.6 * slots - 2.0 * np.arange(slots + 1)
    exact = exact_threshold(binom.pmf(np.arange(slots + 1), slots, 0.1), values, error)
    draws = values[np.random.default_rng(0).binomial(slots, 0.1, (100, packets))]
    weights = jnp.full(packets, 1 / packets)
    found = jax.jit(jax.vmap(lambda sums: sampled_bound(Densities(sums, sums, weights), error)))
    rivals, stderr = found(draws)
    thresholds = rivals - math.log(2)
    assert (thresholds < exact).all() and exact - thresholds.mean() < 6 * thresholds.std()
    assert np.isfinite(thresholds).all()
    assert 0.6 < stderr.mean() / thresholds.std() < 1.4


def test_the_dispersion_of_gilbert_elliott():
    result = ehjax.dispersion(gilbert_elliott(), UNIFORM, KEY, samples=2**20)
    assert result.converged and 0 < result.stderr < 0.07
    assert result.lower < 2.173707 < result.upper


def test_a_memory_past_the_horizon_is_reported():
    slow = ehjax.dispersion(gilbert_elliott(0.002), UNIFORM, KEY, samples=2**20, horizon=64)
    assert not slow.converged and slow.params["memory"] > 1000
    with pytest.raises(ValueError, match="reducible"):
        ehjax.dispersion(gilbert_elliott(0.0), UNIFORM, KEY)


@pytest.mark.long
def test_the_slopes_of_the_dispersion():
    """A state that is drawn afresh in each slot hides a memoryless channel."""

    def simulated(bad, one):
        source = ehjax.MarkovSource(jnp.array([[1 - one, one]]))
        channel = gilbert_elliott(0.5, bad, 0.05)
        return ehjax.dispersion(channel, source, KEY, samples=2**24, horizon=16).value

    def exact(bad, one):
        p = (bad + 0.05) / 2
        rows, law = np.array([[1 - p, p], [p, 1 - p]]), np.array([1 - one, one])
        joint, density = law[:, None] * rows, np.log2(rows / (law @ rows))
        return (joint * density**2).sum() - (joint * density).sum() ** 2

    point = np.array([0.4, 0.15])
    value, slopes = jax.jit(jax.value_and_grad(lambda point: simulated(*point)))(point)
    steps = [(exact(*(point + h)) - exact(*(point - h))) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert value == pytest.approx(exact(*point), abs=0.006)
    np.testing.assert_allclose(slopes, steps, atol=0.08)
    assert min(map(abs, steps)) > 0.4


@pytest.mark.long
def test_the_sampled_end_and_its_slope_against_enumeration():
    slots, error, start = 8, 0.7, [0.5, 0.5]

    def exact(bad):
        chances, densities = enumerated_densities(gilbert_elliott(0.2, bad).kernel, start, slots)
        return math.log2(1 + 2 * math.exp(exact_threshold(chances, densities, error / 2)))

    def sampled(bad):
        channel = gilbert_elliott(0.2, bad)
        return slots * ehjax.coding_rate(channel, slots, error, UNIFORM, packets=2**17).value

    bits, slope = jax.value_and_grad(sampled)(0.2)
    assert 2 ** exact(0.2) - 1.2 < 2**bits <= 2 ** exact(0.2)  # cut to a whole number of words
    np.testing.assert_allclose(slope, (exact(0.2001) - exact(0.1999)) / 2e-4, rtol=0.03)


@pytest.mark.long
def test_the_converses_cover_the_information_of_every_short_block():
    """Without errors, Fano's inequality is a bound on the information from each first state."""
    random, slots = np.random.default_rng(3), 6
    kernel = random.dirichlet(np.full(4, 0.3), (2, 2)).reshape(2, 2, 2, 2)
    channel = ehjax.FiniteStateChannel(kernel)
    for first in 0, 1:
        rows, law = blocks(kernel, np.eye(2)[first], slots), np.full(2**slots, 0.5**slots)
        for _ in range(300):
            gains = -rows @ np.log(law @ rows) - nats(rows)
            information, law = law @ gains, law * np.exp(gains) / (law @ np.exp(gains))
        bounds = state_converses(channel, (first,), slots, jnp.zeros(()), 0)
        assert information <= min(bounds.values()) < information + 1


@pytest.mark.long
def test_an_error_too_small_to_sample_is_reported():
    result = ehjax.coding_rate(gilbert_elliott(), 8, 1e-9, UNIFORM, start=1)
    assert result.lower == 0 < result.upper and not result.converged
    assert result.params["fewest_packets"] > 1e9 > result.params["packets"]


def test_a_start_that_the_channel_rules_out_is_refused():
    channel = ehjax.FiniteStateChannel(gilbert_elliott().kernel, start=0)
    with pytest.raises(ValueError, match="own first states"):
        ehjax.coding_rate(channel, 8, 0.1, UNIFORM, start=1)


@pytest.mark.long
def test_real_random_codes_err_within_the_bound():
    """Codes on the noisy unit battery, with their own battery and their own decoder."""
    q, crossover, slots, error = 0.7, 0.02, 36, 0.1
    channel = ehjax.EnergyHarvestingChannel(q, noise=ehjax.symmetric_noise(crossover))
    result = ehjax.coding_rate(channel, slots, error, UNIFORM, KEY, packets=2**15)
    words, random, trials = round(2 ** (slots * float(result.lower))), np.random.default_rng(0), 100
    assert result.converged and 500 < words < 20_000 and result.lower < result.upper

    def errors(code, first):
        sent, charged = random.integers(words, size=trials), np.full(trials, first)
        # The decoder is not told the first state.
        empty, full = np.ones((2, trials, words), np.float32)
        for attempts in code.T:
            pulse = attempts[sent] & charged
            charged = (charged & ~pulse) | (random.random(trials) < q)
            heard = (pulse ^ (random.random(trials) < crossover))[:, None]
            if_pulse = np.float32(np.where(heard, 1 - crossover, crossover))
            spent = empty * (1 - if_pulse) + full * attempts * if_pulse
            empty, full = spent * (1 - q), spent * q + full * ~attempts * (1 - if_pulse)
        likelihoods = empty + full
        return (likelihoods >= likelihoods[np.arange(trials), sent, None]).sum(1) > 1

    codes = random.random((12, words, slots)) < 0.5
    rates = [np.mean([errors(code, first) for code in codes]) for first in (False, True)]
    # Above 0, so the codes are not far smaller than they could be.
    assert 0.005 < sum(rates) <= error
