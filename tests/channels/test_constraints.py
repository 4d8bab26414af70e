import itertools
import re

import jax
import numpy as np
import pytest

import ehjax
from ehjax import FiniteStateChannel, MemorylessChannel, constrained, run_length_graph
from tests.enumeration import random_model

NOISELESS = MemorylessChannel(np.eye(2))


@pytest.mark.parametrize(("d", "k"), [(0, None), (1, None), (3, None), (0, 0), (0, 2), (2, 4)])
def test_a_run_length_graph_accepts_exactly_the_allowed_words(d, k):
    graph = run_length_graph(d, k)
    for word in itertools.product((0, 1), repeat=8):
        node = 0
        for symbol in word:
            node = -1 if node < 0 else graph[node, symbol]
        *closed, last = map(len, re.split("1", "".join(map(str, word))))
        allowed = min(closed, default=d) >= d and (k is None or max([*closed, last]) <= k)
        assert (node >= 0) == allowed


def test_the_kernel_follows_the_graph_and_a_forbidden_input_acts_as_an_allowed_one():
    kernel = random_model(0, states=2, order=0, inputs=3, outputs=4)[1]
    graph = [[1, 0, -1], [-1, 2, 0], [-1, -1, 1]]
    acts_as = [[0, 1, 0], [1, 1, 2], [2, 2, 2]]
    expected = np.zeros((3, 2, 3, 4, 3, 2))
    for node, symbol in np.ndindex(3, 3):
        sent = acts_as[node][symbol]
        expected[node, :, symbol, :, graph[node][sent]] = kernel[:, sent]
    expected = expected.reshape(6, 3, 4, 6)
    np.testing.assert_allclose(constrained(FiniteStateChannel(kernel), graph).kernel, expected)
    stack = jax.jit(constrained, static_argnums=1)(
        FiniteStateChannel([kernel, kernel]), tuple(map(tuple, graph))
    )
    np.testing.assert_allclose(stack.kernel, [expected, expected])


@pytest.mark.long
def test_the_noiseless_two_seven_limit_has_its_known_capacity():
    result = ehjax.genie_bound(constrained(NOISELESS, run_length_graph(2, 7)))
    assert float(result.value) == pytest.approx(0.517370, abs=1e-6)


@pytest.mark.parametrize(
    ("channel", "graph", "message"),
    [
        (NOISELESS, [[0, 0, 0]], "each of the 2 inputs"),
        (NOISELESS, [[0, 2], [0, -1]], r"graph\[0, 1\] is 2"),
        (NOISELESS, [[0, 0.5]], r"graph\[0, 1\] is 0.5"),
        (NOISELESS, [[1, 1], [-1, -1]], "from every node the graph leads to a dead end"),
        (NOISELESS, np.zeros((10**4, 2)), "past the limit"),
        (ehjax.EnergyHarvestingChannel(0.5), run_length_graph(0, 3), "dead end"),
        (np.eye(2), [[0, 0]], r"MemorylessChannel\(matrix\)"),
    ],
)
def test_bad_arguments_are_refused(channel, graph, message):
    with pytest.raises(ValueError, match=message):
        constrained(channel, graph)


def test_k_below_d_is_refused():
    with pytest.raises(ValueError, match="k must be a whole number from 3"):
        run_length_graph(3, 2)


def test_an_infinite_run_is_no_limit():
    assert run_length_graph(2, np.inf).tolist() == run_length_graph(2).tolist()
