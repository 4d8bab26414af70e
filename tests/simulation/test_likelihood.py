import itertools
import warnings

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import FiniteStateChannel, MarkovSource
from tests.enumeration import joint_steps, random_model, sequence_law, stationary_distribution

UNIFORM = MarkovSource([[0.5, 0.5]])


def every_sequence(outputs, length):
    return np.array(list(itertools.product(range(outputs), repeat=length)))


def enumerated(probs, kernel, length):
    steps = joint_steps(np.asarray(probs), np.asarray(kernel))
    return sequence_law(stationary_distribution(steps), steps.sum(0), length)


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


@pytest.mark.long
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


def test_padded_sequences_against_enumeration():
    probs, kernel = random_model(1, 2, 1)
    sequences = every_sequence(2, 11)
    lengths = np.arange(len(sequences)) % 12
    padded = np.where(np.arange(11) < lengths[:, None], sequences, -1)
    bits = ehjax.log_likelihood(FiniteStateChannel(kernel), MarkovSource(probs), padded, lengths)
    for length in range(12):
        (rows,) = np.nonzero(lengths == length)
        expected = enumerated(probs, kernel, length)[rows >> (11 - length)]
        np.testing.assert_allclose(2.0 ** bits[rows], expected, rtol=1e-12)


@pytest.mark.long
def test_padding_leaves_the_gradient_alone_and_a_bad_traced_length_is_nan():
    def bits(q, outputs, lengths):
        never_twice = MarkovSource([[0.5, 0.5], [1, 0]])
        return ehjax.log_likelihood(Channel(q), never_twice, outputs, lengths)

    run = jax.jit(jax.value_and_grad(bits))
    padded = np.array([0, 1, 0, 1, 1, np.nan])
    np.testing.assert_allclose(run(0.3, padded, 4), run(0.3, padded[:4], None), rtol=1e-12)
    assert np.isnan(run(0.3, np.zeros(6), 7)[0])


@pytest.mark.parametrize(
    ("outputs", "lengths", "message"),
    [
        ([[0, 1], [0]], None, "differ in length; pad"),
        ([0, 1, 0], [2, 1], "does not fit .* pad"),
        ([[0, 1], [0, 0]], [2, 3], "from 0 to 2, got 3"),
        ([[0, 1], [0, 0]], [1.5, 1], "got 1.5"),
        ([[0, 9], [0, 7]], [1, 2], r"got 7 at position \[1, 1\]"),
    ],
)
def test_bad_lengths_are_refused(outputs, lengths, message):
    with pytest.raises(ValueError, match=message):
        ehjax.log_likelihood(Channel(0.5), UNIFORM, outputs, lengths)


def test_a_column_draws_a_warning_unless_it_is_meant():
    column = np.zeros((10, 1), int)
    with pytest.warns(UserWarning, match="10 sequences of one output") as caught:
        bits = ehjax.log_likelihood(Channel(0.5), UNIFORM, column)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(ehjax.log_likelihood(Channel(0.5), UNIFORM, column, 1), bits)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [([0, 2], "got 2"), ([0, -1], "got -1"), ([0, 0.5], "got 0.5"), ([], "empty"), (1, "shape")],
)
def test_bad_outputs_are_refused(outputs, message):
    with pytest.raises(ValueError, match=message):
        ehjax.log_likelihood(Channel(0.5), UNIFORM, outputs)
