"""`graph_rate` against published feedback capacities, the formula by hand, and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ehjax
from ehjax import EnergyHarvestingChannel as Battery
from ehjax import graph_rate
from experiments.kernels import dicode_erasure, ising, swapping
from tests import peers
from tests.methods.test_general import simulated_directed_information
from tests.methods.test_schemes import KEY, assert_pulses, pulses_of_controller

GRAPH = np.array([[0, 1], [2, 0], [1, 2]])
DICODE_GRAPH = [[0, 0, 1, 2], [0, 1, 1, 2], [0, 2, 1, 2]]


def random_logits(seed):
    """Of a kernel, a policy and an update. The outputs mostly follow the inputs."""
    rng = np.random.default_rng(seed)
    kernel = rng.normal(size=(2, 2, 2, 2)) + 4 * np.eye(2)[:, :, None]
    return kernel, rng.normal(size=(3, 2, 2)), rng.normal(size=(2, 2, 2, 2)) / 2


def tables(kernel, policy, update):
    return jax.nn.softmax(kernel, (2, 3)), jax.nn.softmax(policy, 1), jax.nn.softmax(update)


def rate_of(logits):
    kernel, policy, update = tables(*logits)
    return graph_rate(ehjax.FiniteStateChannel(kernel), GRAPH, policy, update)


def by_hand(kernel, policy, update):
    """I(M, U; Y | N) − I(M′; N, Y | N′) in bits, from the matrix of the whole chain."""
    steps = np.einsum("num,suyt,umyk,nyp->nsmuyptk", policy, kernel, update, np.eye(3)[GRAPH])
    stationary = np.linalg.matrix_power(steps.sum((3, 4)).reshape(12, 12), 4096)[0]
    joint = stationary.reshape(3, 2, 2, 1, 1, 1, 1, 1) * steps

    def h(kept):
        return peers.bits(np.einsum(f"nsmuyptk->{kept}", joint).ravel())

    return h("nmu") + h("ny") - h("nmuy") - h("n") - (h("kp") - h("p") - h("kny") + h("ny"))


def test_given_tables_earn_the_formula_and_no_more_than_their_directed_information():
    for seed in range(3):
        result, (kernel, policy, update) = (
            rate_of(random_logits(seed)),
            tables(*random_logits(seed)),
        )
        assert result.converged and result.lower <= by_hand(kernel, policy, update) <= result.upper
    controller = jax.tree.map(np.asarray, result.params)
    simulated, stderr = simulated_directed_information(np.asarray(kernel), controller, 100, 200)
    assert 0.1 < result.lower < simulated + 3.3 * stderr


def test_what_does_not_fit_is_named():
    channel, policy = swapping(True), np.full((3, 2, 2), 0.5)
    for arguments, message in [
        (([[0, 1], [0, 2]],), "from node 1 the output 1 leads to 2"),
        ((GRAPH, policy[:2]), "lacks node 2"),
        ((GRAPH, policy * [[[1]], [[2]], [[1]]]), "policy at node 1"),
        ((GRAPH, policy, np.ones((2, 2, 2, 1))), r"must have the shape \(2, 2, 2, 2\)"),
        ((GRAPH, policy, np.ones((2, 2, 2, 2))), r"row \[0, 0, 0\] of update"),
        ((np.zeros((2**22, 2), int),), "use fewer nodes"),
    ]:
        with pytest.raises(ValueError, match=message):
            graph_rate(channel, *arguments)
    with pytest.raises(ValueError, match="finitely many outputs"):
        graph_rate(ehjax.MemorylessChannel(ehjax.GaussianNoise([0, 1], 1.0)), [[0, 0]])
    with pytest.raises(ValueError, match="cost budget"):
        graph_rate(ehjax.MemorylessChannel(np.eye(2), [0, 1], 0.1), [[0, 0]])


@pytest.mark.long
def test_it_maps_differentiates_and_lowers_for_cuda():
    logits, direction = random_logits(0), random_logits(1)
    gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda logits: rate_of(logits).value)))
    moved = jax.tree.map(lambda x, d: np.stack([x, x + 1e-5 * d, x - 1e-5 * d]), logits, direction)
    (value, above, below), gradients = gradient(moved)
    assert_allclose(value, rate_of(logits).value, rtol=0, atol=1e-12)
    along = sum(np.vdot(one[0], d) for one, d in zip(gradients, direction, strict=True))
    assert_allclose(along, (above - below) / 2e-5, rtol=1e-5)
    searched = jax.jit(jax.grad(lambda q: graph_rate(Battery(q), GRAPH).value))
    assert "callback" not in searched.trace(0.5).lower(lowering_platforms=("cuda",)).as_text()
    bad = jax.jit(lambda graph: graph_rate(swapping(True), graph, *tables(*logits)[1:]))(GRAPH + 1)
    assert np.isnan(bad.value) and not bad.converged


@pytest.mark.long
@pytest.mark.parametrize("letters", [2, 5, 8])
def test_the_ising_channel(letters):
    """Aharoni, Sabag and Permuter have the graph and the capacity."""
    graph = np.tile(np.arange(letters), (2 * letters, 1))
    graph[range(letters), range(letters)] += letters
    known = peers.peak(
        lambda z: 2 * (peers.bits([z, 1 - z]) + (1 - z) * np.log2(letters - 1)) / (3 + z)
    )
    assert 0 <= known - graph_rate(ising(letters), graph).lower < 1e-6


@pytest.mark.long
def test_the_trapdoor_channel_and_a_memory_that_may_start_out_of_step():
    channel, golden = swapping(True), np.log2((1 + 5**0.5) / 2)
    found = graph_rate(channel, [[0, 1], [2, 3]] * 2)
    assert 0 <= golden - found.lower < 1e-6
    # This update never mends a wrong memory.
    update = np.eye(2)[np.indices((2, 2, 2)).sum(0) % 2]
    given = graph_rate(channel, found.params["successors"], found.params["policy"], update)
    assert given.converged and abs(given.lower - found.lower) < 1e-8


@pytest.mark.long
def test_the_dicode_erasure_channel_over_a_grid_and_its_gradient():
    """Sabag, Permuter and Pfister have the graph and the capacity."""

    def known(e):
        return peers.peak(lambda p: (1 - e) * (p + e * peers.bits([p, 1 - p])) / (e + (1 - e) * p))

    def rate(erasure):
        clean, lost = dicode_erasure(0).kernel, dicode_erasure(1).kernel
        channel = ehjax.FiniteStateChannel((1 - erasure) * clean + erasure * lost)
        return graph_rate(channel, DICODE_GRAPH).value

    erasures = np.array([0.1, 0.5, 0.9])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.array(erasures))
    assert_allclose(values, [known(e) for e in erasures], atol=1e-7)
    assert_allclose(gradients, [(known(e + 1e-4) - known(e - 1e-4)) / 2e-4 for e in erasures], 1e-4)


@pytest.mark.long
def test_a_battery_gets_a_scheme_that_needs_feedback_only_under_noise():
    clean, noisy = Battery(0.5), Battery(0.5, noise=ehjax.symmetric_noise(0.1))
    silences = np.stack([np.minimum(np.arange(8) + 1, 7), np.zeros(8, int)], 1)
    result = graph_rate(clean, silences)
    assert 0 < ehjax.capacity(clean).upper - result.lower < 3e-3
    assert_allclose(ehjax.scheme_rate(clean, result, feedback=False).value, result.lower, atol=1e-8)
    with pytest.raises(ValueError, match="takes feedback"):
        ehjax.transmitter(noisy, result, key=KEY, feedback=False)
    params, sends = jax.tree.map(np.asarray, result.params), noisy.strategies > 0
    assert_pulses(noisy, result, pulses_of_controller(np.asarray(noisy.kernel), sends, **params))
