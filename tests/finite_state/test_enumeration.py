"""The bounds without feedback, against every input and output of a short block."""

import itertools

import numpy as np
import pytest

import ehjax
from ehjax.channels._views import every_action, viewed_kernel
from ehjax.finite_state.upper.plans._judge import plan_bound, symbol_laws
from ehjax.finite_state.upper.plans._plans import every_plan, plan_count
from ehjax.finite_state.upper.plans._search import PlanSizes, search_plans
from ehjax.finite_state.upper.window._judge import Window, window_bound
from ehjax.finite_state.upper.window._search import WindowSizes, search_window
from tests.enumeration import blocks, nats


def random_kernel(seed):
    return np.random.default_rng(seed).dirichlet(np.full(4, 0.4), (2, 2)).reshape(2, 2, 2, 2)


def surprises(proof, past, slots):
    """−log of the test law on each block of binary outputs, without its first `past` slots."""
    nodes, totals = len(proof.successors), []
    for outputs in itertools.product(range(2), repeat=slots):
        node, total = 0, 0.0
        for first in range(slots - past):
            window = sum(y << age for age, y in enumerate(outputs[first : first + past]))
            total -= np.log(proof.test_law[outputs[first + past], window * nodes + node])
            node = proof.successors[node, outputs[first]]
        totals.append(total)
    return np.array(totals)


def divergences(laws, proof, past):
    """Of each row from the test law, given the first `past` outputs."""
    first = laws.reshape(len(laws), 2**past, -1).sum(2)
    slots = laws.shape[1].bit_length() - 1
    return laws @ surprises(proof, past, slots) - nats(laws) + nats(first)


@pytest.mark.parametrize("seed", range(3))
def test_no_input_sequence_diverges_faster_than_the_window_bound(seed):
    kernel, window = random_kernel(seed), Window(3, 4, 2)
    estimate, proof = search_window(kernel, WindowSizes(window, 3, 20), None)
    bound = float(window_bound(kernel, proof, window))
    short, long = (divergences(blocks(kernel, [1, 0], n), proof, 3).max() for n in (6, 10))
    assert bound == pytest.approx(estimate, abs=1e-9)
    assert long <= 7 * bound + np.ptp(proof.values)
    assert bound - 0.01 <= (long - short) / 4 <= bound + 1e-3


def sent_by(strategy, q, slots):
    """The law of a unit battery's symbols. `strategy` sees every harvest so far."""
    law = np.zeros(2**slots)
    for harvests in itertools.product(range(2), repeat=slots - 1):
        charged, sent = False, 0
        for slot, harvest in enumerate([*harvests, 0]):
            pulse = charged and strategy(harvests[:slot], sent)
            charged, sent = (charged and not pulse) or harvest, 2 * sent + pulse
        law[sent] += q ** sum(harvests) * (1 - q) ** (slots - 1 - sum(harvests))
    return law


def test_no_harvesting_strategy_diverges_faster_than_the_plan_bound():
    q, noise, window = 0.6, np.array([[0.9, 0.1], [0.2, 0.8]]), Window(2, 3, 2)
    channel = ehjax.EnergyHarvestingChannel(q)
    kernel = np.asarray(viewed_kernel(channel, every_action(channel)))
    estimate, proof = search_plans(
        kernel, noise, kernel.any((0, 3)), PlanSizes(window, 6, 4, 15), None
    )
    bound = float(plan_bound(kernel, noise, every_plan(kernel.any((0, 3)), 3), proof, window))
    strategies = [
        *(lambda past, sent, n=n: len(past) % n == 0 for n in (1, 2, 4)),
        lambda past, sent: sent % 2 == 0,
        lambda past, sent: past[-1] == 0,
        lambda past, sent: sum(past) % 2 == 1,
    ]
    short, long = (
        divergences(
            np.array([sent_by(one, q, n) for one in strategies])
            @ blocks(noise[None, ..., None], [1], n),
            proof,
            2,
        )
        for n in (6, 10)
    )
    assert bound == pytest.approx(estimate, abs=1e-7)
    assert (long <= 8 * bound + np.ptp(proof.values)).all()
    assert bound - 0.01 <= (long - short).max() / 4 <= bound + 1e-3


def test_the_plans_are_all_the_rules_of_the_symbols_sent():
    channel = ehjax.EnergyHarvestingChannel(0.3)
    kernel = np.asarray(viewed_kernel(channel, every_action(channel)))
    plans = every_plan(kernel.any((0, 3)), 3)
    laws = np.asarray(symbol_laws(kernel, plans))
    # The first slot is silent from an empty battery, and then seven histories can occur.
    rules = (
        lambda past, sent, rule=rule: rule[2 ** (len(past) - 1) - 1 + sent]
        for rule in itertools.product(range(2), repeat=7)
    )
    expected = {tuple(sent_by(rule, 0.3, 4)[:8].round(12)) for rule in rules}
    oldest_first = ([0.7, 0.3] @ laws).reshape(-1, 2, 2, 2).transpose(0, 3, 2, 1).reshape(-1, 8)
    assert {tuple(law) for law in oldest_first.round(12)} == expected
    assert len(laws) == len(expected) == plan_count(kernel.any((0, 3)), 3)
    shorter = np.asarray(symbol_laws(kernel, plans[:2]))[plans[2].prefix]
    assert laws.reshape(-1, 2, 2, 4).sum(2) == pytest.approx(shorter)


@pytest.mark.parametrize("seed", range(3))
def test_the_floor_and_the_ceiling_enclose_the_information_of_a_block(seed):
    kernel, probs = random_kernel(seed), np.random.default_rng(seed).dirichlet([3, 3], 2)

    def information(slots):
        inputs = blocks((probs[..., None] * np.eye(2))[:, None], [1, 0], slots)[0]
        laws = blocks(kernel, [1, 0], slots)
        return (nats(inputs @ laws) - inputs @ nats(laws)) / np.log(2)

    channel, source = ehjax.FiniteStateChannel(kernel), ehjax.MarkovSource(probs)
    rough, fine = (ehjax.source_rate(channel, source, horizon=n, tol=1) for n in (1, 7))
    assert rough.lower < fine.lower <= fine.upper < rough.upper
    assert fine.upper - fine.lower < (rough.upper - rough.lower) / 2
    # The block starts in one state, and has not quite forgotten it.
    assert fine.lower - 5e-5 <= information(11) - information(10) <= fine.upper + 5e-5
