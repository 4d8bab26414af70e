import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.extend.random import threefry_2x32

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import FiniteStateChannel, MarkovSource
from ehjax.simulation._information_rate import simulate
from ehjax.simulation._sampling import draw, threefry
from experiments.coverage import cases, gilbert_elliott, measure, memoryless
from tests.enumeration import enumerated_rate, random_model

KEY = jax.random.key(0)
CASES = cases()
SLOW_TO_SOLVE = {"unit battery, q = 0.001", "burstiness 0.99, q = 0.1"}
QUICK = {"unit battery, q = 0.2", "Gilbert–Elliott"}
UNIFORM = MarkovSource([[0.5, 0.5]])


def holds(result, exact):
    return bool(np.all(result.converged & (result.lower <= exact) & (exact <= result.upper)))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.long)
        for name in CASES
        if name not in SLOW_TO_SOLVE
    ],
)
def test_agrees_with_exact_values(name):
    channel, source, exact = CASES[name]
    result = ehjax.information_rate(channel, source, key=KEY)
    assert holds(result, exact(channel, source))
    assert result.stderr <= 5e-4


@pytest.mark.long
@pytest.mark.parametrize("name", ["unit battery, q = 0.02", "burstiness 0.9, q = 0.5"])
def test_stated_errors_are_honest_when_mixing_is_slow(name):
    coverage = measure(CASES[name], 60, samples=2**18)
    assert abs(coverage.mean_score) < 0.4 and 0.75 < coverage.rms_score < 1.25
    assert coverage.within_95 >= 0.87 and coverage.within_interval >= 0.98
    assert coverage.converged == 1


def test_agrees_with_enumeration_on_random_channels():
    for seed in range(5):
        probs, kernel = random_model(seed, states=2, order=0)
        result = ehjax.information_rate(FiniteStateChannel(kernel), MarkovSource(probs), key=KEY)
        assert holds(result, enumerated_rate(probs, kernel))


def test_the_key_fixes_the_result_and_a_new_q_needs_no_compilation():
    def estimate(q, seed):
        return ehjax.information_rate(Channel(q), UNIFORM, key=jax.random.key(seed)).value

    first = estimate(0.3, 1)
    compilations = simulate._cache_size()
    assert first == estimate(0.3, 1) != estimate(0.3, 2)
    assert estimate(0.4, 1) > first
    assert simulate._cache_size() == compilations


def test_end_points_and_periodic_sources():
    assert holds(ehjax.information_rate(Channel(0), UNIFORM, key=KEY), 0)
    assert holds(ehjax.information_rate(Channel(1), UNIFORM, key=KEY), 1)
    assert holds(ehjax.information_rate(Channel(0.5), MarkovSource([[0, 1], [1, 0]]), key=KEY), 0)


def test_a_rate_that_depends_on_the_start_is_refused():
    with pytest.raises(ValueError, match="the source is reducible"):
        ehjax.information_rate(Channel(0.5), MarkovSource(np.eye(2)), key=KEY)
    with pytest.raises(ValueError, match="state under this source is reducible"):
        ehjax.information_rate(gilbert_elliott(0, 0, 0.5), UNIFORM, key=KEY)


def test_the_burn_in_waits_for_a_slow_filter():
    # Nothing but thousands of outputs tells these two long-lived states apart.
    result = ehjax.information_rate(gilbert_elliott(1e-4, 0.1, 0.11), UNIFORM, key=KEY)
    known_state = 1 - ehjax.binary_entropy(np.array([0.1, 0.11])).mean()
    unknown_state = 1 - ehjax.binary_entropy(0.105)
    assert result.params["burn_in"] > 1000
    assert result.lower <= known_state and unknown_state <= result.upper


@pytest.mark.long
def test_float32_sums_do_not_stall_and_bad_traced_values_are_flagged():
    def estimate(crossover):
        channel = FiniteStateChannel(ehjax.symmetric_noise(crossover)[None, :, :, None])
        return ehjax.information_rate(channel, UNIFORM, key=KEY, samples=10**7)

    with jax.enable_x64(False):
        results = jax.device_get(jax.jit(jax.vmap(estimate))(jnp.array([0.11, 0, 1.5])))
    assert results.value.dtype == np.float32
    assert results.converged.tolist() == [True, True, False] and np.isnan(results.value[2])
    for index, exact in enumerate([1 - float(ehjax.binary_entropy(0.11)), 1]):
        assert float(results.lower[index]) <= exact <= float(results.upper[index])
    assert (results.stderr[:2] < 1e-5).all()


def test_memory_does_not_grow_with_the_samples():
    def largest_array(samples):
        def arrays(jaxpr):
            for equation in jaxpr.eqns:
                yield from (variable.aval.size for variable in equation.outvars)
                for inner in jaxprs_in_params(equation.params):
                    yield from arrays(inner)

        def value(q):
            return ehjax.information_rate(Channel(q), UNIFORM, key=KEY, samples=samples).value

        return max(arrays(jax.make_jaxpr(jax.grad(value))(0.5).jaxpr))

    assert largest_array(10**11) < 10**6


@pytest.mark.long
def test_float32_matrix_products_ask_for_full_precision():
    def products(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "dot_general":
                yield equation.params["precision"]
            for inner in jaxprs_in_params(equation.params):
                yield from products(inner)

    def bits(q):
        channel = Channel(q, discharge=q / 2)
        outputs = ehjax.simulate_channel(channel, UNIFORM, 64, key=KEY).outputs
        rate = ehjax.information_rate(channel, UNIFORM, key=KEY).value
        return rate + ehjax.log_likelihood(channel, UNIFORM, outputs)

    with jax.enable_x64(False):
        precisions = set(products(jax.make_jaxpr(jax.grad(bits))(0.5).jaxpr))
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


def test_the_interval_holds_only_possible_rates():
    result = ehjax.information_rate(Channel(1), UNIFORM, key=KEY)
    assert result.lower < result.upper == 1
    result = ehjax.information_rate(Channel(0), UNIFORM, key=KEY)
    assert 0 == result.lower < result.upper


def test_random_bits_are_those_of_jax():
    seed, counts = jnp.array([7, 2**31], jnp.uint32), jnp.arange(10, dtype=jnp.uint32)
    ours = jnp.concatenate(jax.jit(threefry)(seed, counts[:5], counts[5:]))
    np.testing.assert_array_equal(ours, threefry_2x32(seed, counts))


@pytest.mark.parametrize("size", [5, 20])
def test_draws_follow_their_weights(size):
    weights = np.arange(size) % 2 * np.arange(size)
    uniforms = np.arange(weights.sum() * 4) / (weights.sum() * 4) + 1e-12
    drawn = jax.jit(draw)(weights[:, None] * 0.1, uniforms)
    np.testing.assert_array_equal(np.bincount(drawn, minlength=size), 4 * weights)


def unused_nan_row():
    kernel = np.array(Channel(0.5).kernel)
    kernel[1, 1] = np.nan
    return FiniteStateChannel(kernel), MarkovSource([[1, 0]])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (unused_nan_row, {}, r"row \[1, 1\] of kernel holds nan"),
        (lambda: (Channel(0.5, noise=[[0.9, 0.3], [0.1, 0.7]]), UNIFORM), {}, "columns .* sum"),
        (lambda: (Channel(0.5), MarkovSource([[0.5, 0.49]])), {}, "row 0 of probs sums to 0.99"),
        (lambda: (Channel(0.5, 2), UNIFORM), {}, "2 inputs, but the channel takes 4"),
        (lambda: (Channel(0.5), [[0.5, 0.5]]), {}, r"write MarkovSource\(probs\)"),
        (lambda: (0.5, UNIFORM), {}, r"write EnergyHarvestingChannel\(q\)"),
        (lambda: (Channel(0.5, 40), UNIFORM), {}, "threshold_strategies"),
        (lambda: (Channel(0.5, 10**6), UNIFORM), {}, "limit"),
        (lambda: (Channel(0.5), UNIFORM), {"key": 0}, "JAX key"),
        (lambda: (Channel(0.5), UNIFORM), {"samples": 0}, "samples must be"),
        (lambda: (Channel(0.5), UNIFORM), {"samples": 1e13}, "limit"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        ehjax.information_rate(*model(), **{"key": KEY, **options})


def test_float32_thirds_are_accepted():
    thirds = np.full((1, 3), 1 / 3, np.float32)
    bits = ehjax.log_likelihood(memoryless(np.eye(3)), MarkovSource(thirds), [0, 2])
    assert float(bits) == pytest.approx(-2 * np.log2(3), abs=1e-14)
