"""Capacities and Markov rates without feedback."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, FiniteStateChannel, MemorylessChannel
from ehjax.channels._batching import check_channel
from ehjax.finite_state._method import Problem, Run
from ehjax.methods._table import METHODS
from experiments.brackets import every_second_slot
from experiments.kernels import dicode_erasure, ising, swapping
from tests.enumeration import best_block_rate

UNIT_BATTERY = 0.6112849  # without noise, at q = 0.5


def noisy(q, crossover=0.1, **variant):
    return EnergyHarvestingChannel(q, noise=ehjax.symmetric_noise(crossover), **variant)


def no_two_ones(noise):
    return ehjax.constrained(MemorylessChannel(noise), ehjax.run_length_graph(1))


PUBLISHED = {
    "trapdoor": (swapping(True), 0.5749319, 0.5749683, 2e-3),
    "dicode": (dicode_erasure(0.5), 0.6749643, 0.6749674, 5e-4),
    "erasure": (no_two_ones(ehjax.erasure_noise(0.5)), 0.39319847, 0.39319849, 1e-4),
    "crossover": (no_two_ones(ehjax.symmetric_noise(0.05)), 0.51968426, 0.51968428, 1e-4),
}


@pytest.mark.long
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_capacities(name):
    channel, least, most, width = PUBLISHED[name]
    result = ehjax.capacity(channel, tol=width)
    assert result.converged and result.stderr == 0
    assert result.lower <= most and least <= result.upper <= result.lower + width


@pytest.mark.long
def test_a_run_length_limit_closes():
    graph = ehjax.run_length_graph(2, 7)
    result = ehjax.capacity(ehjax.constrained(MemorylessChannel(np.eye(2)), graph), tol=1e-9)
    growth = np.abs(np.linalg.eigvals((graph[..., None] == np.arange(8)).sum(1))).max()
    assert result.converged
    assert result.lower <= np.log2(growth) <= result.upper


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_random_kernels_against_simulation(seed):
    kernel = np.random.default_rng(seed).dirichlet(np.full(4, 0.3), (2, 2)).reshape(2, 2, 2, 2)
    channel = FiniteStateChannel(kernel)
    result = ehjax.capacity(channel, effort=0)
    rate = ehjax.information_rate(channel, result.params["source"], key=jax.random.key(seed))
    assert result.lower <= rate.upper and rate.lower <= result.upper <= result.lower + 5e-3


@pytest.mark.long
def test_the_trap():
    """On the kernel of strategies the window bound falls below the battery's true capacity."""
    channel = noisy(0.5, 1e-6)
    assert ehjax.capacity(FiniteStateChannel(channel.kernel), effort=0).upper < 0.61
    result = ehjax.capacity(channel, tol=1e-4)
    assert 0.611 < result.lower < UNIT_BATTERY
    assert "window" not in result.params["bounds"]
    assert min(result.params["bounds"].values()) > UNIT_BATTERY - 3e-5


@pytest.mark.long
def test_feedback_provably_helps_the_noisy_unit_battery():
    def value(crossover):
        result = ehjax.capacity(noisy(0.5, crossover), tol=0.012)
        return result.value, result

    slope, plain = jax.grad(value, has_aux=True)(0.1)
    helped = ehjax.capacity(noisy(0.5), feedback=True, effort=0)
    assert plain.converged and plain.stderr == 0 and "controller" not in plain.params
    assert plain.upper + 0.01 < helped.lower <= helped.upper <= helped.lower + 2e-3
    source = plain.params[max(plain.params["rates"], key=plain.params["rates"].get)]
    above, below = (ehjax.source_rate(noisy(0.5, e), source).value for e in (0.101, 0.099))
    assert float(slope) == pytest.approx(float(above - below) / 0.002, abs=2e-3)
    assert float(ehjax.verify(ehjax.certify(noisy(0.5), tol=0.012)).upper) == pytest.approx(
        float(plain.upper), abs=1e-6
    )


def test_markov_rate_climbs_the_floor_by_default():
    result = ehjax.markov_rate(noisy(0.5), 3)
    assert result.converged and result.stderr == 0
    assert 0.3131 < result.lower <= result.upper < result.lower + 1e-4
    again = ehjax.source_rate(noisy(0.5), result.params["source"])
    assert float(again) == pytest.approx(float(result), abs=1e-12)


@pytest.mark.long
def test_source_rate_has_the_slopes_of_its_value():
    def rate(point):
        source = ehjax.MarkovSource.from_logits(point[2:].reshape(2, 2))
        return ehjax.source_rate(noisy(point[0], point[1]), source, horizon=8, tol=1).value

    point = np.array([0.4, 0.15, 0.3, -0.2, 0.1, 0.6])
    steps = 1e-5 * np.eye(6)
    rates = jax.jit(jax.vmap(rate))
    expected = (rates(point + steps) - rates(point - steps)) / 2e-5
    assert np.asarray(jax.grad(rate)(point)) == pytest.approx(np.asarray(expected), abs=1e-6)


@pytest.mark.long
def test_a_loose_floor_gives_way_to_simulation_unless_it_is_asked_for():
    floor, best = (ehjax.markov_rate(noisy(0.02), method=method) for method in ("floor", "auto"))
    assert not floor.converged and floor.stderr == 0 < best.stderr
    assert floor.lower <= best.upper and best.lower <= floor.upper


def test_a_reducible_kernel_keeps_its_floor():
    kernel = np.einsum("suy,st->suyt", [np.eye(2), np.full((2, 2), 0.5)], np.eye(2))
    source = ehjax.MarkovSource([[0.5, 0.5], [0.5, 0.5]])
    result = ehjax.source_rate(FiniteStateChannel(kernel), source, horizon=1, tol=1)
    assert (result.lower, result.upper) == pytest.approx((0, 1), abs=1e-4)


def test_a_horizon_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="horizon of 40"):
        ehjax.source_rate(noisy(0.5), ehjax.MarkovSource([[0.5, 0.5]]), horizon=40)


def upper_end(name, channel, seconds, feedback=False):
    """In bits, from one search and its judge."""
    channel, method = check_channel(channel), METHODS[name]
    problem = Problem(channel, feedback, period=channel._period)
    found = method.searched(problem, Run(seconds, effort=int(seconds > 1)))
    return float(method.judged(problem, found).nats) / np.log(2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("channel", "achieved", "width"),
    [
        (noisy(0.5, battery=2), 0.4159, 0.013),
        (noisy(0.5, 0.05, battery=2), 0.5526, 0.020),
        (every_second_slot(), 0.433901, 1e-3),
    ],
)
def test_the_delay_bound_is_tight(channel, achieved, width):
    assert achieved < upper_end("delay", channel, 3.5) < achieved + width


@pytest.mark.long
def test_the_delay_bound_lies_above_the_schemes_of_random_batteries():
    rng = np.random.default_rng(0)
    for q in [*rng.uniform(0.1, 0.9, 3), 0.0, 1.0]:
        channel = EnergyHarvestingChannel(q, 2, noise=rng.dirichlet([0.5, 0.5], 2))
        blocks = best_block_rate(np.asarray(channel.input_kernel), channel.feasible) if q else 0
        assert blocks - 1e-9 <= upper_end("delay", channel, 3.5) <= 1


@pytest.mark.long
def test_the_dual_search_uses_every_letter_of_a_large_alphabet():
    assert 1.939290 < upper_end("dual", ising(8), 3.5, feedback=True) < 1.939290 + 1e-3


@pytest.mark.long
def test_rounding_in_a_split_leaves_no_spike_in_the_dual_bound():
    assert upper_end("dual", noisy(0.1, 0.05, battery=3), 0.25) < 0.245
