"""The duality bound on a user's Q-graph."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import rel_entr

import ehjax
from ehjax.methods._dual_bound import dual_bound, window_graph
from experiments.kernels import dicode_erasure, ising, swapping
from tests.peers import bits, peak

TRAPDOOR = swapping(True)
TEST = np.random.default_rng(0).dirichlet([6, 6], 4)


def ising_graph(letters):
    """Node y has just seen y, and node letters + y has seen it twice."""
    outputs = np.arange(letters)
    return np.vstack(
        [outputs + letters * np.eye(letters, dtype=int), np.tile(outputs, (letters, 1))]
    )


def ising_capacity(letters):
    return peak(lambda z: 2 * (bits([z, 1 - z]) + (1 - z) * np.log2(letters - 1)) / (3 + z))


def dicode_capacity(erasure):
    def rate(p):
        return (1 - erasure) * (p + erasure * bits([p, 1 - p])) / (erasure + (1 - erasure) * p)

    return peak(rate)


# The nodes know that the state is 0, that it is 1, or neither. The outputs are −1, 0, 1, erased.
DICODE_GRAPH = [[0, 0, 1, 2], [0, 1, 1, 2], [0, 2, 1, 2]]
PUBLISHED = {
    "trapdoor": (TRAPDOOR, [[0, 1], [0, 2], [1, 2]], np.log2((1 + 5**0.5) / 2)),
    "dicode erasure": (dicode_erasure(0.3), DICODE_GRAPH, dicode_capacity(0.3)),
    **{f"Ising {m}": (ising(m), ising_graph(m), ising_capacity(m)) for m in (2, 5, 8)},
}


@pytest.mark.long
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_graphs_give_the_feedback_capacity(name):
    channel, graph, capacity = PUBLISHED[name]
    result = dual_bound(channel, graph)
    assert result.converged and result.value == result.upper
    assert capacity <= result.upper <= capacity + 1e-4


def gain_by_linear_program(kernel, graph, test):
    """The least g with g + v ≥ R + Pv, for a transmitter that is told the state."""
    states, inputs = kernel.shape[:2]
    rows, rewards = [], []
    for node, state, symbol in np.ndindex(len(graph), states, inputs):
        row = np.zeros((len(graph), states))
        np.add.at(row, graph[node], kernel[state, symbol])
        row[node, state] -= 1
        rows.append([-1, *row.ravel()])
        rewards.append(rel_entr(kernel[state, symbol].sum(1), test[node]).sum())
    costs = np.eye(len(rows[0]))[0]
    return linprog(costs, rows, -np.array(rewards), bounds=(None, None)).fun / np.log(2)


def test_a_given_test_distribution_against_a_linear_program():
    random = np.random.default_rng(1).dirichlet(np.full(4, 0.5), (2, 2)).reshape(2, 2, 2, 2)
    absorbing = np.einsum("suy,st->suyt", [np.eye(2), [[0.6, 0.4], [0.3, 0.7]]], np.eye(2))
    graph = window_graph(2, 2)
    for kernel in (TRAPDOOR.kernel, random, absorbing):
        result = dual_bound(ehjax.FiniteStateChannel(kernel), graph, TEST, beliefs=2)
        assert result.converged and result.upper - result.lower < 1e-6
        assert result.lower <= gain_by_linear_program(kernel, graph, TEST) + 1e-12 <= result.upper


def battery(q, crossover=0.1):
    return ehjax.EnergyHarvestingChannel(q, 2, noise=ehjax.symmetric_noise(crossover))


@pytest.mark.long
def test_beliefs_under_jit_vmap_and_grad_and_on_cuda():
    def bound(point):
        test = jax.nn.softmax(point[2:].reshape(4, 2))
        return dual_bound(battery(*point[:2]), window_graph(2, 2), test).value

    point = np.array([0.43, 0.08, *np.log(TEST).ravel()])
    many, steps = jax.jit(jax.vmap(bound)), 1e-6 * np.eye(10)
    values = many(np.vstack([point + steps, point - steps, point]))
    value, gradient = jax.value_and_grad(bound)(point)
    assert float(value) == pytest.approx(float(values[-1]), abs=1e-10)
    np.testing.assert_allclose(gradient, (values[:10] - values[10:20]) / 2e-6, atol=1e-5)
    assert "callback" not in jax.export.export(many, platforms=["cuda"])(steps).mlir_module()


@pytest.mark.long
def test_the_best_test_distribution_on_a_grid_with_its_gradient():
    def bound(q):
        result = dual_bound(battery(q), window_graph(2, 3))
        return result.value[1], result

    grid = np.array([0.4999, 0.5, 0.5001])
    gradient, result = jax.grad(bound, has_aux=True)(grid)
    assert result.converged.all() and result.params["test"].shape == (3, 8, 2)
    # A source achieves the first even without feedback.
    assert 0.4152 < result.value[1] < ehjax.genie_bound(battery(0.5)).lower
    assert float(gradient[1]) == pytest.approx(
        float(np.diff(result.value[::2])[0] / 0.0002), abs=1e-3
    )


def test_the_graph_of_the_last_outputs():
    graph = window_graph(3, 2)
    assert graph.shape == (9, 3) and (graph[graph[:, 2], 1] == 2 * 3 + 1).all()
    assert window_graph(5, 0).tolist() == [[0] * 5] and window_graph(1, 9).tolist() == [[0]]
    with pytest.raises(ValueError, match="use a shorter length"):
        window_graph(10, 12)


@pytest.mark.parametrize(
    ("graph", "test", "message"),
    [
        ([[0, 1], [0, 2]], None, "from node 1 the output 1 leads to 2"),
        ([[0, 1], [0.5, 1]], None, "from node 1 the output 0"),
        ([[0, 1], [0]], None, "node 1 of the graph needs"),
        (np.zeros((2, 3)), None, "node 0 and every other"),
        ([[0, 1], [0, 1]], [[0.5, 0.5], [0.5, 0.6]], "test at node 1"),
        ([[0, 1], [0, 1]], [[0.5, 0.5]], "lacks node 1"),
        (window_graph(2, 2), [*TEST[:3], [1, 0]], "output 1 no probability at node 3"),
    ],
)
def test_a_graph_or_table_that_does_not_fit_names_the_node(graph, test, message):
    with pytest.raises(ValueError, match=message):
        dual_bound(TRAPDOOR, graph, test, beliefs=2)


@pytest.mark.long
def test_bad_traced_input_does_not_converge():
    bound, graph = (
        jax.jit(lambda *given: dual_bound(TRAPDOOR, *given, beliefs=2)),
        window_graph(2, 2),
    )
    assert bound(graph, TEST).converged
    for given in (graph + 1, TEST), (graph, 2 * TEST), (graph, np.eye(2)[[0, 0, 0, 0]]):
        result = bound(*given)
        assert not result.converged and not jnp.isfinite(result.upper)
