"""The bounds without feedback, against every input and output of a short block."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax.channels._views import every_action, viewed_kernel
from ehjax.finite_state.upper.delay._judge import delay_bound, delay_process, every_plan
from ehjax.finite_state.upper.delay._search import DelaySizes, search_delay
from ehjax.finite_state.upper.dual._judge import exact_splits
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


def largest_divergence(kernel, noise, proof, past, slots, seed):
    """Over trees of maps from a full battery, improved one node at a time from several starts."""
    rng, (states, maps, _, _) = np.random.default_rng(seed), kernel.shape
    through, losses = blocks(noise[None, ..., None], [1], slots), surprises(proof, past, slots)

    def divergence(tree):
        joint = np.eye(states)[-1:]
        for chosen in tree:
            joint = np.einsum("hs,shzt->hzt", joint, kernel[:, chosen]).reshape(-1, states)
        outputs = joint.sum(1) @ through
        return outputs @ losses - nats(outputs) + nats(outputs.reshape(2**past, -1).sum(1))

    def climbed(tree):
        for _, level in itertools.product(range(2), reversed(tree)):
            for history in range(len(level)):
                scores = []
                for action in range(maps):
                    level[history] = action
                    scores.append(divergence(tree))
                level[history] = np.argmax(scores)
        return divergence(tree)

    return max(climbed([rng.integers(maps, size=2**n) for n in range(slots)]) for _ in range(3))


@pytest.mark.long
@pytest.mark.parametrize(("battery", "plan_slots"), [(1, 3), (2, 1)])
def test_no_tree_of_maps_diverges_faster_than_the_delay_bound(battery, plan_slots):
    noise, window = np.array([[0.9, 0.1], [0.2, 0.8]]), Window(2, plan_slots, 2)
    channel = ehjax.EnergyHarvestingChannel(0.6, battery)
    kernel = np.asarray(viewed_kernel(channel, every_action(channel)))
    sizes = DelaySizes(window, nodes=2, beliefs=12 * battery)
    estimate, proof = search_delay(kernel, noise, np.zeros(battery + 1, int), sizes, None)
    bound = float(delay_bound(kernel, noise, proof, window))
    short, long = (largest_divergence(kernel, noise, proof, 2, n, battery) for n in (5, 8))
    assert bound == pytest.approx(float(estimate), abs=1e-5)
    assert long <= 6 * bound + np.ptp(proof.values)
    if plan_slots > 1:
        assert bound - 0.02 <= (long - short) / 3 <= bound + 2e-3
        return
    # A larger battery's first charge outlasts the block, so compare the same number of slots.
    moves = exact_splits(kernel, *map(jnp.asarray, proof[4:7]))[1].dense()
    process, totals = delay_process(kernel, noise, proof, moves, window), [0 * proof.values[0]]
    for _ in range(6):
        totals.append(process.bellman(proof.test_law, totals[-1]))
    assert short <= totals[3].max() and long <= totals[6].max() <= 6 * bound + np.ptp(proof.values)
    assert long >= 6 * bound


def test_the_plans_are_all_the_rules_of_the_symbols_sent():
    def rule(lists, place):
        """The map after each history of symbols."""
        *shorter, plans = lists
        later = [rule(shorter, one) for one in plans.onward[place]] if shorter else []
        after = {(z, *past): u for z, one in enumerate(later) for past, u in one.items()}
        return {(): plans.first[place]} | after

    lists = every_plan(3, 2, 3)
    rules = [rule(lists, place) for place in range(len(lists[2].first))]
    assert len({tuple(one.values()) for one in rules}) == len(rules) == 3**7
    for whole, prefix in zip(rules, lists[2].prefix, strict=True):
        assert rule(lists[:2], prefix).items() <= whole.items()
    extensions = lists[2].extensions()
    assert (lists[2].prefix[extensions] == np.arange(27)).all()
    assert sorted(extensions.ravel()) == list(range(3**7))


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
