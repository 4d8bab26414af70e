"""The checker's kernels and inequalities against the solvers', on random channels and tables."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import ehjax
from ehjax.channels._description import describe
from ehjax.channels._views import View, every_action, every_action_shape, viewed_kernel
from ehjax.finite_state._method import Candidate, Problem
from ehjax.finite_state.lower.controller._judge import ControllerProof
from ehjax.finite_state.lower.source._judge import SourceProof, Windows
from ehjax.finite_state.upper.delay._judge import DelayProof
from ehjax.finite_state.upper.dual._judge import DualProof
from ehjax.finite_state.upper.window._judge import Window, WindowProof
from ehjax.methods._table import METHODS
from ehjax.proofs import _offers
from ehjax.proofs._packing import evidence, packed
from ehjax.proofs.checker import _balls, _source
from ehjax.proofs.checker._channel import every_action as every_checked_action
from ehjax.proofs.checker._channel import read_channel
from ehjax.proofs.checker._reading import Unproved
from tests.by_hand import battery
from tests.proofs.tampering import checked_bits as bits
from tests.proofs.tampering import read
from tests.properties.generators import generator, random_harvesting, random_kernel

NOISY = ehjax.EnergyHarvestingChannel(0.4, noise=[[0.8, 0.2, 0], [0.1, 0.3, 0.6]], discharge=0.1)
NODES, MEMORIES, HEADS, BELIEFS = 70, 6, 2, 9


def written(candidate, channel=NOISY):
    return _offers.written(Problem(channel, False), candidate)


def assert_agree(end, channel, candidate, feedback=False):
    expected = float(
        METHODS[candidate.name].certificate.judge(Problem(channel, feedback), candidate)
    ) / np.log(2)
    fields = written(candidate, channel)
    assert bits(end, channel, fields, feedback) == pytest.approx(expected, abs=1e-8)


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
        pairs.append((every_checked_action(read(channel), pairs[0][0]), every_map))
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
    assert_agree("upper", channel, Candidate(0, every_action(channel), tables, name="dual"))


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
    assert_agree(
        "lower", NOISY, Candidate(0, view, tables, name=name), feedback=name == "controller"
    )


@pytest.mark.parametrize(("histories", "windows"), [(1, Windows(1, 1)), (4, Windows(5, 3))])
def test_source(histories, windows):
    rng = generator("source", histories)
    channel = ehjax.FiniteStateChannel(random_kernel(rng, "dense", 3, 2, 3))
    mass, values = rng.random((2, histories, 3))
    tables = SourceProof(rng.dirichlet([1, 1], histories), mass / mass.sum(), values)
    assert_agree("lower", channel, Candidate(0, View(), tables, windows, name="source"))


@pytest.mark.parametrize("window", [Window(1, 2, 3), Window(3, 2, 2)])
def test_window(window):
    rng = generator("window", window)
    tables = WindowProof(*contexts(rng, window), rng.random((3, 5, 2**window.past)))
    assert_agree("upper", bare(rng), Candidate(0, View(), tables, window, name="window"))


def contexts(rng, window):
    successors = rng.integers(5, size=(5, window.classes))
    return (
        np.arange(3) % window.classes,
        successors,
        rng.random((3, 5 * window.classes**window.past)),
    )


def delay_candidate(window, shorter, beliefs):
    rng = generator("delay", window, beliefs)
    classes, successors, test = contexts(rng, window)
    tables = DelayProof(
        classes,
        successors,
        np.ones((5, 2), bool),
        test,
        np.vstack([np.eye(2), rng.dirichlet([1, 1], beliefs - 2)]),
        rng.integers(beliefs, size=(beliefs, 2, 2, 2)),
        rng.dirichlet([0.2, 0.2], (beliefs, 2, 2)),
        rng.normal(size=(shorter, beliefs, 5 * 2**window.past)),
    )
    return Candidate(0, View(), tables, window, name="delay")


@pytest.mark.parametrize(
    ("window", "shorter"),
    [(Window(3, 1, 3), 1), pytest.param(Window(1, 3, 2), 8, marks=pytest.mark.long)],
)
def test_delay_with_beliefs(window, shorter):
    candidate = delay_candidate(window, shorter, BELIEFS)
    assert_agree("upper", NOISY, candidate)
    with pytest.raises(Unproved, match="does not hold with feedback"):
        bits("upper", NOISY, written(candidate), feedback=True)

    live = np.ones((5, 2), bool)
    live[candidate.tables.successors[0, 0], 0] = False
    leaking = candidate._replace(tables=candidate.tables._replace(live=live))
    assert METHODS["delay"].judged(Problem(NOISY, False), leaking).nats == np.inf
    with pytest.raises(Unproved, match="leaves the live pairs"):
        bits("upper", NOISY, written(leaking))


def test_a_blind_controller_cannot_hide_the_outputs_in_its_clock():
    tables = controller(generator("clock"), 2, 2, 3, blind=True)
    fields = written(Candidate(0, every_action(NOISY), tables, name="blind_controller"))
    spying = {"clock": packed(np.arange(NODES)), "policy": packed(tables.policy)}
    with pytest.raises(Unproved, match="clock depends on the outputs"):
        bits("lower", NOISY, fields | spying)


@pytest.mark.parametrize("spy", ["policy", "update"])
def test_the_judge_tests_that_a_blind_controller_is_blind(spy):
    blind, seeing = (controller(generator("spy"), 2, 2, 3, blind) for blind in (True, False))
    tables = blind._replace(**{spy: getattr(seeing, spy)})
    candidate = Candidate(0, every_action(NOISY), tables, name="blind_controller")
    judged = METHODS["blind_controller"].judged
    assert judged(Problem(NOISY, False), candidate).nats == -np.inf
    assert np.isfinite(judged(Problem(NOISY, True), candidate).nats)


def test_a_blind_controller_may_hear_the_harvests_and_no_more():
    channel = ehjax.EnergyHarvestingChannel(0.4, noise=ehjax.z_noise(0.2), receiver_sees="harvest")
    rng = generator("heard")
    update = rng.random((2, MEMORIES, 2, HEADS))[:, :, [0, 1, 0, 1]]
    tables = controller(rng, 2, 2, 4, blind=True)._replace(update=update)
    candidate = Candidate(0, every_action(channel), tables, name="blind_controller")
    assert_agree("lower", channel, candidate)
    spying = written(candidate, channel) | {"heard": packed(np.array([0, 0, 1, 1]))}
    with pytest.raises(Unproved, match="hears what needs feedback"):
        bits("lower", channel, spying)


@pytest.mark.parametrize(
    "channel",
    [NOISY, ehjax.CausalStateChannel(NOISY.input_kernel, NOISY.feasible)],
    ids=["built in", "by hand"],
)
def test_delay_with_the_states_alone_is_the_bound_of_earlier_proofs(channel):
    candidate = delay_candidate(Window(2, 1, 2), 1, 2)
    assert_agree("upper", channel, candidate)
    fields = written(candidate, channel)
    earlier = {name: fields[name] for name in fields.keys() - {"live", "beliefs", "corners"}}
    del earlier["weights"], earlier["plan_slots"]
    earlier |= {"method": "delay", "values": packed(candidate.tables.values[0].T.reshape(4, 5, 2))}
    assert bits("upper", channel, earlier) == pytest.approx(bits("upper", channel, fields))
    with pytest.raises(Unproved, match="does not hold with feedback"):
        bits("upper", channel, earlier, feedback=True)


def test_clean_outputs_that_misfit_are_paid_for():
    """Naming all moves alike hides the symbol from the bound, so Fano's term must restore it."""
    tables = {
        "classes": np.zeros(2, int),
        "successors": np.zeros((1, 1), int),
        "test_law": np.array([[0.55], [0.45]]),
        "values": np.zeros((1, 1, 2)),
        "clean": np.zeros((2, 2, 2), int),
    }
    expected = ehjax.binary_entropy(0.1) + 0.1
    assert bits("upper", battery(0.5, 1, 0.45), evidence("delay", tables, past=0)) == pytest.approx(
        expected
    )


def test_the_window_bound_is_refused_for_a_transmitter_that_sees_the_state():
    rng, window = generator("seen window"), Window(1, 2, 3)
    tables = WindowProof(*contexts(rng, window), rng.random((3, 5, 2)))
    fields, kernel = written(Candidate(0, View(), tables, window, name="window")), bare(rng).kernel
    assert bits("upper", ehjax.FiniteStateChannel(kernel), fields) > 0
    with pytest.raises(Unproved, match="sees its battery or state"):
        bits("upper", ehjax.CausalStateChannel(kernel), fields)


@pytest.mark.parametrize("seen", ["harvest", "battery"])
def test_the_checker_builds_what_the_receiver_sees(seen):
    weather = ehjax.HarvestProcess([[0.9, 0.1, 0], [0.2, 0.5, 0.3]], [[0.9, 0.1], [0.3, 0.7]])
    for harvests in ({"harvest": weather}, {"harvest_size": 2, "burstiness": 0.3}):
        channel = ehjax.EnergyHarvestingChannel(
            0.7,
            2,
            2,
            NOISY.noise,
            discharge=0.2,
            harvest_first=True,
            receiver_sees=seen,
            **harvests,
        )
        built = read(channel).symbol_kernel()
        assert built.ball.mid == pytest.approx(np.asarray(channel.input_kernel), abs=1e-14)
        assert (built.possible == (channel.input_kernel > 0)).all()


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


def test_a_hidden_source():
    rng = generator("hidden")
    tables = SourceProof(rng.dirichlet(np.ones(6), 3), rng.random((3, 2)), rng.normal(size=(3, 2)))
    candidate = Candidate(0, every_action(NOISY), tables, Windows(4, 3), name="hidden_source")
    assert_agree("lower", NOISY, candidate)


@pytest.mark.parametrize("name", ["plans-proof-3", "proof-4-belief-delay"])
def test_a_saved_bound_without_feedback_still_holds_and_is_tight(name):
    proof = json.loads((Path(__file__).parents[1] / "samples" / f"{name}.json").read_text())
    assert ehjax.verify(proof)
    assert not ehjax.verify(proof | {"upper": f"{float(proof['upper']) - 1e-5:.6f}"})
    assert "does not hold with feedback" in ehjax.verify(proof | {"feedback": True}).reason
