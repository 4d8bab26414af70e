"""Transmitters that see the state, and receivers that see the harvests or the battery."""

import itertools

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel
from ehjax.finite_state._method import Candidate, Problem
from ehjax.methods._table import METHODS
from experiments.variants import half_duplex
from tests.by_hand import battery
from tests.enumeration import best_block_rate, blocks

NOISE = ehjax.symmetric_noise(0.1)
# At q = 0.5: a rate from Blahut–Arimoto over the times at which to try a pulse, and a proved bound.
HALF_DUPLEX = 0.49639, 0.49644


@pytest.mark.long
def test_half_duplex_gets_what_its_transmitter_achieves_with_a_proof():
    result = ehjax.capacity(half_duplex(0.5), effort=0)
    assert 0.4945 < result.lower <= HALF_DUPLEX[1] and HALF_DUPLEX[0] <= result.upper < 0.497
    assert "window" not in result.params["bounds"]
    verdict = ehjax.verify(ehjax.certify(half_duplex(0.5), effort=0))
    assert verdict and verdict.channel.startswith("CausalStateChannel(")
    assert float(verdict.lower) == pytest.approx(float(result.lower), abs=1e-6)
    assert float(verdict.upper) == pytest.approx(float(result.upper), abs=1e-6)


@pytest.mark.long
def test_a_traced_rule_gives_a_true_bracket_and_its_slope():
    def bracket(q):
        result = ehjax.capacity(half_duplex(q), effort=0)
        return result.value, result

    (_, result), slope = jax.jit(jax.value_and_grad(bracket, has_aux=True))(0.5)
    assert 0.49 < result.lower <= HALF_DUPLEX[1] and HALF_DUPLEX[0] <= result.upper < 0.5
    below, above = (ehjax.scheme_rate(half_duplex(q), result).value for q in (0.499, 0.501))
    np.testing.assert_allclose(slope, (above - below) / 0.002, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("channel", "lower", "upper"),
    [(battery(0.5, 1, 0.1), 0.3144, 0.3178), (battery(0.5, 2), 0.7897, 0.7915)],
    ids=["noisy", "battery 2"],
)
def test_a_battery_written_by_hand_gets_the_manuals_bracket(channel, lower, upper):
    result = ehjax.capacity(channel)
    assert result.lower <= upper and lower <= result.upper
    assert result.upper - result.lower <= 1.5 * (upper - lower)


@pytest.mark.long
def test_the_rates_of_a_source_agree_with_the_built_in_channel():
    ours, theirs = battery(0.4, 1, 0.1), EnergyHarvestingChannel(0.4, noise=NOISE)
    source, key = ehjax.MarkovSource([[0.5, 0.5], [0.7, 0.3]]), jax.random.key(0)
    exact = ehjax.source_rate(theirs, source)
    np.testing.assert_allclose(ehjax.source_rate(ours, source).value, exact.value, atol=1e-9)
    simulated = ehjax.information_rate(ours, source, key=key, samples=2**16)
    assert simulated.lower <= exact.upper and exact.lower <= simulated.upper
    for rate in (ehjax.genie_bound, ehjax.naive_rate):
        np.testing.assert_allclose(rate(ours).value, rate(theirs).value, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("seen", ["harvest", "battery"])
def test_without_noise_an_informed_receiver_reaches_the_genie_bound(seen):
    def bits(q):
        return ehjax.capacity(EnergyHarvestingChannel(q, 2, receiver_sees=seen)).value

    value, slope = jax.value_and_grad(bits)(0.35)
    genie = jax.value_and_grad(lambda q: ehjax.genie_bound(EnergyHarvestingChannel(q, 2)).value)
    np.testing.assert_allclose((value, slope), genie(0.35), atol=1e-6)
    verdict = ehjax.verify(ehjax.certify(EnergyHarvestingChannel(0.35, 2, receiver_sees=seen)))
    assert f"receiver_sees='{seen}'" in verdict.channel
    assert float(verdict.upper - verdict.lower) < 1e-8


@pytest.mark.parametrize("seen", ["harvest", "battery"])
def test_the_outputs_of_short_blocks_by_enumeration(seen):
    """Always sending when charged, with a battery of 2 that starts full."""
    q, slots, count = 0.3, 3, {"harvest": 2, "battery": 3}[seen]
    expected = np.zeros([2 * count] * slots)
    for events in itertools.product(itertools.product((0, 1), repeat=2), repeat=slots):
        level, chance, outputs = 2, 1.0, []
        for flipped, harvest in events:
            pulse = min(level, 1)
            level = min(level - pulse + harvest, 2)
            chance *= (0.1 if flipped else 0.9) * (q if harvest else 1 - q)
            outputs.append((pulse ^ flipped) * count + (harvest if seen == "harvest" else level))
        expected[tuple(outputs)] += chance
    kernel = EnergyHarvestingChannel(q, 2, noise=NOISE, receiver_sees=seen).kernel[:, -1:]
    np.testing.assert_allclose(blocks(kernel, [0, 0, 1], slots)[0], expected.ravel(), atol=1e-15)


@pytest.mark.parametrize("seen", ["harvest", "battery"])
def test_the_simulator_shows_the_receiver_the_same(seen):
    channel = EnergyHarvestingChannel(0.4, 2, receiver_sees=seen)
    eager = ehjax.Transmitter(lambda memory, level: (memory, level > 1))
    trace = ehjax.simulate_battery(channel, eager, 200, key=jax.random.key(1))
    levels, inputs, outputs = trace.levels, trace.inputs[:-1], trace.outputs[:-1]
    assert (channel.input_kernel[levels[:-1], inputs, outputs, levels[1:]] > 0).all()


@pytest.mark.long
def test_harvests_at_the_receiver_with_noise():
    channel = EnergyHarvestingChannel(0.5, noise=NOISE, receiver_sees="harvest")
    verdict = ehjax.verify(ehjax.certify(channel))
    lower, upper = float(verdict.lower), float(verdict.upper)
    assert verdict and upper >= 0.390437 and upper - lower <= 0.005
    assert 0.3 < best_block_rate(np.asarray(channel.input_kernel), channel.feasible, 3) <= upper


def test_the_storage_extremes_refuse_what_they_do_not_cover():
    with pytest.raises(ValueError, match="receiver that sees the battery"):
        ehjax.infinite_storage_capacity(EnergyHarvestingChannel(0.5, receiver_sees="battery"))
    with pytest.raises(ValueError, match="receiver that sees the harvest"):
        ehjax.zero_storage_capacity(EnergyHarvestingChannel(0.5, receiver_sees="harvest"))
    with pytest.raises(ValueError, match="receiver_sees must be"):
        EnergyHarvestingChannel(0.5, receiver_sees="state")


@pytest.mark.long
def test_sweeps_take_the_setting_and_a_rule():
    table = ehjax.sweep(0.5, "naive", receiver_sees=[None, "harvest"])
    hidden, seen = table.rows()
    assert (hidden["receiver_sees"], seen["receiver_sees"]) == ("nothing", "harvest")
    # One slot's harvest comes too late to help.
    assert hidden["value"] == pytest.approx(seen["value"], abs=1e-8)
    (row,) = ehjax.sweep(1.0, "genie", channel=half_duplex).rows()
    assert row["value"] == pytest.approx(np.log2((1 + 5**0.5) / 2))


@pytest.mark.parametrize(("name", "feedback"), [("window", False), ("delay", True)])
def test_a_judge_refuses_a_channel_that_its_bound_does_not_hold_for(name, feedback):
    problem = Problem(battery(0.5, 1, 0.1), feedback)
    assert METHODS[name].judged(problem, Candidate(0, name=name)).nats == np.inf
