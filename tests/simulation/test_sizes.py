"""What keeps the simulation of a large channel short."""

import jax
import numpy as np
import pytest

from ehjax.simulation._hidden_chain import build_model, measure_mixing, mixing_and_stationary
from ehjax.simulation._markov_simulated import USUAL_SAMPLES
from ehjax.simulation._sizes import ENOUGH_STEPS, estimate_sizes, search_sizes

SMALL, LARGE = (3, 4, 2, 3), (1024, 8, 2, 1024)
STATES = 130


def test_only_defaults_are_cut_and_only_on_large_channels():
    whole = search_sizes((1, 8), LARGE, 2**19, 160, budgeted=False)
    assert search_sizes((4, 4), SMALL, 2**19, 160, budgeted=True)[:4] == whole[:4]
    assert 1 <= search_sizes((1, 8), LARGE, 2**19, 160, budgeted=True).steps < ENOUGH_STEPS
    assert estimate_sizes((4, 4), SMALL, USUAL_SAMPLES) == estimate_sizes((4, 4), SMALL, 2**19)
    cut, asked = (estimate_sizes((1, 8), LARGE, samples) for samples in (USUAL_SAMPLES, 2**19))
    assert 0 < cut.chains * cut.blocks < asked.chains * asked.blocks == 2**15


def clock():
    """A cycle of 24 states, into which all other states lead."""
    return np.eye(STATES)[(np.arange(STATES) + 1) % 24], (np.arange(STATES) < 24) / 24


def drift():
    """A walk whose law falls to 1e-123."""
    states = np.arange(STATES)
    up, down = (np.eye(STATES)[np.clip(states + step, 0, STATES - 1)] for step in (1, -1))
    return 0.1 * up + 0.9 * down, 8 / 9 * 9.0**-states


def model_of(moves):
    return build_model(np.ones((1, 1)), moves[:, None, None, :] * np.array([[0.3], [0.7]]))


@pytest.mark.parametrize("chain", [clock, drift])
def test_squaring_finds_the_stationary_law_with_its_zeros_and_its_tail(chain):
    moves, expected = chain()
    mixing, law = jax.jit(mixing_and_stationary)(model_of(moves))
    np.testing.assert_allclose(law[0], expected, rtol=1e-10)
    stepwise = jax.jit(measure_mixing)(model_of(moves))
    assert mixing.forgets and 0.9 * stepwise.steps <= mixing.steps <= 3 * stepwise.steps


def test_squaring_notices_two_closed_classes():
    mixing, law = jax.jit(mixing_and_stationary)(model_of(np.eye(STATES)[np.arange(STATES) % 2]))
    assert not mixing.forgets and np.isnan(law).all()


def test_squaring_covers_a_source_with_memory():
    random = np.random.default_rng(0)
    kernel = random.dirichlet(np.full(66, 0.2), (33, 2)).reshape(33, 2, 2, 33)
    probs = random.dirichlet(np.ones(2), 4)
    law = np.asarray(jax.jit(mixing_and_stationary)(build_model(probs, kernel))[1])
    after = np.einsum("hs,hu,suyt->hut", law, probs, kernel).reshape(2, 4, 33).sum(0)
    np.testing.assert_allclose(after, law, rtol=1e-12)
    assert law.sum() == pytest.approx(1)
