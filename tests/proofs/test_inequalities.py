"""The checker's kernels and inequalities against the solvers', on random channels and tables."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax.channels._description import describe
from ehjax.channels._views import View, every_action, every_action_shape, viewed_kernel
from ehjax.finite_state.controller._judge import ControllerProof
from ehjax.finite_state.dual._judge import DualProof
from ehjax.finite_state.plans._judge import PlanProof
from ehjax.finite_state.source._judge import SourceProof, Windows
from ehjax.finite_state.window._judge import Window, WindowProof
from ehjax.methods._candidate import Candidate, judged
from ehjax.proofs._offers import written
from ehjax.proofs._packing import evidence, packed
from ehjax.proofs.checker import _balls, _source
from ehjax.proofs.checker._channel import read_channel
from ehjax.proofs.checker._methods import proved_bits, read_evidence
from ehjax.proofs.checker._reading import Unproved
from tests.properties.generators import generator, random_harvesting, random_kernel

NOISY = ehjax.EnergyHarvestingChannel(0.4, noise=[[0.8, 0.2, 0], [0.1, 0.3, 0.6]], discharge=0.1)
NODES, MEMORIES, HEADS, BELIEFS = 70, 6, 2, 9


def read(channel):
    return read_channel({k: v for k, v in describe(channel).items() if k != "strategies"})


def bits(end, channel, fields, feedback=False):
    return float(proved_bits(end, read(channel), feedback, read_evidence(end, fields)))


def assert_agree(end, channel, candidate, feedback=False):
    expected = float(judged(channel, candidate).nats) / np.log(2)
    assert bits(end, channel, written(candidate), feedback) == pytest.approx(expected, abs=1e-8)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (_balls, _source):
        monkeypatch.setattr(module, "AT_ONCE", 200)


@pytest.mark.parametrize(
    "draw", [0, *(pytest.param(n, marks=pytest.mark.long) for n in range(1, 9))]
)
def test_the_checker_builds_the_same_harvesting_kernel(draw):
    batch = random_harvesting(generator("proof kernels", draw), 3, largest_battery=2)._checked()
    for index in range(3):
        channel = jax.tree.map(lambda x, i=index: x[i] if x.shape[:1] == (3,) else x, batch)
        pairs = [(read(channel).symbol_kernel(), channel.input_kernel)]
        every_map = viewed_kernel(channel, every_action(channel))
        pairs.append((read(channel).every_map_kernel(), every_map))
        for built, expected in pairs:
            assert built.ball.mid == pytest.approx(np.asarray(expected), abs=1e-14)
            assert (built.possible == (expected > 0)).all() and built.ball.rad.max() < 1e-14


def test_a_chance_too_small_for_a_float_is_still_possible():
    fields = describe(ehjax.EnergyHarvestingChannel(0.5)) | {"q": "1e-390"}
    del fields["strategies"]
    assert read_channel(fields).symbol_kernel().possible[0, 0, 0].all()


def bare(rng):
    return ehjax.FiniteStateChannel(random_kernel(rng, "sparse", 3, 2, 3))


def graph(rng, states, outputs):
    return rng.integers(NODES, size=(NODES, outputs)), np.ones((NODES, states), bool)


@pytest.mark.parametrize("harvesting", [False, True])
def test_dual(harvesting):
    rng = generator("dual", harvesting)
    channel = NOISY if harvesting else bare(rng)
    s, u, y, _ = every_action_shape(channel)
    beliefs = np.vstack([np.eye(s), rng.dirichlet(np.ones(s), BELIEFS - s)])
    tables = DualProof(
        *graph(rng, s, y),
        rng.random((NODES, y)),
        beliefs,
        rng.integers(BELIEFS, size=(BELIEFS, u, y, 2)),
        rng.dirichlet([0.2, 0.2], (BELIEFS, u, y)),
        rng.normal(size=(NODES, BELIEFS)).astype(np.float32),
    )
    assert_agree("upper", channel, Candidate("dual", 0, every_action(channel), tables))


def controller(rng, states, inputs, outputs, blind):
    policy = rng.random((1 if blind else NODES, inputs, MEMORIES))
    update = rng.random((inputs, MEMORIES, 1 if blind else outputs, HEADS))
    return ControllerProof(
        *graph(rng, states, outputs),
        np.broadcast_to(policy, (NODES, inputs, MEMORIES)),
        np.broadcast_to(update, (inputs, MEMORIES, outputs, HEADS)),
        rng.random((NODES, states, MEMORIES)),
        rng.normal(size=(NODES, states, MEMORIES)),
    )


@pytest.mark.parametrize("name", ["controller", "blind_controller", "noiseless_controller"])
def test_controllers(name):
    view = every_action(NOISY)._replace(noiseless=name == "noiseless_controller")
    tables = controller(generator(name), 2, 2, 3 - view.noiseless, name == "blind_controller")
    assert_agree("lower", NOISY, Candidate(name, 0, view, tables), feedback=name == "controller")


@pytest.mark.parametrize(("histories", "windows"), [(1, Windows(1, 1)), (4, Windows(5, 3))])
def test_source(histories, windows):
    rng = generator("source", histories)
    channel = ehjax.FiniteStateChannel(random_kernel(rng, "dense", 3, 2, 3))
    mass, values = rng.random((2, histories, 3))
    tables = SourceProof(rng.dirichlet([1, 1], histories), mass / mass.sum(), values)
    assert_agree("lower", channel, Candidate("source", 0, View(), tables, windows))


@pytest.mark.parametrize("window", [Window(1, 2, 3), Window(3, 2, 2)])
def test_window(window):
    rng = generator("window", window)
    tables = WindowProof(*contexts(rng, window), rng.random((3, 5, 2**window.past)))
    assert_agree("upper", bare(rng), Candidate("window", 0, View(), tables, window))


def contexts(rng, window):
    successors = rng.integers(5, size=(5, window.classes))
    return (
        np.arange(3) % window.classes,
        successors,
        rng.random((3, 5 * window.classes**window.past)),
    )


@pytest.mark.parametrize(("window", "shorter"), [(Window(1, 2, 3), 2), (Window(3, 3, 2), 42)])
def test_plans(window, shorter):
    rng = generator("plans", window)
    tables = PlanProof(
        *contexts(rng, window),
        np.vstack([np.eye(2), rng.dirichlet([1, 1], BELIEFS - 2)]),
        rng.integers(BELIEFS, size=(BELIEFS, 2, 2, 2)),
        rng.dirichlet([0.2, 0.2], (BELIEFS, 2, 2)),
        rng.normal(size=(shorter, BELIEFS, 5)),
    )
    candidate = Candidate("plans", 0, every_action(NOISY)._replace(noiseless=True), tables, window)
    assert_agree("upper", NOISY, candidate)
    with pytest.raises(Unproved, match="does not hold with feedback"):
        bits("upper", NOISY, written(candidate), feedback=True)


def test_a_blind_controller_cannot_hide_the_outputs_in_its_clock():
    tables = controller(generator("clock"), 2, 2, 3, blind=True)
    fields = written(Candidate("blind_controller", 0, every_action(NOISY), tables))
    spying = {"clock": packed(np.arange(NODES)), "policy": packed(tables.policy)}
    with pytest.raises(Unproved, match="clock depends on the outputs"):
        bits("lower", NOISY, fields | spying)


def test_a_split_cannot_use_a_belief_that_the_posterior_rules_out():
    """The state never moves, so no weight may reach the belief with the tempting value."""
    frozen = ehjax.FiniteStateChannel(np.einsum("uy,st->suyt", np.eye(2), np.eye(2)))
    tables = {
        "successors": np.zeros((1, 2), int),
        "live": np.ones((1, 2), bool),
        "test_law": np.ones((1, 2)),
        "beliefs": np.eye(2),
        "corners": np.ones((2, 2, 2, 1), int),
        "weights": np.ones((2, 2, 2, 1)),
        "values": np.array([[0, -9.0]]),
    }
    assert bits("upper", frozen, evidence("dual", tables)) == pytest.approx(1)


def revealing(next_state):
    """The output is the input in state 0, and a fair coin in state 1."""
    outputs = np.stack([np.eye(2), np.full((2, 2), 0.5)])
    return ehjax.FiniteStateChannel(outputs[..., None] * np.eye(2)[next_state])


STATE, INPUT, OUTPUT = np.indices((2, 2, 2))
UNIFORM = evidence("revealed", {"policy": np.ones((2, 2)), "values": np.zeros((2, 2))})


def test_the_revealed_rate_counts_the_worst_state_that_recurs():
    assert bits("lower", revealing(0 * STATE), UNIFORM) == pytest.approx(1)
    assert bits("lower", revealing(STATE), UNIFORM) == pytest.approx(0, abs=1e-12)


def test_the_revealed_rate_needs_both_sides_to_know_the_state():
    with pytest.raises(Unproved, match="outputs do not reveal"):
        bits("lower", revealing(INPUT), UNIFORM, feedback=True)
    with pytest.raises(Unproved, match="does not know the state without feedback"):
        bits("lower", revealing(OUTPUT), UNIFORM)
    assert bits("lower", revealing(OUTPUT), UNIFORM, feedback=True) == pytest.approx(0, abs=1e-12)


def test_the_genie_bound_counts_the_best_state_that_can_recur():
    test_law = np.einsum("st,y->syt", np.eye(2), np.ones(2))
    fields = evidence("genie", {"test_law": test_law, "values": np.zeros((2, 2))})
    assert bits("upper", revealing(STATE), fields) == pytest.approx(1)
    assert bits("upper", revealing(1 + 0 * STATE), fields) == pytest.approx(0, abs=1e-12)
