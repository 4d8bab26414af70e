import itertools

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import FiniteStateChannel, MarkovSource
from tests.enumeration import joint_steps, random_model, sequence_law, stationary_law

UNIFORM = MarkovSource([[0.5, 0.5]])


def every_sequence(outputs, length):
    return np.array(list(itertools.product(range(outputs), repeat=length)))


def enumerated(probs, kernel, length):
    steps = joint_steps(np.asarray(probs), np.asarray(kernel))
    return sequence_law(stationary_law(steps), steps.sum(0), length)


@pytest.mark.parametrize(
    ("states", "order", "outputs", "length"),
    [(2, 1, 2, 11), (9, 2, 3, 4)],
    ids=["blocks and a remainder", "no dense matrix"],
)
def test_every_sequence_against_enumeration(states, order, outputs, length):
    probs, kernel = random_model(0, states, order, outputs=outputs)
    bits = ehjax.log_likelihood(
        FiniteStateChannel(kernel), MarkovSource(probs), every_sequence(outputs, length)
    )
    np.testing.assert_allclose(2.0**bits, enumerated(probs, kernel, length), rtol=1e-12)


def test_impossible_sequences_and_probabilities_too_small_for_a_block():
    sequences, source = every_sequence(2, 11), MarkovSource([[0.5, 0.5], [1, 0]])
    bits = ehjax.log_likelihood(FiniteStateChannel(Channel(0.3).kernel), source, sequences)
    has_two_ones = (sequences[:, 1:] & sequences[:, :-1]).any(1)
    np.testing.assert_array_equal(np.isneginf(bits), has_two_ones)

    rare = MarkovSource([[1, 1e-100]] * 2)
    bits = ehjax.log_likelihood(FiniteStateChannel(Channel(1).kernel), rare, sequences)
    np.testing.assert_allclose(bits, sequences.sum(1) * np.log2(1e-100), atol=1e-10)


def test_float32_blocks_do_not_underflow():
    sequences, rare = every_sequence(2, 11), MarkovSource([[1, 1e-9]])
    with jax.enable_x64(False):
        bits = np.asarray(jax.jit(ehjax.log_likelihood)(Channel(1), rare, sequences))
    np.testing.assert_allclose(bits, sequences.sum(1) * np.log2(1e-9), atol=1e-3)


def test_gradient_on_a_grid_under_jit():
    sequences, grid = every_sequence(2, 6), np.array([0.2, 0.7])

    def bits(shift):
        source = MarkovSource([[0.4 + shift, 0.6 - shift]])
        return ehjax.log_likelihood(Channel(grid + shift), source, sequences)[:, 37].sum()

    def exact(shift):
        probs = [[0.4 + shift, 0.6 - shift]]
        return sum(np.log2(enumerated(probs, Channel(q + shift).kernel, 6)[37]) for q in grid)

    expected = exact(0), (exact(1e-6) - exact(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(bits))(0.0), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [([0, 2], "got 2"), ([0, -1], "got -1"), ([0, 0.5], "got 0.5"), ([], "empty"), (1, "shape")],
)
def test_bad_outputs_are_refused(outputs, message):
    with pytest.raises(ValueError, match=message):
        ehjax.log_likelihood(Channel(0.5), UNIFORM, outputs)
