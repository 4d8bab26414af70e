"""A saved proof for a battery of two units: as it stands, altered, and malformed."""

import json
import pickle
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import ehjax
from ehjax.proofs._packing import evidence
from ehjax.proofs.checker._reading import MAX_BYTES
from tests.proofs.tampering import assert_every_part_counts, changed, unpacked

SAMPLES = Path(__file__).parents[1] / "samples"
TEXT = (SAMPLES / "proof-2.json").read_text()
PROOF, UNIT = json.loads(TEXT), json.loads((SAMPLES / "proof.json").read_text())
NOISE = [[0.9, 0.1], [0.1, 0.9]]


def table(path):
    end, name = path.split(".")
    return unpacked(PROOF[end][name])


def test_the_sample_holds():
    verdict = ehjax.verify(TEXT)
    holds, reason, q, alphabet, lower, upper, digits = verdict
    assert verdict and (holds, reason, q, alphabet, digits) == (True, "", Decimal("0.5"), 2, "0")
    assert (lower, upper) == (Decimal(PROOF["lower"]), Decimal(PROOF["upper"]))
    assert verdict.channel == "EnergyHarvestingChannel(q=0.5, battery=2)" and not verdict.feedback
    assert pickle.loads(pickle.dumps(verdict)).channel in repr(verdict)


def test_the_sample_of_version_3_holds_and_claims_its_start():
    proof = json.loads((SAMPLES / "proof-3.json").read_text())
    verdict = ehjax.verify(proof)
    assert verdict and proof["version"] == 3 and "start=0" in verdict.channel
    assert float(verdict.lower) == pytest.approx(np.log2((1 + 5**0.5) / 2), abs=1e-8)
    with pytest.raises(ValueError, match="needs version 3"):
        ehjax.verify(proof | {"version": 2})


def test_a_false_proof_is_false_in_an_if():
    assert not ehjax.verify(PROOF | {"lower": "0.8"}) and not ehjax.verify(UNIT | {"lower": "0.8"})


def test_the_command_names_the_channel_and_loads_no_jax():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "ehjax",
        "verify",
        SAMPLES / "proof-2.json",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "EnergyHarvestingChannel(q=0.5, battery=2), without feedback" in done.stdout
    assert f"{PROOF['lower']} <= capacity <= {PROOF['upper']}" in done.stdout
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "flint" in imported and not imported & {"jax", "jaxlib", "scipy"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_proof_saved_by_another_program_holds(encoding):
    resaved = changed(PROOF | {"version": 2.0}, "channel.alphabet", "2")
    text = json.dumps(resaved, indent=2, sort_keys=True).replace("\n", "\r\n").replace("/", "\\/")
    verdict = ehjax.verify(text.encode(encoding))
    assert verdict and verdict.channel == ehjax.verify(TEXT).channel


@pytest.mark.parametrize("end", ["lower", "upper"])
def test_every_table_counts(end):
    assert_every_part_counts(PROOF, end)


@pytest.mark.parametrize(
    ("path", "value", "reason"),
    [
        ("channel.q", "0.5001", "not the upper end"),
        ("channel.q", 0.4999, "not the lower end"),
        ("channel.battery", 3, "no upper end"),
        ("channel.battery", 1, "no lower end"),
        ("channel.alphabet", 3, "no upper end"),
        ("channel.noise", NOISE, "needs feedback"),
        ("channel.costs", [0, 2], "cannot pay"),
        ("channel.costs", [0, 0], "no upper end"),
        ("channel.harvest_size", 2, "not the upper end"),
        ("channel.harvest_first", True, "no upper end"),
        ("channel.discharge", 1e-4, "not the lower end"),
        ("channel.burstiness", 0.5, "no lower end"),
        ("channel.harvest", {"units": [0.01, 0.99], "transitions": None}, "not the lower end"),
        ("lower_evidence.strategies", None, "names no strategies"),
        ("lower_evidence.strategies", table("lower_evidence.strategies") * 0 + 1, "cannot pay"),
        ("lower_evidence.policy", table("lower_evidence.policy") * 0, "no finite number"),
        ("lower_evidence.live", table("lower_evidence.live") * 0, "no live node"),
        ("upper_evidence.successors", table("upper_evidence.successors") + 1, "entry above"),
        ("upper_evidence.beliefs", table("upper_evidence.beliefs")[::-1], "not the states"),
        ("upper_evidence.test_law", table("upper_evidence.test_law") * 0, "not the upper end"),
        (
            "upper_evidence.values",
            np.sign(table("upper_evidence.values")) * np.float64(1.7e308),
            "upper",
        ),
        ("upper_evidence.values", table("upper_evidence.values") - np.float64(1e17), "upper"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_claim_that_no_longer_follows_is_false(path, value, reason):
    verdict = ehjax.verify(changed(PROOF, path, value))
    assert not verdict and verdict.digits == "" and reason in verdict.reason


@pytest.mark.parametrize("path", ["upper_evidence.test_law", "lower_evidence.policy"])
def test_scaling_a_law_gains_nothing(path):
    scaled = changed(PROOF, path, table(path) * 4)
    assert ehjax.verify(scaled | {"lower": "0.77", "upper": "0.82"})
    bolder = {"lower": float(PROOF["lower"]) + 1e-8, "upper": float(PROOF["upper"]) - 1e-8}
    assert ehjax.verify(scaled | bolder).reason.count("not the") == 2


def test_the_unit_battery_lends_its_policy_only_to_a_channel_that_can_imitate_it():
    lent = PROOF | {"lower": UNIT["lower"], "upper": "1", "upper_evidence": {"method": "alphabet"}}
    lent["lower_evidence"] = {"method": "unit_battery", "policy": UNIT["policy"]}
    assert ehjax.verify(lent)
    weaker = {"noise": NOISE, "battery": 0, "discharge": 0.1, "costs": [0, 2], "burstiness": 0.1}
    weaker["harvest"] = {"units": [0.1, 0.9], "transitions": None}
    for name, value in weaker.items():
        assert "lower end" in ehjax.verify(changed(lent, f"channel.{name}", value)).reason, name

    lent |= {
        "upper": UNIT["upper"],
        "upper_evidence": {"method": "unit_battery", "rho": UNIT["rho"]},
    }
    unit = changed(lent, "channel.battery", 1)
    assert ehjax.verify(unit)
    for larger in (lent, changed(unit, "channel.harvest_first", True)):
        assert "more than one unit" in ehjax.verify(larger).reason


def test_a_channel_with_memory_has_no_memoryless_proof():
    fields = evidence("memoryless", {"test_law": np.ones(2), "multiplier": 0.0})
    proof = PROOF | {"upper": "2", "upper_evidence": fields}
    assert "has memory" in ehjax.verify(proof).reason
    bursty = changed(changed(proof, "channel.battery", 0), "channel.burstiness", 0.5)
    assert "not independent" in ehjax.verify(bursty).reason


def bare(kernel):
    return PROOF | {"channel": {"kind": "FiniteStateChannel", "kernel": kernel}}


def long_source(**slots):
    tables = {"strategies": [[0, 0, 0], [0, 1, 1]], "probs": np.ones((1, 2))}
    tables |= {"mass": np.ones((1, 3)), "values": np.ones((1, 3))}
    return PROOF | {"lower_evidence": evidence("source", tables, **slots)}


def long_window():
    tables = {
        "classes": [0, 0],
        "successors": [[0]],
        "test_law": np.ones((2, 1)),
        "values": np.ones((1, 1)),
    }
    fields = evidence("window", tables, past=32, noise_slots=1)
    return bare(np.eye(2).reshape(1, 2, 2, 1).tolist()) | {"upper_evidence": fields}


VALUES = "upper_evidence.values"
MALFORMED = {
    "not valid JSON": TEXT[:-20],
    "no 'feedback'": {name: value for name, value in PROOF.items() if name != "feedback"},
    "unknown key 'q'": PROOF | {"q": "0.6"},
    "unknown key 'crossover'": changed(PROOF, "channel.crossover", 0.1),
    "feedback must be true or false": PROOF | {"feedback": "no"},
    "needs a 'kind'": PROOF | {"channel": []},
    "needs a 'method'.*'dual'": changed(PROOF, "lower_evidence.method", "dual"),
    r"q must lie in \[0, 1\]": changed(PROOF, "channel.q", 2),
    "battery must be a whole number": changed(PROOF, "channel.battery", 10**9),
    "costs needs an entry": changed(PROOF, "channel.costs", [1, 1]),
    "each law in noise must sum to 1": changed(PROOF, "channel.noise", [[1, 1], [0, 1]]),
    "no negative entry": changed(PROOF, "channel.noise", [[2, -1], [0, 1]]),
    "lists of equal length": changed(PROOF, "channel.noise", [[1], [0, 1]]),
    "kernel must be .states": bare([[[[0.5, 0.5]]]]),
    "limit of 1,048,576 numbers": bare([[[[0] * (2**20 + 1)]]]),
    "must be a JSON object": changed(PROOF, VALUES, [1, 2]),
    "needs a 'dtype'": changed(PROOF, f"{VALUES}.dtype", "object"),
    "not valid base64": changed(PROOF, f"{VALUES}.base64", "é"),
    "its shape needs": changed(PROOF, f"{VALUES}.shape", [1000, 1000]),
    "each size of the table": changed(PROOF, f"{VALUES}.shape", [-1, 2]),
    "'values' needs more than the limit": changed(PROOF, f"{VALUES}.shape", [10**6, 10**6]),
    "must have 2 axes": changed(PROOF, VALUES, table(VALUES).ravel()),
    "finite numbers": changed(PROOF, VALUES, table(VALUES) * np.nan),
    "must not be negative": changed(
        PROOF, "upper_evidence.weights", -table("upper_evidence.weights")
    ),
    "whole numbers": changed(PROOF, "upper_evidence.corners", table("upper_evidence.weights")),
    "kernel needs more than the limit": changed(PROOF, "channel.battery", 30),
    "kernel needs more .* entries": changed(PROOF, "channel.battery", 256),
    "source needs more .* steps": long_source(output_slots=32, noise_slots=1),
    "source needs more .* entries": long_source(output_slots=1, noise_slots=32),
    "window needs more": long_window(),
}


@pytest.mark.parametrize("cause", MALFORMED)
def test_a_malformed_or_oversized_proof_names_the_cause(cause):
    with pytest.raises(ValueError, match=cause):
        ehjax.verify(MALFORMED[cause])


@pytest.mark.parametrize(("piece", "count"), [(b" ", MAX_BYTES + 1), (b"[],", 2**25)])
def test_an_oversized_file_is_not_parsed(piece, count):
    with pytest.raises(ValueError, match="than the limit"):
        ehjax.verify(piece * count)


def paths(node, prefix=""):
    for key, value in node.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from paths(value, f"{prefix}{key}.")


@pytest.mark.parametrize("junk", [[], {}, [[]], [{}], "junk", -1, 1e300, [[1, 0], [0, 1], 2]])
def test_junk_anywhere_is_refused_or_false(junk):
    for path in paths(PROOF):
        try:
            holds = ehjax.verify(changed(PROOF, path, junk)).holds
        except ValueError:
            holds = False
        assert holds == ((path, junk) in [("lower", -1), ("upper", 1e300)]), path
