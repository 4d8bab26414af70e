import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ehjax
from ehjax import EnergyHarvestingChannel, FiniteStateChannel
from ehjax.channels._views import every_action, every_action_shape, viewed_kernel
from ehjax.finite_state._effort import EFFORTS
from ehjax.finite_state.upper.dual._belief_search import split
from ehjax.finite_state.upper.dual._sizes import dual_sizes
from experiments.kernels import swapping
from tests import peers
from tests.reference import reference


def with_feedback(kernel, effort=0):
    return ehjax.capacity(FiniteStateChannel(kernel), feedback=True, effort=effort)


@pytest.mark.parametrize(("trapdoor", "known"), [(True, 0.694242), (False, 0.575522)])
def test_known_feedback_capacities(trapdoor, known):
    result = with_feedback(swapping(trapdoor).kernel)
    assert result.lower <= known <= result.upper <= result.lower + 2e-3
    assert result.converged
    assert result.stderr == 0


@pytest.mark.long
@pytest.mark.parametrize("place", [2, 4, 7])
def test_the_unit_battery_as_a_bare_kernel(place):
    q, known = reference("capacity", 2)[:, place]
    result = with_feedback(EnergyHarvestingChannel(q).kernel)
    assert result.lower <= known <= result.upper <= result.lower + 5e-3


@pytest.mark.long
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0.15, 1.0]))
def test_no_source_passes_the_upper_end(seed, spread):
    random = np.random.default_rng(seed)
    kernel = 0.999 * random.dirichlet(np.full(4, spread), (2, 2)).reshape(2, 2, 2, 2) + 0.00025
    result = with_feedback(kernel)
    source = ehjax.MarkovSource(random.dirichlet([8, 8], 2))
    rate = ehjax.information_rate(
        FiniteStateChannel(kernel), source, key=jax.random.key(seed), samples=2**17
    )
    assert rate.lower <= result.params["bounds"]["dual"]
    assert result.params["rates"]["controller"] <= min(result.params["bounds"].values())
    assert result.upper - result.lower < 0.01


def test_a_memoryless_channel_gives_its_blahut_arimoto_capacity():
    rows = np.array([[0.85, 0.15], [0.35, 0.65]])
    known = peers.peak(lambda p: peers.bits([1 - p, p] @ rows) - [1 - p, p] @ peers.bits(rows, 1))
    one_state = ehjax.capacity(FiniteStateChannel(rows[None, :, :, None]))
    assert one_state.value == pytest.approx(known, abs=1e-9)
    assert one_state.converged
    idle_state = with_feedback(np.einsum("uy,st->suyt", rows, [[0.9, 0.1], [0.4, 0.6]]))
    assert known - 1e-4 <= idle_state.lower <= known <= idle_state.upper <= known + 1e-4


def test_a_reducible_channel_is_bracketed_from_every_start():
    clean, useless = np.eye(2), np.full((2, 2), 0.5)
    result = with_feedback(np.einsum("suy,st->suyt", [clean, useless], np.eye(2)))
    assert (result.lower, result.upper) == pytest.approx((0, 1), abs=1e-6)


def simulated_directed_information(kernel, controller, chains=400, slots=500):
    """Run the controller, with one filter for the receiver and one that knows the inputs."""
    successors, policy, update = (controller[k] for k in ("successors", "policy", "update"))
    random, each = np.random.default_rng(0), np.arange(chains)

    def draw(laws):
        return (laws.cumsum(-1) < random.random((chains, 1)) * laws.sum(-1, keepdims=True)).sum(-1)

    node, memory = np.zeros((2, chains), int)
    informed = np.tile(np.eye(1, len(kernel)), (chains, 1))
    receiver = informed[:, :, None] * np.eye(1, len(update[0]))
    total = np.zeros(chains)
    for slot in range(slots + 50):
        sent = draw(policy[node, :, memory])
        branches = np.einsum("cs,scyt->cyt", informed, kernel[:, sent])
        seen = draw(branches.sum(-1))
        guesses = np.einsum("csm,cum,suyt->cyumt", receiver, policy[node], kernel, optimize=True)
        if slot >= 50:
            total += peers.bits(guesses.sum((2, 3, 4)), 1) - peers.bits(branches.sum(-1), 1)
        receiver = np.einsum("cumt,umck->ctk", guesses[each, seen], update[:, :, seen])
        receiver /= receiver.sum((1, 2), keepdims=True)
        informed = branches[each, seen] / branches[each, seen].sum(-1, keepdims=True)
        node, memory = successors[node, seen], draw(update[sent, memory, seen])
    return total.mean() / slots, total.std() / slots / chains**0.5


@pytest.fixture(scope="module")
def battery_two():
    def total(q):
        result = ehjax.capacity(EnergyHarvestingChannel(q, battery=2), effort=0)
        return result.value.sum(), result

    return jax.tree.map(
        np.asarray, jax.grad(total, has_aux=True)(np.array([0, 0.45, 0.5, 0.55, 1]))
    )


@pytest.mark.long
def test_battery_two(battery_two):
    slopes, result = battery_two
    assert result.converged.all()
    assert (result.upper - result.lower <= [0, 0.02, 0.02, 0.02, 1e-9]).all()
    assert result.value[0] == 0 and result.upper[-1] == 1
    assert result.upper[2] < 0.8495492
    assert slopes[0] > 10 and slopes[-1] == pytest.approx(0, abs=1e-6)
    assert slopes[2] == pytest.approx((result.value[3] - result.value[1]) / 0.1, abs=0.02)


@pytest.mark.long
def test_the_controller_earns_its_lower_end_in_simulation(battery_two):
    result = battery_two[1]
    controller = result[2].params["controller"]
    kernel = np.asarray(EnergyHarvestingChannel(0.5, battery=2).kernel)
    rate, stderr = simulated_directed_information(kernel, controller)
    assert stderr < 1e-3
    assert result.lower[2] - 3.3 * stderr <= rate <= result.lower[2] + 0.005


@pytest.mark.long
def test_with_noise_only_feedback_lets_a_controller_count():
    channel = EnergyHarvestingChannel(0.5, noise=ehjax.symmetric_noise(0.1))
    plain = ehjax.capacity(channel, effort=0, tol=2e-3)
    helped = with_feedback(channel.kernel)
    assert plain.stderr == 0
    assert "controller" not in plain.params
    assert not plain.converged
    assert plain.lower + 0.02 < helped.lower <= helped.upper <= helped.lower + 2e-3
    assert plain.upper >= helped.lower


@given(st.integers(0, 10**6))
def test_a_split_mixes_back_to_the_belief(seed):
    random = np.random.default_rng(seed)
    points = random.dirichlet(np.full(4, 0.3), 30) * (random.random((30, 4)) < 0.8) + [
        1e-9,
        0,
        0,
        0,
    ]
    points /= points.sum(1, keepdims=True)
    beliefs = np.vstack([np.eye(4), points[1:]])
    (corners,), (weights,) = split(points[:1], beliefs)
    assert (weights >= 0).all()
    np.testing.assert_allclose(weights @ beliefs[corners], points[0], atol=1e-12)


def test_the_upper_end_ranges_over_every_map_whatever_strategies_were_chosen():
    chosen = EnergyHarvestingChannel(0.5, battery=2, burstiness=0.5, strategies=[[0, 0, 0]])
    assert viewed_kernel(chosen, every_action(chosen)).shape == (6, 16, 2, 6)
    assert every_action_shape(chosen) == (6, 16, 2, 6)
    assert len(EnergyHarvestingChannel(0.5, battery=40)._listed_strategies) == 41


def test_a_channel_past_the_searches_skips_them():
    shape = every_action_shape(EnergyHarvestingChannel(0.5, battery=200))
    assert dual_sizes(shape, 1, EFFORTS[-1]) is None


def test_a_bad_effort_is_refused():
    with pytest.raises(ValueError, match="effort must be a whole number from 0 to the limit of 3"):
        ehjax.capacity(EnergyHarvestingChannel(0.5, battery=2), effort=9)


@pytest.mark.long
@pytest.mark.parametrize("feedback", [False, True])
def test_a_traced_kernel_gets_a_true_bracket(feedback):
    solve = jax.jit(lambda k: ehjax.capacity(FiniteStateChannel(k), feedback=feedback, effort=0))
    result = solve(swapping(True).kernel)
    known = 0.694242 if feedback else 0.57495
    assert known - 1e-3 < result.lower <= known <= result.upper < known + 1.7e-3


def test_an_absorbing_state_gives_no_nan():
    kernel = np.zeros((2, 3, 2, 2))
    kernel[0, 0, 0, 0] = kernel[0, 1, 1, 0] = kernel[0, 2, 0, 1] = kernel[1, :, 0, 1] = 1
    result = with_feedback(kernel)
    assert (result.lower, result.upper) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.long
def test_a_large_battery_has_a_proved_lower_end():
    result = ehjax.capacity(EnergyHarvestingChannel(0.3, battery=64), effort=0)
    assert result.stderr == 0
    assert 0.85 < result.lower < result.upper < ehjax.binary_entropy(0.3)


@pytest.mark.long
def test_a_kernel_of_32_states_keeps_a_dual_bound():
    """Sixteen idle copies of each state leave the trapdoor's capacity as it is."""
    idle = np.random.default_rng(0).dirichlet(np.ones(16), 16)
    result = with_feedback(
        np.einsum("suyt,ab->sauytb", swapping(True).kernel, idle).reshape(32, 2, 2, 32)
    )
    assert (
        result.lower
        <= 0.694242
        <= result.params["bounds"]["dual"]
        < result.params["bounds"]["genie"] - 0.2
    )
