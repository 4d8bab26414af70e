"""Short packets on channels with a state, against enumeration and against real codes."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import binom

import ehjax
from ehjax import EnergyHarvestingChannel, HarvestProcess
from ehjax.channels._batching import check_channel
from ehjax.packets._state_converse import energy_converse, state_converses
from tests.enumeration import blocks, nats

UNIFORM = ehjax.MarkovSource([[0.5, 0.5]])
KEY = jax.random.key(0)
BSC = ehjax.symmetric_noise(0.05)


def gilbert_elliott(switch=0.1, bad=0.5, good=0.0):
    moves = jnp.array([[1 - switch, switch], [switch, 1 - switch]])
    noise = jnp.array([[[1 - p, p], [p, 1 - p]] for p in (good, bad)])
    return ehjax.FiniteStateChannel(noise[..., None] * moves[:, None, None])


def random_code_bits(chances, beaten, error):
    """log₂ M at which a random code has this error, from the chance that one rival wins."""
    return math.log2(
        1 + 2 ** brentq(lambda x: -chances @ np.expm1(2**x * np.log1p(-beaten)) - error, -20, 200)
    )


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
def test_a_list_of_lengths_against_the_random_codes_of_a_hidden_bsc():
    """After a clean first slot, a state that is drawn afresh in each slot hides a BSC.

    The source is uniform too, behind its two memories.
    """

    def exact(slots, error):
        flips = np.arange(slots)
        beaten = binom.cdf(flips, slots - 1, 0.5) - binom.pmf(flips, slots - 1, 0.5) / 2
        return random_code_bits(binom.pmf(flips, slots - 1, 0.05), beaten / 2, error)

    channel = gilbert_elliott(0.5, 0.1)
    source = ehjax.HiddenMarkovSource([[[0.1, 0.4], [0.3, 0.2]], [[0.5, 0], [0.25, 0.25]]])
    result = ehjax.coding_rate(channel, [32, 64], 0.01, source, start=0)
    for slots, one in zip([32, 64], result, strict=True):
        # The confidence costs about a quarter of the error probability.
        assert exact(slots, 0.005) < slots * one.lower < exact(slots, 0.01) < slots * one.upper
        assert one.converged and 0.05 < slots * one.stderr < 0.4
    assert ehjax.coding_rate(channel, 64, 0.01, one.params["source"], start=0).lower == one.lower


@pytest.mark.long
def test_the_sampled_end_and_its_gradient_against_enumeration():
    slots, error = 8, 0.3
    ones = np.array(list(itertools.product([0, 1], repeat=slots))).sum(1)

    def exact(bad, one):
        rows = blocks(np.asarray(gilbert_elliott(0.2, bad).kernel), [1, 0], slots)
        words = one**ones * (1 - one) ** (slots - ones)
        gaps = rows[:, None] - rows
        beaten = np.tensordot(words, (gaps > 1e-12) + (abs(gaps) <= 1e-12) / 2, 1)
        return random_code_bits(
            (words[:, None] * rows).ravel(), beaten.ravel() * (1 - 1e-12), error
        )

    def sampled(point):
        source = ehjax.MarkovSource(jnp.array([[1 - point[1], point[1]]]))
        channel = gilbert_elliott(0.2, point[0])
        return (
            slots * ehjax.coding_rate(channel, slots, error, source, start=0, packets=2**13).value
        )

    point = np.array([0.2, 0.3])
    bits, gradient = jax.value_and_grad(sampled)(point)
    assert exact(*point) - 0.35 < bits <= exact(*point)
    steps = [(exact(*(point + h)) - exact(*(point - h))) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(gradient, steps, rtol=0.15)


def converse_bits(channel, first, error, slots):
    return energy_converse(check_channel(channel), first, np.float64(error), slots) / math.log(2)


@pytest.mark.long
def test_the_energy_converse_against_the_neyman_pearson_test():
    """From an empty battery, 127 slots can be used, and they harvest Binomial(127, q) units."""

    def power(ones, share):
        """The best test between one word's outputs and i.i.d. ones, as its (β, 1 − ε) corners."""
        up, down = np.meshgrid(np.arange(128 - ones), np.arange(ones + 1))
        p, q = (
            (binom.pmf(up, 127 - ones, a) * binom.pmf(down, ones, b)).ravel()
            for a, b in ((0.05, 0.05), (share, 1 - share))
        )
        order = np.argsort(q / np.maximum(p, 1e-300))
        return np.cumsum([0, *q[order]]), np.cumsum([0, *p[order]])

    shares = np.linspace(0, 0.06, 7)
    tests = [[power(k, min(0.04 + 0.9 * k / 127 + s, 0.5)) for s in shares] for k in range(64)]

    def error(bits, q):
        each = [max(1 - np.interp(2**-bits, *test) for test in own) for own in tests]
        return binom.pmf(np.arange(128), 127, q) @ np.pad(each, (0, 64), "edge")

    for q in 0.15, 0.2, 0.5, 0.8:
        exact = brentq(lambda bits, q: error(bits, q) - 1e-3, 1, 100, (q,))
        found = converse_bits(EnergyHarvestingChannel(q, 2, noise=BSC), (0,), 1e-3, 128)
        assert exact - 0.005 < found < exact + 0.17


WEATHER = HarvestProcess([[0.9, 0.1, 0], [0.2, 0.5, 0.3]], [[0.8, 0.2], [0.3, 0.7]])


VARIANTS = {
    "memory": EnergyHarvestingChannel(0.9, 2, noise=BSC, harvest=WEATHER, receiver_sees="harvest"),
    "harvest first": EnergyHarvestingChannel(0.2, 0, noise=BSC, harvest_first=True, burstiness=0.6),
    "costs": EnergyHarvestingChannel(
        0.3, 2, 3, ehjax.symmetric_noise(0.02, 3), costs=[0, 1, 2], discharge=0.1
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", VARIANTS)
def test_no_tiny_code_beats_the_energy_converse(name):
    """The best code of two words of strategies, and a greedy one of three, empty and charged."""
    channel, slots, slack = VARIANTS[name], 3, []
    kernel = np.asarray(channel.kernel)
    for first in 0, len(kernel) - 1:
        rows = np.unique(blocks(kernel, np.eye(len(kernel))[first], slots), axis=0)
        best = rows[np.argmax([np.maximum(row, rows).sum(1).max() for row in rows])]
        for words in 2, 3:
            best = np.maximum(best, rows[np.maximum(best, rows).sum(1).argmax()])
            found = converse_bits(channel, (first,), 1 - best.sum() / words, slots)
            slack.append(found - math.log2(words))
    assert 0 <= min(slack) < 0.6


@pytest.mark.long
def test_a_receiver_that_sees_the_battery_gets_no_converse_of_the_noise():
    channel = EnergyHarvestingChannel(
        0.5, noise=ehjax.symmetric_noise(0.5), receiver_sees="battery"
    )
    (bounds,) = state_converses(check_channel(channel), (0,), [64], jnp.asarray(0.01), 0)
    assert "meta_converse" not in bounds and min(bounds.values()) > 10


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
        (bounds,) = state_converses(channel, (first,), [slots], jnp.zeros(()), 0)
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
    q, crossover, slots, error = 0.7, 0.02, 32, 0.1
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
