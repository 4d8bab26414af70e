from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from ehjax.core._chains import long_run, stationary_distribution

analyse = jax.jit(long_run)


def sparse_chain(seed):
    rng = np.random.default_rng(seed)
    weights = rng.random((6, 6)) * (rng.random((6, 6)) < 0.2)
    weights[np.arange(6), rng.integers(6, size=6)] += 1
    return weights / weights.sum(1, keepdims=True)


def test_any_chain_has_the_limit_of_its_lazy_powers():
    classes = set()
    for seed in range(60):
        moves = sparse_chain(seed)
        chain = analyse(moves)
        limit = np.linalg.matrix_power((moves + np.eye(6)) / 2, 2**20)
        np.testing.assert_allclose(chain.endings @ chain.laws, limit, atol=1e-9)
        rest = np.ix_(~chain.anchors, ~chain.anchors)
        np.testing.assert_allclose(
            chain.visits[rest], np.linalg.inv((np.eye(6) - moves)[rest]), atol=1e-9
        )
        classes.add(int(chain.anchors.sum()))
    assert {1, 2} <= classes


@pytest.mark.parametrize("rare", [1e-12, 1e-100])
def test_a_slow_chain_keeps_its_relative_accuracy(rare):
    up, down = [0.5, rare, 0.3, rare, 0.25], [0.25, 3 * rare, 0.6, 0.5, 0.125]
    moves = np.diag(up, 1) + np.diag(down, -1)
    weights = np.cumprod([1, *(Fraction(u) / Fraction(d) for u, d in zip(up, down, strict=True))])
    law = stationary_distribution(moves + np.diag(1 - moves.sum(1)))
    np.testing.assert_allclose(law, (weights / weights.sum()).astype(float), rtol=1e-14)


def test_the_stationary_law_has_derivatives_of_every_order():
    logits = np.random.default_rng(0).normal(size=(3, 3))
    check_grads(
        jax.jit(lambda x: stationary_distribution(jax.nn.softmax(x))), (logits,), 2, ["rev"]
    )


def test_a_transient_state_has_probability_zero_and_a_slope():
    def law(e):
        return stationary_distribution(jnp.array([[0.5, 0.5], [e, 1 - e]]))[0]

    assert jax.value_and_grad(law)(0.0) == (0, 2)


def test_there_is_no_one_law_for_two_classes_or_beside_a_nan():
    assert np.isnan(stationary_distribution(np.eye(2))).all()
    assert np.isnan(stationary_distribution(np.array([[np.nan, np.nan], [0.5, 0.5]]))).all()
