"""A hidden Markov source against enumeration, a Markov source and simulation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, GaussianNoise, HiddenMarkovSource, MarkovSource
from tests.accelerator import accelerator_variants

KEY = jax.random.key(0)
LOGITS = np.random.default_rng(3).normal(size=(3, 2, 3))
SOURCE = HiddenMarkovSource.from_logits(LOGITS)
MARKOV = np.array([[0.3, 0.7], [0.8, 0.2]])
AS_HIDDEN = HiddenMarkovSource(MARKOV[..., None] * np.eye(2))  # the memory is the last input


def noisy(q=0.4, battery=1, crossover=0.1):
    return EnergyHarvestingChannel(q, battery, noise=ehjax.symmetric_noise(crossover))


def joint_matrices(channel, source):
    """p(y, z′, s′ | z, s), and the stationary distribution."""
    steps = np.einsum("zug,suyt->yzsgt", source.probs, channel.kernel)
    steps = steps.reshape(len(steps), -1, steps[0, 0, 0].size)
    return steps, np.linalg.matrix_power(steps.sum(0), 2000)[0]


@pytest.mark.parametrize(
    ("probs", "message"),
    [
        (np.full((2, 2), 0.5), "memories, inputs, memories"),
        (np.full((2, 2, 3), 1 / 6), "memories, inputs, memories"),
        (np.full((2, 2, 2), 0.5), "sum"),
        (np.broadcast_to(0.0, (2**10, 8, 2**10)), "limit"),
    ],
)
def test_a_bad_table_is_refused(probs, message):
    with pytest.raises(ValueError, match=message):
        HiddenMarkovSource(probs)


def test_a_source_must_fit_its_channel_and_its_search():
    with pytest.raises(ValueError, match="2 inputs, but the channel takes 4"):
        ehjax.source_rate(noisy(battery=2), SOURCE)
    with pytest.raises(ValueError, match="not both"):
        ehjax.markov_rate(noisy(), 2, memories=3)
    with pytest.raises(ValueError, match="memories"):
        ehjax.markov_rate(noisy(), memories=0)


@pytest.mark.parametrize("memories", [3, pytest.param(20, marks=pytest.mark.long)])
def test_the_likelihood_is_a_product_of_matrices(memories):
    """Past 32 joint states the recursion takes its sparse route."""
    logits = np.random.default_rng(1).normal(size=(memories, 2, memories))
    source = HiddenMarkovSource.from_logits(logits)
    steps, start = joint_matrices(noisy(), source)
    words = list(itertools.product(range(2), repeat=4))
    expected = [np.linalg.multi_dot([start, *steps[list(word)]]).sum() for word in words]
    np.testing.assert_allclose(2 ** ehjax.log_likelihood(noisy(), source, words), expected)


@pytest.mark.long
def test_a_markov_source_written_as_a_hidden_one_has_the_same_rate():
    for channel in (noisy(), EnergyHarvestingChannel(0.4)):
        hidden = ehjax.source_rate(channel, AS_HIDDEN, tol=1e-4)
        plain = ehjax.source_rate(channel, MarkovSource(MARKOV), tol=1e-4)
        assert hidden.converged and hidden.lower <= plain.upper and plain.lower <= hidden.upper


@pytest.mark.long
def test_simulation_finds_the_same_rate_and_gradient():
    def rate(route, logits, q):
        return route(noisy(q), HiddenMarkovSource.from_logits(logits)).value

    def simulated(channel, source):
        return ehjax.information_rate(channel, source, key=KEY, samples=2**18)

    point = 2 * np.random.default_rng(2).normal(size=(17, 2, 17)), 0.4
    source = HiddenMarkovSource.from_logits(point[0])
    proved, estimate = ehjax.source_rate(noisy(), source), simulated(noisy(), source)
    assert estimate.lower <= proved.upper and proved.lower <= estimate.upper
    exact, noisy_one = (jax.grad(rate, (1, 2))(r, *point) for r in (ehjax.source_rate, simulated))
    assert np.linalg.norm(exact[0] - noisy_one[0]) < 0.1 * np.linalg.norm(exact[0])
    assert noisy_one[1] == pytest.approx(float(exact[1]), abs=0.02)


@pytest.mark.long
def test_sampled_inputs_have_the_pair_frequencies_of_the_source():
    inputs = np.asarray(ehjax.simulate_channel(noisy(), SOURCE, 200_000, key=KEY).inputs)
    start = np.linalg.matrix_power(SOURCE.probs.sum(1), 500)[0]
    pairs = np.einsum("z,zug,gvh->uv", start, SOURCE.probs, SOURCE.probs)
    counted = np.bincount(2 * inputs[:-1] + inputs[1:]) / (len(inputs) - 1)
    np.testing.assert_allclose(counted, pairs.ravel(), atol=0.005)


@pytest.mark.long
def test_the_bracket_and_its_gradient_are_the_same_under_jit_and_vmap():
    """The smaller q needs longer windows than the first stage has."""

    def rated(q, logits=LOGITS):
        return ehjax.source_rate(noisy(q), HiddenMarkovSource.from_logits(logits), tol=1e-3)

    grid, direction = np.array([0.15, 0.9]), np.random.default_rng(0).normal(size=LOGITS.shape)
    plain = [rated(q) for q in grid]
    first = ehjax.source_rate(noisy(grid[0]), SOURCE, tol=1.0)
    assert plain[0].converged and first.upper - first.lower > 1e-3

    def along(step, q):
        result = rated(q + step, LOGITS + step * direction)
        return result.value, result

    traced = jax.jit(jax.vmap(jax.grad(along, has_aux=True), (None, 0)))
    gradients, results = traced(0.0, grid)
    for end in ("lower", "upper"):
        np.testing.assert_allclose(getattr(results, end), [getattr(r, end) for r in plain], 1e-10)
    differences = [(along(1e-5, q)[0] - along(-1e-5, q)[0]) / 2e-5 for q in grid]
    np.testing.assert_allclose(gradients, differences, atol=1e-6)
    with accelerator_variants():
        jax.export.export(jax.jit(jax.grad(lambda q: rated(q).value)), platforms=["cuda"])(0.5)


@pytest.mark.long
def test_awgn_with_many_strategies_has_one_bracket_plainly_and_under_jit():
    def rated(sigma):
        noise = GaussianNoise([0, 1, -(2**0.5)], sigma)
        channel = EnergyHarvestingChannel(0.5, 2, 3, costs=[0, 1, 2], noise=noise)
        return ehjax.source_rate(channel, MarkovSource([[0.654, 0, 0.088, 0, 0.258, 0]]))

    plain = rated(0.5)
    with pytest.warns(UserWarning, match="only 3 slots long"):
        traced = jax.jit(rated)(0.5)
    assert 0.436 < plain.lower < 0.4466 < plain.upper < 0.467 and not plain.converged
    np.testing.assert_allclose([traced.lower, traced.upper], [plain.lower, plain.upper], 1e-9)


def test_training_on_windows_of_two_slots_draws_a_warning():
    def rate(q):
        return ehjax.source_rate(noisy(q), SOURCE, horizon=1).value

    with pytest.warns(UserWarning, match="gradient of its lower end"):
        jax.eval_shape(rate, 0.4)


@pytest.mark.long
def test_four_memories_are_trained_over_a_grid_and_run_as_a_scheme():
    grid = noisy(jnp.array([0.5, 0.8]), 2, 0.05)
    found = ehjax.markov_rate(grid, memories=4)
    assert found.converged.all() and found.lower[0] > 0.552 and found.lower[1] > 0.680
    channel, one = noisy(0.5, 2, 0.05), found[0]
    assert ehjax.scheme_rate(channel, one).lower == pytest.approx(float(one.lower), abs=3e-4)
    sender = ehjax.transmitter(channel, one, key=KEY)
    outputs = ehjax.simulate_battery(channel, sender, 200_000, key=jax.random.key(1)).outputs
    steps, start = joint_matrices(channel, one.params["source"])
    assert np.mean(outputs) == pytest.approx((start @ steps[1]).sum(), abs=0.004)


@pytest.mark.long
def test_a_simulated_search_trains_a_hidden_source_too():
    found = ehjax.markov_rate(noisy(0.5), memories=2, method="simulate", samples=2**17, steps=80)
    assert isinstance(found.params["source"], HiddenMarkovSource)
    assert ehjax.markov_rate(noisy(0.5)).upper < found.lower < 0.3178


@pytest.mark.long
def test_packets_take_a_hidden_source():
    hidden, plain = (
        ehjax.dispersion(noisy(), one, key=KEY) for one in (AS_HIDDEN, MarkovSource(MARKOV))
    )
    assert abs(hidden.value - plain.value) < 4 * np.hypot(hidden.stderr, plain.stderr)
