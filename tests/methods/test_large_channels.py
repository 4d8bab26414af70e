"""Large batteries, modes and clocks: each method against another route, and the whole bracket."""

import itertools

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, HarvestProcess
from ehjax.channels import _energy_harvesting
from ehjax.finite_state._method import Candidate, Problem, Run
from ehjax.finite_state.lower.codeword._judge import Code, CodewordProof
from ehjax.finite_state.lower.codeword._search import fitted
from ehjax.methods._table import METHODS
from experiments.large_channels import daylight, weather
from tests.batteries import by_parts, clocked_channel, random_code
from tests.enumeration import best_block_rate, blocks, nats, stationary_distribution
from tests.properties.generators import generator

NOISE = ehjax.symmetric_noise(0.1)
LN2 = np.log(2)


def bits(name, channel, seconds=1.0):
    method, problem = METHODS[name], by_parts(channel)
    (found,) = method.proposals(problem) or [method.searched(problem, Run(seconds))]
    return float(method.judged(problem, found).nats) / LN2


def test_a_code_without_memory_earns_what_enumeration_gives():
    """Its floor is I(U; the outputs of three slots) for independent letters."""
    channel, law = EnergyHarvestingChannel(0.4, 2, noise=NOISE), np.array([0.5, 0.2, 0.3])
    maps = np.array([[0, 0, 0], [0, 1, 1], [0, 0, 1]])
    sending = np.eye(2)[maps.T][None, None, :, None]
    alone = np.ones((1, 1, 3, 1)), sending, np.ones((1, 1, 3, 2, 1)), np.eye(2)
    start = np.ones((1, 1, 3, 1, 1))
    proof = CodewordProof(Code(np.zeros((3, 1), int), law[None, None], *alone), start, start)
    proof = fitted(by_parts(channel).battery, proof, 3)[1]
    floor = METHODS["codeword"].certificate.judge(
        by_parts(channel), Candidate(0, tables=proof, sizes=3, name="")
    )

    kernel = np.asarray(channel.input_kernel)[np.arange(3)[:, None], maps.T]
    first = stationary_distribution(np.einsum("u,suyt->uyst", law, kernel))
    rows = np.einsum("uabw,a,b->uw", blocks(kernel, first, 3).reshape(3, 3, 3, -1), law, law)
    assert float(floor) == pytest.approx(nats(law @ rows) - law @ nats(rows), abs=1e-8)


@pytest.mark.long
def test_the_slope_of_a_random_code_and_its_transmitter():
    rng = generator("code", 0)
    channel = clocked_channel(rng)._checked()
    method, proof = METHODS["codeword"], random_code(rng, channel)

    def at(q):
        return fitted(channel._with(q=q)._battery(), proof, 2)

    found = Candidate(0, tables=at(0.6)[1], sizes=2, name="codeword")
    slope = jax.grad(lambda q: method.scheme.rate(channel._with(q=q), found))(0.6)
    np.testing.assert_allclose(slope, (at(0.6001)[0] - at(0.5999)[0]) / 0.0002, rtol=1e-5)

    # How often each level comes, as the judge's chain has it and as the simulator finds it.
    channel = channel._with(q=np.array(0.6))
    sender = method.scheme.transmitter(by_parts(channel), found, jax.random.key(1))
    levels = ehjax.simulate_battery(channel, sender, 200_000, key=jax.random.key(2)).levels
    expected = found.tables.mass.sum((0, 1, 3, 4)).reshape(3, -1).sum(1)
    np.testing.assert_allclose(np.bincount(levels) / len(levels), expected, atol=0.006)


@pytest.mark.long
def test_the_virtual_battery_on_a_unit_battery():
    """Without noise the harvests reveal the level. With it, every short block earns less."""
    clean = EnergyHarvestingChannel(0.4, noise=np.eye(2))
    assert 0 <= bits("virtual_battery", clean) - ehjax.genie_bound(clean).lower < 2e-3
    told = EnergyHarvestingChannel(0.5, noise=NOISE, receiver_sees="harvest")
    bound = bits("virtual_battery", told._with(receiver_sees=None))
    assert best_block_rate(np.asarray(told.input_kernel), told.feasible, 3) < bound
    assert 0.390437 < bound < 0.402


@pytest.mark.long
def test_the_throughput_bound_is_the_online_throughput():
    process = HarvestProcess([[0.9, 0.1, 0], [0.2, 0.5, 0.3]], [[0.9, 0.1], [0.2, 0.8]])
    link = ehjax.MemorylessChannel(NOISE, [0, 1], 1.0)
    online = ehjax.online_throughput(process, 3, rate=link, cells=512)
    bound = bits("throughput", EnergyHarvestingChannel(1.0, 3, noise=NOISE, harvest=process))
    assert online.lower <= bound <= online.upper + 5e-4


@pytest.mark.long
def test_the_throughput_bound_by_enumeration():
    """A unit comes every third slot, and the best of all ways to spread it is the even one."""
    process = HarvestProcess([[0, 1], [1, 0], [1, 0]], np.roll(np.eye(3), 1, 1))
    spreads = [one for one in itertools.product(range(31), repeat=3) if sum(one) == 30]
    best = np.max(ehjax.binary_entropy(np.array(spreads) / 30).mean(1))
    assert 0 <= bits("throughput", EnergyHarvestingChannel(1.0, harvest=process)) - best < 1e-3


@pytest.mark.long
def test_a_clock_by_enumeration_and_with_a_proof():
    """A unit that surely comes every third slot buys silence or one of three pulses."""
    process = HarvestProcess([[0, 1], [1, 0], [1, 0]], np.roll(np.eye(3), 1, 1))
    channel = EnergyHarvestingChannel(1.0, harvest=process)
    # With no chance in the kernel, the controller's search has many local maxima.
    assert 0.6 < bits("controller", channel, 0.2) <= 2 / 3 <= bits("clocked_dual", channel) < 0.668
    cloudy = EnergyHarvestingChannel(0.6, harvest=process)
    proof, result = ehjax.certify(cloudy, effort=0), ehjax.capacity(cloudy, effort=0)
    assert ehjax.verify(proof) and proof["upper_evidence"]["method"] == "clocked_dual"
    assert float(proof["upper"]) == pytest.approx(float(result.upper), abs=1e-6)
    assert result.upper - result.lower < 0.01


@pytest.mark.long
def test_weather_has_a_narrow_bracket_and_a_scheme():
    channel = weather(8)
    result = ehjax.capacity(channel)
    assert 1 - result.lower / result.upper <= 0.14
    np.testing.assert_allclose(result.lower, result.params["rates"]["codeword"], atol=1e-12)
    bounds = result.params["bounds"]
    assert bounds["virtual_battery"] < bounds["throughput"] < bounds["genie"]
    np.testing.assert_allclose(ehjax.scheme_rate(channel, result).value, result.lower, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("channel", "width"),
    [(daylight(16, 96), 0.12), (EnergyHarvestingChannel(0.3, 256, noise=NOISE), 0.02)],
    ids=["96 modes", "battery 256"],
)
def test_a_vast_channel_is_proved_without_its_kernel(channel, width, monkeypatch):
    monkeypatch.delattr(_energy_harvesting, "_kernel")
    verdict = ehjax.verify(ehjax.certify(channel, effort=0))
    assert verdict and 0 < 1 - verdict.lower / verdict.upper < width


@pytest.mark.long
def test_a_traced_call_keeps_the_clock_and_has_a_slope():
    process = daylight(16, 16).harvest

    def at(q):
        return EnergyHarvestingChannel(q, 16, noise=NOISE, harvest=process)

    def bracket(q):
        result = ehjax.capacity(at(q), effort=0)
        return result.value, result

    (_, result), slope = jax.jit(jax.value_and_grad(bracket, has_aux=True))(0.8)
    assert len(result.params["codeword"]["policy"]) == 16 and result.converged
    assert 0 < 1 - result.lower / result.upper < 0.15
    below, above = (ehjax.scheme_rate(at(q), result).value for q in (0.799, 0.801))
    np.testing.assert_allclose(slope, (above - below) / 0.002, rtol=1e-3)


def test_parts_past_the_limit_are_refused_at_once():
    process = HarvestProcess(np.full((1024, 32), 1 / 32), np.roll(np.eye(1024), 1, 1))
    with pytest.raises(ValueError, match=r"table of harvests .* fewer modes"):
        ehjax.capacity(EnergyHarvestingChannel(1.0, 64, harvest=process))


def test_a_small_battery_under_a_clock_too_long_for_any_kernel_gets_its_bracket():
    """Every phase harvests alike, so it is the unit battery."""
    clock = HarvestProcess(np.full((1440, 2), 0.5), np.roll(np.eye(1440), 1, 1))
    result = ehjax.capacity(EnergyHarvestingChannel(1.0, harvest=clock), effort=0)
    exact = ehjax.capacity(EnergyHarvestingChannel(0.5))
    assert 0.4 < result.lower <= exact.upper
    assert exact.lower <= result.upper < 0.9
    assert result.params["strategies"].tolist() == [[0, 0], [0, 1]]


@pytest.mark.long
def test_a_larger_battery_of_many_amplitudes_carries_more():
    def rate(battery, name):
        costs = np.repeat(np.arange(battery + 1), 2)[1:]
        noise = ehjax.GaussianNoise(np.sqrt(costs) * (-1) ** np.arange(len(costs)), 1.0)
        channel = EnergyHarvestingChannel(1.0, battery, len(costs), noise, costs=costs.tolist())
        problem = Problem(channel._checked(), False)
        return METHODS[name].judged(problem, METHODS[name].searched(problem, Run(3.5))).nats

    assert rate(2, "blind_controller") < rate(4, "codeword") < LN2 / 2


def test_searches_refuse_what_is_too_large_for_their_time():
    def rule(level, x):
        return None if x > level else [(0.5, x, min(level - x + 1, 400)), (0.5, x, level - x)]

    slow = ehjax.channel_from_rule(rule, [0, 1], 0, transmitter_sees_state=True)
    assert METHODS["controller"].searched(Problem(slow, False), Run(0.25)) is None
    process = HarvestProcess(np.full((512, 32), 1 / 32), np.full((512, 512), 1 / 512))
    vast = EnergyHarvestingChannel(1.0, 256, harvest=process)
    assert METHODS["codeword"].searched(by_parts(vast), Run(0.25)) is None
