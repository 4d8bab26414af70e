"""The checker against the judges that read a battery's parts or its clock, on random tables."""

import dataclasses

import numpy as np
import pytest

import ehjax
from ehjax.finite_state._method import Candidate
from ehjax.finite_state.upper.dual._judge import DualProof
from ehjax.finite_state.upper.throughput._judge import ThroughputProof
from ehjax.finite_state.upper.virtual._judge import VirtualProof
from ehjax.methods._table import METHODS
from ehjax.proofs._offers import written
from ehjax.proofs.checker._reading import Unproved
from tests.batteries import by_parts, clocked_channel, random_code
from tests.proofs.tampering import changed, checked_bits
from tests.properties.generators import generator

CHANNEL = clocked_channel(generator("parts", 0))
NAMES = ["virtual_battery", "throughput", "codeword", "clocked_dual"]


def random_candidate(name, channel=CHANNEL):
    rng, battery = generator(name, 0), by_parts(channel).battery
    levels, sizes = len(battery.feasible), len(battery.sizes)
    modes, outputs = (channel._period, channel._modes // channel._period), channel._outputs
    if name == "codeword":
        return Candidate(0, tables=random_code(rng, channel), sizes=3, name=name)
    if name == "virtual_battery":
        shapes = (4, outputs), (4, outputs, 4), (sizes, 4, 4), (levels, 4)
        tables = VirtualProof(*(rng.random((*modes, *shape)) for shape in shapes))
    elif name == "throughput":
        nodes = channel.battery * np.array([0, 0.1, 0.5, 0.8, 1])
        lines, worth = 5 * rng.random((*modes, 4, sizes)), rng.random((*modes, 5))
        tables = ThroughputProof(rng.random((6, outputs)), rng.random(6), nodes, lines, worth)
    else:
        states, splits, phases = 6, (8, 2 * 36, outputs), np.arange(6) % 2
        tables = DualProof(
            2 * rng.integers(3, size=(6, outputs)) + 1 - phases[:, None],
            np.ones((6, states), bool),
            rng.random((6, outputs)),
            np.vstack([np.eye(states), rng.dirichlet(np.ones(states), 2)]),
            rng.integers(8, size=(*splits, 2)),
            rng.dirichlet([0.2, 0.2], splits),
            rng.normal(size=(6, 8)),
            phases,
        )
    return Candidate(0, tables=tables, name=name)


def assert_agree(name, channel):
    method, problem, candidate = METHODS[name], by_parts(channel), random_candidate(name, channel)
    expected = float(method.certificate.judge(problem, candidate)) / np.log(2)
    proved = checked_bits(method.end, channel, written(problem, candidate))
    assert proved == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_the_checker_agrees_with_the_judge(name):
    assert_agree(name, CHANNEL)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES[:3])
def test_they_agree_on_large_bursty_harvests_that_are_spent_first(name):
    options = {"costs": [0, 2, 9], "harvest_size": 3, "burstiness": 0.4, "harvest_first": True}
    assert_agree(name, ehjax.EnergyHarvestingChannel(0.3, 2, 3, **options))


@pytest.mark.parametrize("name", ["codeword", "clocked_dual"])
def test_modes_that_can_skip_a_phase_have_no_clock(name):
    moves = 0.999 * np.asarray(CHANNEL.harvest.transitions) + 0.001 * np.eye(4)
    process = ehjax.HarvestProcess(CHANNEL.harvest.units, moves)
    slipping, problem = CHANNEL._with(harvest=process), by_parts(CHANNEL)
    method, fields = METHODS[name], written(problem, random_candidate(name))
    with pytest.raises(Unproved, match="do not keep its clock"):
        checked_bits(method.end, slipping, fields)
    problem = dataclasses.replace(problem, channel=slipping._checked())
    assert np.isinf(method.judged(problem, random_candidate(name)).nats)


@pytest.mark.parametrize("name", NAMES[:2])
def test_no_bound_is_given_for_a_receiver_that_sees_the_battery(name):
    seeing, problem = CHANNEL._with(receiver_sees="battery"), by_parts(CHANNEL)
    with pytest.raises(Unproved, match="the battery tells the receiver more"):
        checked_bits("upper", seeing, written(problem, random_candidate(name)))
    problem = dataclasses.replace(problem, channel=seeing)
    assert METHODS[name].judged(problem, random_candidate(name)).nats == np.inf


@pytest.mark.parametrize(
    ("name", "table", "wrong", "reason"),
    [
        ("throughput", "levels", np.array([0, 0.1, 0.5, 0.8, 1]), "from empty to full"),
        ("throughput", "levels", np.array([0, 1, 0.5, 1.5, 2]), "from empty to full"),
        ("clocked_dual", "phases", np.zeros(6, int), "skips a phase"),
    ],
)
def test_tables_that_leave_something_out_prove_nothing(name, table, wrong, reason):
    problem, candidate = by_parts(CHANNEL), random_candidate(name)
    with pytest.raises(Unproved, match=reason):
        checked_bits("upper", CHANNEL, changed(written(problem, candidate), table, wrong))
    spoilt = candidate._replace(tables=candidate.tables._replace(**{table: wrong}))
    assert METHODS[name].judged(problem, spoilt).nats == np.inf
