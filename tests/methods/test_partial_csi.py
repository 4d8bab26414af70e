"""A transmitter that sees a part of the state, and side information at the receiver."""

import dataclasses
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import ehjax
from ehjax import CausalStateChannel, EnergyHarvestingChannel, FiniteStateChannel
from ehjax.channels._batching import check_channel
from ehjax.channels._description import describe, from_description
from ehjax.channels._views import View, viewed_kernel
from tests.enumeration import nats, stationary_distribution
from tests.proofs.tampering import changed

BSC = ehjax.symmetric_noise(0.1)
SAMPLE = Path(__file__).parents[1] / "samples" / "proof-4.json"


def fading_battery(sees, missed=(0.5, 0.0)):
    """The state is (charge, gain). A pulse is missed at the low gain, which lasts."""

    def rule(state, x):
        charge, gain = state
        if x > charge:
            return None
        return [
            (p * r / 2, y, (level, g))
            for p, y in [(missed[gain], 0), (1 - missed[gain], x)]
            for r, g in [(0.9, gain), (0.1, 1 - gain)]
            for level in (1, charge - x)
        ]

    return ehjax.channel_from_rule(rule, [0, 1], (0, 0), transmitter_sees_state=sees)


def late_echo(sees):
    """Each random bit is seen in one slot, and is added to the symbol in the next."""

    def rule(state, x):
        return [(0.5, x ^ state[1], (bit, state[0])) for bit in (0, 1)]

    return ehjax.channel_from_rule(rule, [0, 1], (0, 0), transmitter_sees_state=sees)


def first(state):
    return state[0]


def random_kernel(seed):
    return np.random.default_rng(seed).dirichlet(np.full(6, 0.3), (3, 2)).reshape(3, 2, 2, 3)


def best_block_rate(kernel, labels):
    """Bits per slot of the best scheme found for blocks of two slots, with a binary label.

    A block draws a rule: its first symbol for each label, and its second for each pair of labels.
    """
    states, labels, laws = np.arange(len(kernel)), np.array(labels), []
    for bits in np.array(list(itertools.product((0, 1), repeat=6))):
        early, late = bits[:2][labels], bits[2:].reshape(2, 2)[np.ix_(labels, labels)]
        both = np.einsum("syt,stzv->syzv", kernel[states, early], kernel[states, late])
        laws.append(both.reshape(len(states), -1, len(states)))
    weights, best = np.full(len(laws), 1 / len(laws)), 0
    for _ in range(300):
        start = stationary_distribution(np.einsum("u,usyt->yst", weights, laws)[None])
        rows = np.einsum("s,usyt->uy", start, laws)
        gains = -rows @ np.log(weights @ rows) - nats(rows)
        best, weights = max(best, weights @ gains), weights * np.exp(gains)
        weights /= weights.sum()
    return best / 2 / np.log(2)


def test_strategies_read_only_the_labels_and_copies_keep_them():
    channel = fading_battery(first)
    assert channel.observed == (0, 0, 1, 1)
    assert channel.strategies.tolist() == [[0, 0, 0, 0], [0, 0, 1, 1]]
    copies = [
        dataclasses.replace(channel, kernel=channel.kernel),
        from_description(json.loads(json.dumps(describe(channel)))),
        ehjax.with_noise(channel, BSC),
        ehjax.with_noise(channel, ehjax.GaussianNoise([0, 1], 1), side_information=[0, 1]),
        jax.jit(lambda one: one)(channel),
    ]
    assert all(copy._observed.tolist() == [0, 0, 2, 2] for copy in copies)
    assert all(copy._informed._sees_whole_state for copy in copies)
    limited = ehjax.constrained(channel, ehjax.run_length_graph(1))
    assert limited._observed.tolist() == [0, 0, 2, 2, 4, 4, 6, 6]
    with pytest.raises(ValueError, match="does not see"):
        viewed_kernel(channel, View(((0, 0, 0, 1),)))


def test_seeing_all_or_nothing_is_a_channel_with_full_csi_or_none():
    kernel = random_kernel(0)
    for observed, same in [("cab", CausalStateChannel), ("aaa", FiniteStateChannel)]:
        channel = CausalStateChannel(kernel, start=1, observed=list(observed))
        ours, theirs = check_channel(channel), check_channel(same(kernel, start=1))
        assert jax.tree.structure(ours) == jax.tree.structure(theirs)
        assert describe(channel) == describe(same(kernel, start=1))


def test_the_hidden_part_does_not_tell_the_transmitter_the_outputs():
    assert late_echo(True)._heard.tolist() == [0, 1]
    assert late_echo(first)._heard.tolist() == [0, 0]
    assert late_echo(first)._split_noise() is None
    assert fading_battery(first, missed=(0, 0))._heard.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fading_battery(lambda state: state[1]), r"tell state \(1, 0\) from \(0, 0\)"),
        (lambda: late_echo(lambda state: float("nan")), "NaN differs from itself"),
        (lambda: late_echo(lambda state: object()), "asked again"),
        (lambda: CausalStateChannel(random_kernel(0), observed=[0, 1]), "each of 3 states"),
        (
            lambda: CausalStateChannel(
                random_kernel(0), observed=[0, 1, 1], strategies=[[0, 0, 1]]
            ),
            "strategy 0 reads more of state 2",
        ),
        (lambda: ehjax.with_noise(late_echo(True), BSC, side_information=[0]), "each of 2 outputs"),
        (
            lambda: ehjax.with_noise(
                ehjax.MemorylessChannel(BSC, [0, 1], 0.2), ehjax.GaussianNoise([0, 1], 1), [0, 1]
            ),
            "does not take a budget",
        ),
    ],
)
def test_bad_labels_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.long
def test_the_upper_end_allows_for_what_the_transmitter_saw_before():
    """A bound over the strategies that read only this slot's label would be below 1."""
    channel = late_echo(first)
    letter, memory, state = np.indices((2, 2, 4))
    send, update = np.eye(2)[letter ^ memory], np.eye(2)[state // 2][..., None, :].repeat(2, 3)
    remembering = ehjax.with_encoder(channel, send, update)
    assert ehjax.source_rate(remembering, ehjax.MarkovSource([[0.5, 0.5]])).lower > 1 - 1e-8
    assert ehjax.capacity(channel, effort=0).upper >= 1
    assert ehjax.capacity(FiniteStateChannel(channel._driven_kernel), effort=0).upper < 0.9


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_random_brackets_hold_the_best_short_block_scheme(seed):
    channel = CausalStateChannel(random_kernel(seed), observed=[0, 1, 1])
    result = ehjax.capacity(channel, effort=0)
    blocks = best_block_rate(channel.kernel, channel.observed)
    assert 0.9 * blocks <= result.lower <= result.upper and blocks <= result.upper


@pytest.mark.long
@pytest.mark.parametrize("feedback", [False, True])
def test_with_independent_states_the_lower_end_is_shannons_capacity(feedback):
    """Feedback cannot raise it, and a scheme that read the hidden part would beat it."""
    rows = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0.2, 0.8]]])
    chances, labels = np.array([0.5, 0.3, 0.2]), [0, 1, 1]
    maps = np.array(list(itertools.product((0, 1), repeat=2)))[:, labels]
    shannon = ehjax.capacity(ehjax.MemorylessChannel(chances @ rows[range(3), maps])).value
    channel = CausalStateChannel(rows[..., None] * chances, observed=labels)
    result = ehjax.capacity(channel, feedback=feedback, effort=0)
    assert shannon - 2e-3 <= result.lower <= shannon + 1e-9 <= result.upper


def shown_state():
    """The output shows the next state, so with full CSI the bracket would close."""
    rows = np.array([[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]], [[0.9, 0.1], [0.5, 0.5]]])
    return np.einsum("sxy,dt->sxydt", rows, np.eye(3) / 3).reshape(3, 2, 6, 3)


@pytest.mark.long
@pytest.mark.parametrize("build", [fading_battery, late_echo])
def test_neither_the_judges_nor_the_checker_let_a_scheme_read_what_is_hidden(build):
    partial, full = build(first), build(True)
    with pytest.raises(ValueError, match="scheme"):
        ehjax.scheme_rate(partial, ehjax.capacity(full, effort=0))
    proof = ehjax.certify(full, effort=0)
    verdict = ehjax.verify(changed(proof, "channel.observed", [0, 0, 1, 1]) | {"version": 4})
    assert "proves no lower end" in verdict.reason and "upper end" not in verdict.reason


@pytest.mark.long
def test_outputs_that_only_the_hidden_part_would_reveal_need_feedback():
    def rule(state, x):
        paths = [(0.45, state[1]), (0.05, 1 - state[1])]
        return [(p, x & state[1], (bit, is_clear)) for bit in (0, 1) for p, is_clear in paths]

    channel = ehjax.channel_from_rule(rule, [0, 1], (0, 0), transmitter_sees_state=first)
    with pytest.raises(ValueError, match="not legal"):
        ehjax.scheme_rate(channel, ehjax.capacity(channel, feedback=True, effort=0), feedback=False)
    proof = ehjax.certify(channel, feedback=True, effort=0) | {"feedback": False}
    assert "needs feedback" in ehjax.verify(proof).reason
    del proof["channel"]["observed"]
    assert ehjax.verify(proof)


@pytest.mark.long
def test_a_policy_for_a_revealed_state_needs_full_csi():
    partial, full = (CausalStateChannel(shown_state(), observed=o) for o in ([0, 0, 1], None))
    assert "revealed" in ehjax.capacity(full, effort=0).params["rates"]
    with pytest.raises(ValueError, match="not legal"):
        ehjax.scheme_rate(partial, ehjax.genie_bound(full))
    proof = changed(ehjax.certify(full, effort=0), "channel.observed", [0, 0, 1])
    assert "does not know the state" in ehjax.verify(proof | {"version": 4}).reason


@pytest.mark.long
def test_a_proof_gives_the_bracket_of_capacity():
    channel = fading_battery(first)
    result, proof = ehjax.capacity(channel, effort=0), ehjax.certify(channel, effort=0)
    verdict = ehjax.verify(proof)
    assert verdict and proof["version"] == 4 and "observed=[0, 0, 1, 1]" in verdict.channel
    ends = float(verdict.lower), float(verdict.upper)
    np.testing.assert_allclose(ends, (result.lower, result.upper), atol=1e-6)


def test_the_sample_of_version_4_holds_and_claims_what_is_observed():
    proof = json.loads(SAMPLE.read_text())
    verdict = ehjax.verify(proof)
    assert verdict and "observed=[0, 1, 1]" in verdict.channel
    assert "hidden" in ehjax.verify(changed(proof, "channel.observed", [0, 0, 1])).reason
    with pytest.raises(ValueError, match="needs version 4"):
        ehjax.verify(proof | {"version": 3})


def test_side_information_through_a_matrix_is_the_lower_digit_of_the_output():
    def rule(state, x):
        return [(0.25, (g, x ^ flip), 0) for g in "ab" for flip in (0, g == "a")]

    clean = ehjax.channel_from_rule(rule, [0, 1], 0, transmitter_sees_state=False)
    noise, gains = BSC[np.array([0, 1, 0, 1])], [g for g, _ in clean.outputs]
    expected = [[0.25, 0.45, 0.25, 0.05], [0.25, 0.05, 0.25, 0.45]]
    np.testing.assert_allclose(ehjax.with_noise(clean, noise, gains).kernel[0, :, :, 0], expected)
    scarce = ehjax.MemorylessChannel(clean.kernel[0, :, :, 0], [0, 1], 0.2)
    told = ehjax.with_noise(scarce, noise, side_information=gains)
    np.testing.assert_allclose(told.matrix, expected)
    assert told.budget == 0.2
    seeing = EnergyHarvestingChannel(0.3, receiver_sees="battery")
    ours = ehjax.with_noise(seeing, BSC[np.array([0, 0, 1, 1])], side_information=[0, 1, 0, 1])
    theirs = dataclasses.replace(seeing, noise=BSC)
    np.testing.assert_allclose(ours.input_kernel, theirs.input_kernel)


@pytest.mark.long
def test_bpsk_with_the_gain_at_the_receiver_against_quadrature():
    def bpsk(a):
        def integrand(n):
            return np.exp(-(n**2) / 2) * np.logaddexp(0, -2 * a * (a + n))

        return 1 - quad(integrand, -12, 12)[0] / np.sqrt(2 * np.pi) / np.log(2)

    clean = ehjax.MemorylessChannel([[0.3, 0, 0.7, 0], [0, 0.3, 0, 0.7]])
    awgn = ehjax.GaussianNoise([0.4, -0.4, 1.5, -1.5], 1)
    channel = ehjax.with_noise(clean, awgn, side_information=[0.4, 0.4, 1.5, 1.5])
    result, verdict = ehjax.capacity(channel), ehjax.verify(ehjax.certify(channel, tol=1e-3))
    exact = 0.3 * bpsk(0.4) + 0.7 * bpsk(1.5)
    assert result.lower <= exact <= result.upper < result.lower + 1e-3
    assert verdict and verdict.lower <= exact <= verdict.upper < float(verdict.lower) + 1e-3
