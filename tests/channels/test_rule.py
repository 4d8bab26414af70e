"""Channels from a rule, and the channel whose transmitter sees the state."""

import dataclasses
import itertools
import json
import pickle

import jax
import numpy as np
import pytest

import ehjax
from ehjax import CausalStateChannel, EnergyHarvestingChannel, channel_from_rule
from ehjax.channels._description import describe, from_description
from experiments.kernels import swapping
from experiments.variants import fading, half_duplex
from tests.by_hand import battery


def test_a_rule_gives_the_built_in_kernel():
    ours, theirs = (
        battery(0.3, 2, 0.1),
        EnergyHarvestingChannel(0.3, 2, 2, ehjax.symmetric_noise(0.1)),
    )
    np.testing.assert_allclose(ours.input_kernel, theirs.input_kernel, atol=1e-15)
    np.testing.assert_allclose(ours._driven_kernel, theirs.kernel, atol=1e-15)
    assert (ours.feasible == theirs.feasible).all() and (ours.strategies == theirs.strategies).all()


def test_a_rule_for_a_transmitter_that_sees_nothing():
    def trapdoor(kept, sent):
        return [(0.5, kept, sent), (0.5, sent, kept)]

    channel = channel_from_rule(trapdoor, "ab", "b", transmitter_sees_state=False)
    assert type(channel) is ehjax.FiniteStateChannel and channel.start == 1
    assert channel.states == channel.inputs == channel.outputs == ("a", "b")
    np.testing.assert_array_equal(channel.kernel, swapping(True).kernel)


def test_probabilities_may_be_traced_or_batched():
    grid = np.array([0.0, 0.3, 1.0])
    one_by_one = np.stack([fading(q).kernel for q in grid])
    np.testing.assert_allclose(jax.jit(jax.vmap(fading))(grid).kernel, one_by_one, atol=1e-15)
    np.testing.assert_allclose(fading(grid).kernel, one_by_one, atol=1e-15)
    assert np.isnan(jax.jit(half_duplex)(1.5).kernel).all()


def test_a_slope_where_a_state_is_about_to_open_draws_a_warning():
    with pytest.warns(UserWarning, match="state 1 has probability 0"):
        jax.grad(lambda q: half_duplex(q).kernel.sum())(0.0)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (
            lambda s, x: [(0.9 if x == "on" else 1, 0, s)],
            "state 'idle' with input 'on'.* sum to 0.9",
        ),
        (lambda s, x: [(1.5, 0, s), (-0.5, 1, s)], r"state 'idle' with input 'off'.*\[0, 1\]"),
        (lambda s, x: None if s == "flat" else [(1, 0, "flat")], "'flat' has no feasible symbol"),
        (lambda s, x: [(1, 0, s + "!")], "state 'idle!!.* with input 'off'.*1,025 states"),
        (lambda s, x: (1, 0, s), "state 'idle' with input 'off'.*a list of"),
        (lambda s, x: [(1, 0, [s])], "input 'off' the next state must be hashable"),
    ],
)
def test_a_bad_rule_is_named_in_its_own_labels(rule, message):
    with pytest.raises(ValueError, match=message):
        channel_from_rule(rule, ["off", "on"], "idle", transmitter_sees_state=True)


def test_who_sees_the_state_is_never_assumed():
    def rule(state, symbol):
        return None if symbol else [(1, 0, 0)]

    with pytest.raises(TypeError, match="transmitter_sees_state"):
        channel_from_rule(rule, [0, 1], 0)
    with pytest.raises(ValueError, match="cannot know what is feasible"):
        channel_from_rule(rule, [0, 1], 0, transmitter_sees_state=False)


def test_entries_that_are_not_feasible_are_not_read():
    channel = half_duplex(0.4)
    kernel = np.where(channel.feasible[..., None, None], channel.kernel, np.nan)
    assert describe(CausalStateChannel(kernel, channel.feasible, 0)) == describe(channel)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"feasible": [[0, 0], [1, 1]]}, "state 0 has no feasible symbol"),
        ({"feasible": [1, 1]}, r"in shape \(2, 2\)"),
        ({"start": 2}, "start must be a state from 0 to 1"),
        ({"start": [0.5, 0.5]}, "start must be a state"),
        ({"feasible": [[1, 0], [1, 1]], "strategies": [[1, 1]]}, "symbol 1 in state 0"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        CausalStateChannel(swapping(True).kernel, **arguments)


def test_copies_keep_what_is_feasible_and_where_it_starts():
    channel = half_duplex(0.25)
    copies = [
        dataclasses.replace(half_duplex(0.5), kernel=channel.kernel),
        pickle.loads(pickle.dumps(channel)),
        from_description(json.loads(json.dumps(describe(channel)))),
    ]
    assert all(describe(copy) == describe(channel) for copy in copies)


def test_what_the_transmitter_infers_of_the_outputs():
    assert half_duplex(0.5)._heard.tolist() == [0, 1]
    noisy = battery(0.3, 2, 0.1)
    split = noisy._split_noise()
    assert noisy._heard.tolist() == [0, 0] and len(split.noise) == 2
    joined = np.einsum("sxzt,zy->sxyt", split.kernel, split.noise)
    np.testing.assert_allclose(joined, noisy.kernel, atol=1e-15)


def test_too_many_maps_are_refused_for_a_source_but_not_for_a_bound():
    large = battery(0.3, 30)
    with pytest.raises(ValueError, match="pass a few of them as strategies="):
        ehjax.naive_rate(large)
    assert len(large._listed_strategies) == 7


def test_a_kernel_of_too_many_states_names_that_cause():
    day = ehjax.HarvestProcess(np.full((96, 2), 0.5), np.roll(np.eye(96), 1, 1))
    for strategies in (None, ehjax.threshold_strategies(16)):
        channel = EnergyHarvestingChannel(1, 16, harvest=day, strategies=strategies)
        with pytest.raises(ValueError, match="17 energy levels × 96 modes") as refusal:
            _ = channel.kernel
        assert "threshold" not in str(refusal.value)


class Erasure:
    """Two of these are never equal."""


@pytest.mark.parametrize(
    ("label", "message"),
    [
        (lambda: float("nan"), "NaN differs from itself"),
        (lambda: (1, np.nan), "NaN differs from itself"),
        (Erasure, "when it is asked again"),
    ],
)
def test_labels_that_differ_from_themselves_are_refused(label, message):
    for rule in (lambda s, x: [(0.5, x, 0), (0.5, label(), 0)], lambda s, x: [(1, x, label())]):
        with pytest.raises(ValueError, match=message):
            channel_from_rule(rule, [0, 1], 0, transmitter_sees_state=False)


def test_a_rule_is_read_at_each_call_and_may_use_a_sentinel():
    erased, settings = Erasure(), {}

    def rule(state, x):
        yield from [(1 - settings["erasure"], x, 0), (settings["erasure"], erased, 0)]

    for settings["erasure"] in (0.5, 0.25):
        channel = channel_from_rule(rule, [0, 1], 0, transmitter_sees_state=False)
        assert channel.outputs == (0, erased, 1)
        assert (channel.kernel[0, :, 1, 0] == settings["erasure"]).all()


VAST = np.broadcast_to(0, (2**20, 2**20))


@pytest.mark.parametrize("inputs", [range(1025), itertools.count(), np.broadcast_to(0, 2**40)])
def test_a_rule_has_at_most_1024_inputs(inputs):
    with pytest.raises(ValueError, match="limit of 1,024"):
        channel_from_rule(lambda s, x: [(1, 0, 0)], inputs, 0, transmitter_sees_state=False)


@pytest.mark.parametrize(
    "build",
    [
        lambda: channel_from_rule(lambda s, x: [(VAST, 0, 0)], [0], 0, transmitter_sees_state=True),
        lambda: CausalStateChannel(np.ones((1, 1, 1, 1)), VAST),
        lambda: CausalStateChannel(np.ones((1, 1, 1, 1)), start=VAST),
        lambda: CausalStateChannel(np.ones((1, 1, 1, 1)), strategies=VAST),
        lambda: EnergyHarvestingChannel(0.5, strategies=VAST),
        lambda: EnergyHarvestingChannel(0.5, discharge=VAST),
        lambda: EnergyHarvestingChannel(0.5, burstiness=VAST),
        lambda: ehjax.constrained(EnergyHarvestingChannel(0.5), VAST),
    ],
)
def test_limits_are_tested_before_the_copy(build):
    with pytest.raises(ValueError, match="past the limit"):
        build()
