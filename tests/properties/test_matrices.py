"""Memoryless capacity closes on every matrix."""

import math

import numpy as np
import pytest
from scipy.special import rel_entr

import ehjax
from tests.properties.checks import assert_closed, assert_where
from tests.properties.generators import DRAWS, MATRIX_KINDS, generator, random_budget, random_matrix


def long(*sizes):
    return pytest.param(*sizes, marks=pytest.mark.long)


@pytest.mark.parametrize("budgeted", [False, True], ids=["free", "budget"])
@pytest.mark.parametrize(
    ("inputs", "outputs", "count"),
    [(16, 16, 20), long(3, 2, 50), long(256, 256, 1), long(600, 6, 2)],
)
def test_the_bracket_closes_around_the_information_of_its_law(inputs, outputs, count, budgeted):
    for repeat in range(DRAWS):
        rng = generator(inputs, outputs, budgeted, repeat)
        rows = np.stack(
            [random_matrix(rng, kind, inputs, outputs) for kind in MATRIX_KINDS * count]
        )
        limits = zip(*(random_budget(rng, inputs) for _ in rows), strict=True)
        costs, budget = map(np.array, limits) if budgeted else (None, None)
        result = ehjax.capacity(ehjax.MemorylessChannel(rows, costs, budget))
        assert_closed(result, math.log2(min(inputs, outputs)))

        law = np.asarray(result.params["p_x"])
        joint = law[..., None] * rows
        independent = law[..., None] * joint.sum(1, keepdims=True)
        bits = rel_entr(joint, np.maximum(independent, 1e-300)).sum((1, 2)) / math.log(2)
        assert_where((result.lower <= bits + 1e-14) & (bits <= result.upper + 1e-14), "other rate")
        if budgeted:
            overspent = law * (costs - budget[:, None])
            assert_where(overspent.sum(1) <= 1e-14 * abs(overspent).sum(1), "over budget")
