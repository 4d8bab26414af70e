"""Proofs that name Gaussian noise itself."""

import numpy as np
import pytest
from flint import ctx

import ehjax
from ehjax import EnergyHarvestingChannel, GaussianNoise, MemorylessChannel
from ehjax.channels._description import describe
from ehjax.channels.noise._gaussian import Binning
from ehjax.proofs._certificate import _claimed
from ehjax.proofs._offers import _cuts
from ehjax.proofs._packing import evidence
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._gaussian import Gaussian
from tests.proofs.tampering import changed, unpacked
from tests.quadrature import information

POINTS, FADING = [2.0, -1.0, 0.0], {"gains": [1.0, 0.25], "gain_known": False}


@pytest.fixture(scope="module")
def proof():
    return ehjax.certify(MemorylessChannel(GaussianNoise(POINTS, 0.5, **FADING, bins=32)))


@pytest.mark.long
@pytest.mark.parametrize(
    "noise",
    [
        GaussianNoise([0, 1], 0.4, [0, -1, 2.5], [0.2, 0.3, 0.5], erasure=0.1),
        GaussianNoise([0, 1, 1, 90], 0.4, [1, 0.3], before=[[0.5, 0.5, 0, 0], [0, 0.1, 0.2, 0.7]]),
        GaussianNoise([0, 1j, 1 - 1j], 0.4, [1, 0.3 + 1j]),
    ],
)
def test_the_checker_and_the_solver_find_the_same_matrices(noise):
    channel = MemorylessChannel(noise)._checked()
    read = Gaussian(_claimed(describe(channel))["matrix"])
    for binning in Binning(16, False), Binning(16, True):
        cuts = evidence("", _cuts(channel, binning))
        with ctx.workprec(128):
            found = read.matrix(binning.better, Evidence(cuts, cuts.keys() - {"method"})).ball
        np.testing.assert_allclose(found.mid, channel.matrix._matrices(binning), atol=1e-13)
        assert found.rad.max() < 1e-14


def test_a_proof_names_the_noise_and_holds_for_the_real_output(proof):
    verdict = ehjax.verify(proof)
    assert verdict and proof["version"] == 3 and "bins" not in verdict.channel
    assert "GaussianNoise(points=[2.0, -1.0, 0.0], sigma=0.5, gain_known=False" in verdict.channel
    attained = information(unpacked(proof["lower_evidence"]["law"]), POINTS, 0.5, **FADING)
    assert verdict.lower < attained < verdict.upper < float(verdict.lower) + 0.02


@pytest.mark.parametrize(
    ("path", "value"),
    [("sigma", 0.49), ("sigma", 0.51), ("gain_known", True), ("points", [2.0, -1.1, 0.0])],
)
def test_it_is_no_proof_about_another_noise(proof, path, value):
    assert not ehjax.verify(changed(proof, f"channel.matrix.{path}", value))


def test_a_quantiser_proves_no_upper_end(proof):
    cuts, pairs = (unpacked(proof["upper_evidence"][name]) for name in ("cuts", "pairs"))
    without_pairs = {name: x for name, x in proof["upper_evidence"].items() if name != "pairs"}
    assert "no pairs" in ehjax.verify(proof | {"upper_evidence": without_pairs}).reason
    assert "out of order" in ehjax.verify(changed(proof, "upper_evidence.cuts", -cuts)).reason
    for other in (pairs + 1, pairs[:, ::-1]):
        assert not ehjax.verify(changed(proof, "upper_evidence.pairs", other))
    with pytest.raises(ValueError, match="needs version 3"):
        ehjax.verify(proof | {"version": 2})
    with pytest.raises(ValueError, match="sigma must be positive"):
        ehjax.verify(changed(proof, "channel.matrix.sigma", 0))


@pytest.mark.long
def test_channels_with_a_state():
    dicode = ehjax.isi_channel(np.array([1, -1]) / 2**0.5, 1.0)
    verdict = ehjax.verify(ehjax.certify(dicode, effort=0))
    assert verdict and 0.4428 < verdict.lower < verdict.upper < 0.53898


@pytest.mark.long
def test_a_controller_that_reads_a_noisy_output_needs_feedback():
    channel = EnergyHarvestingChannel(0.5, noise=GaussianNoise([0, 1], 0.4))
    proof = ehjax.certify(channel, feedback=True, effort=0)
    # Without feedback the plan bound is below 0.392.
    assert ehjax.verify(proof) and 0.392 < float(proof["lower"]) < float(proof["upper"]) < 0.42
    assert "needs feedback" in ehjax.verify(proof | {"feedback": False}).reason
