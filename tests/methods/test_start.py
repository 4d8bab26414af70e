"""A channel that says where it starts."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax import FiniteStateChannel, MarkovSource, constrained

CLEAN = ehjax.MemorylessChannel(np.eye(2))
ONE_INPUT = MarkovSource([[1.0]])
GOLDEN = np.log2((1 + 5**0.5) / 2)


def failing(chance, start=None):
    """The output is the state, which leaves 0 for good with this chance."""
    moves = jax.numpy.array([[1 - chance, chance], [0, 1]])
    return FiniteStateChannel(np.eye(2)[:, None, :, None] * moves[:, None, None], start)


def largest_reachable_eigenvalue(graph, start):
    edges = (np.asarray(graph)[..., None] == np.arange(len(graph))).sum(1)
    reached = np.linalg.matrix_power(edges + np.eye(len(graph)), len(graph))[start] > 0
    return np.abs(np.linalg.eigvals(edges[np.ix_(reached, reached)])).max()


@pytest.mark.parametrize(
    ("graph", "start", "bits"),
    [
        ([[0, 0], [1, -1]], 0, 1),
        ([[0, 0], [1, -1]], 1, 0),
        ([[0, 0], [-1, -1]], None, 1),
        ([[0, 1], [1, 1]], 0, 1),  # the first node is worth leaving
        ([[0, 1], [-1, -1]], 0, 0),
    ],
)
def test_small_graphs(graph, start, bits):
    result = ehjax.capacity(constrained(CLEAN, graph, start))
    assert result.lower <= bits <= result.upper < result.lower + 1e-9


@pytest.mark.long
def test_random_graphs_give_their_largest_reachable_eigenvalue():
    rng, checked = np.random.default_rng(0), 0
    for _ in range(40):
        graph = np.where(rng.random((6, 2)) < 0.25, -1, rng.integers(6, size=(6, 2)))
        growth = largest_reachable_eigenvalue(graph, 0)
        if growth < 0.5:
            with pytest.raises(ValueError, match="from node 0 the graph leads to a dead end"):
                constrained(CLEAN, graph, 0)
            continue
        channel, checked = constrained(CLEAN, graph, 0), checked + 1
        result, proof = ehjax.capacity(channel), ehjax.verify(ehjax.certify(channel))
        for end in (result.lower, result.upper, proof.lower, proof.upper):
            assert float(end) == pytest.approx(np.log2(growth), abs=1e-7), graph
    assert checked > 20


def test_the_start_is_part_of_a_proofs_claim():
    proof = ehjax.certify(constrained(CLEAN, [[0, 0], [1, -1]], 0))
    assert proof["version"] == 3 and "start=0" in ehjax.verify(proof).channel
    elsewhere = proof["channel"] | {"start": 1}
    anywhere = {key: value for key, value in proof["channel"].items() if key != "start"}
    assert ehjax.verify(proof)
    assert not any(ehjax.verify(proof | {"channel": one}) for one in (elsewhere, anywhere))
    with pytest.raises(ValueError, match="needs version 3"):
        ehjax.verify(proof | {"version": 2})


def test_a_likelihood_and_its_slope_from_a_first_state():
    def bits(chance, outputs=(0, 0, 1)):
        return ehjax.log_likelihood(failing(chance, 0), ONE_INPUT, np.array(outputs))

    assert bits(0.1) == pytest.approx(np.log2(0.9 * 0.1))
    assert ehjax.log_likelihood(failing(0.1), ONE_INPUT, [0, 0, 1]) == -np.inf
    assert jax.grad(bits)(0.1) == pytest.approx((1 / 0.1 - 1 / 0.9) / np.log(2))
    assert jax.jit(jax.grad(bits), static_argnums=1)(0.0, (0, 0, 0)) == pytest.approx(
        -2 / np.log(2)
    )


def test_a_simulation_begins_at_the_start():
    sample = ehjax.simulate_channel(
        failing(0.1, 0), ONE_INPUT, 3, key=jax.random.key(0), sequences=4000
    )
    assert (sample.states == 0).mean(0) == pytest.approx([1, 0.9, 0.81], abs=0.025)


@pytest.mark.long
def test_states_out_of_reach_play_no_part_even_when_traced():
    def two_worlds(crossover, start):
        """The state never changes, and only state 0 carries anything."""
        outputs = jax.numpy.stack([ehjax.symmetric_noise(crossover), np.full((2, 2), 0.5)])
        return FiniteStateChannel(outputs[..., None] * np.eye(2)[:, None, None], start)

    exact, uniform = 1 - float(ehjax.binary_entropy(0.2)), MarkovSource([[0.5, 0.5]])
    rate = ehjax.information_rate(two_worlds(0.2, 0), uniform, key=jax.random.key(0), samples=2**14)
    assert rate.lower <= exact <= rate.upper
    value, slope = jax.jit(jax.value_and_grad(lambda p: ehjax.genie_bound(two_worlds(p, 0)).value))(
        0.2
    )
    assert (value, slope) == pytest.approx((exact, -2))
    assert ehjax.capacity(two_worlds(0.2, 1)).upper < 1e-9


@pytest.mark.long
def test_a_harvesting_channel_can_be_constrained():
    sparse = ehjax.run_length_graph(1)
    channel = constrained(ehjax.EnergyHarvestingChannel(1.0), sparse)
    assert isinstance(channel, ehjax.CausalStateChannel)
    assert ehjax.genie_bound(channel).value == pytest.approx(GOLDEN)


def test_a_constraint_keeps_the_harvests_that_both_sides_see():
    seen = ehjax.EnergyHarvestingChannel(
        0.4, noise=ehjax.symmetric_noise(0.1), receiver_sees="harvest"
    )
    assert constrained(seen, [[0, 0]])._heard.tolist() == seen._heard.tolist() == [0, 1, 0, 1]


@pytest.mark.long
def test_a_symbol_that_risks_a_dead_end_is_forbidden():
    """A pulse is due in every second slot, and energy comes just as often."""
    every_second = ehjax.HarvestProcess([[1, 0], [0, 1]], [[0, 1], [1, 0]])
    channel = constrained(
        ehjax.EnergyHarvestingChannel(1, harvest=every_second), ehjax.run_length_graph(0, 1)
    )
    assert ehjax.genie_bound(channel).upper < 1e-9
    with pytest.raises(ValueError, match="dead end"):
        constrained(
            ehjax.EnergyHarvestingChannel(0.9, harvest=every_second), ehjax.run_length_graph(0, 1)
        )
