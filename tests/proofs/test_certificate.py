"""Proofs written from the searches of `capacity`."""

import json
from decimal import Decimal

import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, FiniteStateChannel, HarvestProcess, MemorylessChannel
from ehjax.cli._main import main
from ehjax.proofs import _certificate
from ehjax.proofs.checker import _reading
from tests.proofs.tampering import assert_every_part_counts, changed
from tests.properties.generators import MATRIX_KINDS, generator, random_budget, random_matrix

NOISE = [[0.9, 0.1], [0.2, 0.8]]
TRAPDOOR = (
    np.einsum("sy,ut->suyt", *[np.eye(2)] * 2) + np.einsum("uy,st->suyt", *[np.eye(2)] * 2)
) / 2


def certified(channel, within, **asked):
    """A proof, after its trip through a file, whose bracket is that of `capacity`."""
    proof = json.loads(json.dumps(ehjax.certify(channel, **asked), allow_nan=False))
    verdict, result = ehjax.verify(proof), ehjax.capacity(channel, **asked)
    assert verdict and verdict.feedback == asked.get("feedback", False)
    assert float(verdict.lower) == pytest.approx(float(result.lower), abs=within)
    assert float(verdict.upper) == pytest.approx(float(result.upper), abs=within)
    return proof


def methods(proof):
    return proof["lower_evidence"]["method"], proof["upper_evidence"]["method"]


def test_a_memoryless_channel_with_a_budget():
    proof = certified(MemorylessChannel(NOISE, [0, 1], 0.2), 1e-9)
    assert_every_part_counts(proof, "upper")
    assert_every_part_counts(proof, "lower", spare=["law"])  # a dearer law is made to fit
    greedy = changed(proof, "lower_evidence.law", np.ones(2))
    assert not ehjax.verify(greedy | {"lower": float(proof["upper"]) + 1e-9})
    assert "lower end" in ehjax.verify(changed(proof, "channel.budget", 0.1999)).reason
    assert "upper end" in ehjax.verify(changed(proof, "channel.costs", [0, 0.999])).reason
    assert ehjax.verify(proof).q is None


@pytest.mark.long
@pytest.mark.parametrize("kind", MATRIX_KINDS)
def test_awkward_matrices_close(kind):
    rng = generator("certified", kind)
    for budget in [(), *(random_budget(rng, 12) for _ in range(4))]:
        proof = certified(MemorylessChannel(random_matrix(rng, kind, 12, 8), *budget), 1e-9)
        assert Decimal(proof["upper"]) - Decimal(proof["lower"]) <= 1e-9


@pytest.mark.parametrize(
    "channel",
    [
        FiniteStateChannel(np.reshape(NOISE, (1, 2, 2, 1))),
        EnergyHarvestingChannel(0.3, 0, noise=NOISE, harvest_first=True),
        pytest.param(
            EnergyHarvestingChannel(
                0.7, 0, 3, costs=[0, 1, 2], harvest_first=True, harvest=HarvestProcess([0.25] * 4)
            ),
            marks=pytest.mark.long,
        ),
        pytest.param(EnergyHarvestingChannel(0.3, 0, 3, costs=[0, 0, 1]), marks=pytest.mark.long),
    ],
)
def test_other_channels_without_memory(channel):
    certified(channel, 1e-9, feedback=True)


def test_the_unit_battery_as_a_channel():
    assert ehjax.certify(EnergyHarvestingChannel(0.3)) == ehjax.certify("0.3")
    halved = EnergyHarvestingChannel(0.6, harvest=HarvestProcess([0.5, 0.25, 0.25]))
    proof = certified(halved, 1e-9, feedback=True)
    assert proof["upper"][:10] == ehjax.certify("0.3")["upper"][:10]
    assert "HarvestProcess(units=[0.5, 0.25, 0.25])" in ehjax.verify(proof).channel


@pytest.mark.parametrize(
    ("channel", "asked", "cause"),
    [
        (EnergyHarvestingChannel([0.1, 0.2], 2), {}, r"one channel.*\(2,\)"),
        (EnergyHarvestingChannel(0.1, 2), {"alphabet": 3}, "its own alphabet"),
        (EnergyHarvestingChannel(0.1, 2), {"effort": 4}, "effort"),
        (EnergyHarvestingChannel(0.1, 2), {"feedback": "no"}, "feedback"),
        (EnergyHarvestingChannel(0.1, 2), {"tol": -1}, "tol"),
        (NOISE, {}, r"MemorylessChannel\(matrix\)"),
    ],
)
def test_certify_refuses_bad_input(channel, asked, cause):
    with pytest.raises(ValueError, match=cause):
        ehjax.certify(channel, **asked)


def test_the_command_takes_channel_flags(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.setattr("ehjax.cli._certify.configure", lambda: None)
    path, q = str(tmp_path / "proof.json"), "0.3000000000000000000001"
    flags = f"--q {q} --battery 0 --harvest-first --snr-db 10 --feedback --out".split()
    assert main(["certify", *flags, path]) == 0 and main(["verify", path]) == 0
    out = capsys.readouterr().out
    named = f"(q={q}, battery=0, harvest_first=True, noise=GaussianNoise(points=[0.0, 1.0], sigma"
    assert named in out and ", with feedback" in out
    assert main(["certify", "--tol", "1e-6", "--bins", "8", "--better", *flags, path]) == 1
    assert "the proof holds, but" in caplog.text


@pytest.mark.long
def test_the_trapdoor_channel_with_and_without_feedback():
    without = certified(FiniteStateChannel(TRAPDOOR), 1e-6, effort=0)
    heard = certified(FiniteStateChannel(TRAPDOOR), 1e-6, effort=0, feedback=True)
    assert methods(without) + methods(heard) == ("source", "window", "controller", "dual")
    assert float(without["lower"]) < 0.57497 and float(without["upper"]) > 0.57493
    assert float(heard["lower"]) < np.log2((1 + 5**0.5) / 2) < float(heard["upper"])
    assert_every_part_counts(without, "lower", spare=["mass"])  # the state is no secret
    assert_every_part_counts(without, "upper")
    assert "needs feedback" in ehjax.verify(heard | {"feedback": False}).reason
    assert "not hold with feedback" in ehjax.verify(without | {"feedback": True}).reason
    for path, value in [("lower_evidence.output_slots", 3), ("upper_evidence.past", 3)]:
        assert not ehjax.verify(changed(without, path, value))


@pytest.mark.long
def test_a_window_on_the_strategies_bounds_no_harvesting_channel():
    channel = EnergyHarvestingChannel(0.5, noise=ehjax.symmetric_noise(1e-6))
    proof = certified(channel, 1e-6, effort=0)
    trap = ehjax.certify(FiniteStateChannel(channel.kernel), effort=0)
    assert methods(trap)[1] == "window" and float(trap["upper"]) < float(proof["lower"]) < 0.6113
    relabelled = proof | {key: trap[key] for key in ("upper", "upper_evidence")}
    assert "sees its battery" in ehjax.verify(relabelled).reason
    assert methods(proof)[0] == "noiseless_controller"
    assert_every_part_counts(proof, "lower")


@pytest.mark.long
def test_every_offer_proves_what_its_search_found(monkeypatch):
    """A periodic, noisy harvester, on which nearly every method applies."""
    seen, best = set(), _certificate._best

    def each_alone(end, found, channel, feedback):
        for offer in found:
            proved = _certificate.proved_bits(
                end, channel, feedback, _certificate.read_evidence(end, fields := offer.write())
            )
            assert float(proved) == pytest.approx(offer.bits, abs=1e-6), fields["method"]
            seen.add(fields["method"])
        return best(end, found, channel, feedback)

    monkeypatch.setattr(_certificate, "_best", each_alone)
    days = HarvestProcess([[1, 0], [0.5, 0.5]], [[0, 1], [1, 0]])
    proof = ehjax.certify(EnergyHarvestingChannel(0.9, noise=NOISE, harvest=days), effort=0)
    assert seen >= {"source", "blind_controller", "clocked_dual", "genie", "infinite_storage"}
    assert ehjax.verify(proof)


@pytest.mark.long
def test_chances_far_below_the_radius_of_a_ball_cost_nothing():
    channel = EnergyHarvestingChannel(0.5, 2, noise=[[1, 1e-200], [1e-200, 1]])
    assert methods(certified(channel, 1e-6, effort=0, feedback=True))[1] == "dual"


@pytest.mark.long
def test_a_channel_whose_outputs_reveal_its_state_closes():
    no_two_ones = np.zeros((2, 2, 2, 2))
    no_two_ones[:, 0, 0, 0] = no_two_ones[0, 1, 1, 1] = no_two_ones[1, 1, 0, 0] = 1
    proof = certified(FiniteStateChannel(no_two_ones), 1e-9, effort=0)
    assert ehjax.verify(proof).digits.startswith("0.694241913")
    assert methods(proof) == ("revealed", "genie")
    for end in ("lower", "upper"):
        assert_every_part_counts(proof, end)


@pytest.mark.long
def test_evidence_past_the_limits_gives_way_with_a_warning(monkeypatch):
    monkeypatch.setattr(_reading, "MAX_STEPS", 10)
    with pytest.warns(UserWarning, match="looser than that of capacity: .* limit"):
        proof = ehjax.certify(FiniteStateChannel(TRAPDOOR), effort=0)
    assert ehjax.verify(proof) and (float(proof["lower"]), float(proof["upper"])) == (0, 1)
