"""Proofs about a complex output."""

import json
from pathlib import Path

import numpy as np
import pytest
from flint import ctx

import ehjax
from ehjax import GaussianNoise, MemorylessChannel
from ehjax.channels.noise._lattice import Lattice
from ehjax.proofs._packing import evidence
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._gaussian import lattice_error
from tests.proofs.tampering import changed, unpacked
from tests.quadrature import information

SAMPLE = json.loads((Path(__file__).parents[1] / "samples" / "proof-4-complex.json").read_text())


def test_the_saved_proof_about_qpsk_holds():
    verdict = ehjax.verify(SAMPLE)
    assert verdict and verdict.lower < 1.4429032 < verdict.upper < 1.45
    assert "points=[1.0, 0.0, -1.0, 0.0] + 1j * [0.0, 1.0, 0.0, -1.0]" in verdict.channel
    with pytest.raises(ValueError, match="needs version 4"):
        ehjax.verify(SAMPLE | {"version": 3})


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("channel.matrix.sigma", 0.499),
        ("channel.matrix.sigma", 0.501),
        ("channel.matrix.points.imag", [0, 0.99, 0, -1]),
        ("lower_evidence.lattice", np.array([0.6, 8])),
        ("lower_evidence.lattice", np.array([0.3, 5])),
        # The lattice's own information, without its error.
        ("lower", "1.4425"),
        ("upper", "1.4435"),
    ],
)
def test_a_changed_proof_fails(path, value):
    assert not ehjax.verify(changed(SAMPLE, path, value))


def test_the_checker_allows_for_the_solvers_error():
    named = Evidence(evidence("memoryless", {"lattice": [0.25, 9]}), ["lattice"])
    with ctx.workprec(128):
        assert float(lattice_error(named)) == pytest.approx(Lattice(0.25, 9, 0).error * np.log(2))


@pytest.mark.long
@pytest.mark.parametrize(
    ("points", "options"),
    [
        ([0, 1, 1j], {"gains": [1j, 0.4 + 0.2j], "gain_law": [0.3, 0.7]}),
        ([0, 1, 1j], {"gains": [1j, 0.4 + 0.2j], "gain_known": False}),
        ([1, 1j], {"gains": [0.6 + 0.8j, 0]}),
    ],
)
def test_a_proof_with_fading_encloses_the_quadrature(points, options):
    proof = ehjax.certify(MemorylessChannel(GaussianNoise(points, 0.5, **options)), tol=1e-3)
    verdict = ehjax.verify(json.dumps(proof))
    attained = information(unpacked(proof["lower_evidence"]["law"]), points, 0.5, **options)
    assert verdict and verdict.lower < attained < verdict.upper < float(verdict.lower) + 1e-3
