import equinox as eqx
import jax
import numpy as np
import pytest

import ehjax
from ehjax import MemorylessChannel
from ehjax.channels._batching import check_channel, grid_shape

Z = [[1, 0], [0.3, 0.7]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.5, 0.5],), r"shape \(inputs, outputs\)"),
        ((np.transpose(Z),), "transpose"),
        ((Z, [0, 1]), "costs and budget come together"),
        ((Z, None, 1), "costs and budget come together"),
        ((Z, [0, 1, 2], 1), "one entry for each of the 2 inputs"),
        ((Z, [0, np.inf], 1), "costs must be finite, got inf"),
        ((Z, [1, 2], [1, 0.5]), "budget 0.5 is below the cost of the cheapest input, 1"),
        ((np.broadcast_to(0.0, (10**5, 10**5)),), "past the limit"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        MemorylessChannel(*arguments)


def test_a_budget_out_of_reach_is_caught_after_an_edit_and_when_traced():
    def budget(value):
        edited = eqx.tree_at(lambda c: c.budget, MemorylessChannel(Z, [1, 2], 1), value)
        return check_channel(edited).budget

    with pytest.raises(ValueError, match="below the cost"):
        budget(0.5)
    np.testing.assert_array_equal(jax.jit(budget)(np.array([0.5, 1])), [np.nan, 1])


def test_matrices_and_budgets_broadcast():
    assert grid_shape(MemorylessChannel([Z, Z, Z], [0, 1], [[0.1], [0.2]])) == (2, 3)


def test_nothing_ignores_a_budget():
    channel, source = MemorylessChannel(Z, [0, 1], 0.1), ehjax.MarkovSource([[0.5, 0.5]])
    for use in (
        lambda: ehjax.information_rate(channel, source, key=jax.random.key(0)),
        lambda: ehjax.constrained(channel, ehjax.run_length_graph(1)),
        lambda: channel.kernel,
    ):
        with pytest.raises(ValueError, match="cost budget"):
            use()
