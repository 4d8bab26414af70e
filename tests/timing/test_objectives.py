"""The exact rates of a given source and of a given p(u)."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, MarkovSource
from tests import peers
from tests.enumeration import enumerated_rate


def iid_rate(q, p):
    return ehjax.source_rate(EnergyHarvestingChannel(q), MarkovSource([[1 - p, p]])).value


def test_an_iid_source_and_its_slopes():
    value, slopes = jax.value_and_grad(iid_rate, (0, 1))(0.2, 0.6)
    assert value == pytest.approx(0.179062650, abs=1e-9)
    assert slopes == pytest.approx((0.840824, -0.469962), abs=1e-6)
    assert jax.value_and_grad(iid_rate, (0, 1))(0.63, 0.3)[0] == pytest.approx(
        peers.iid_at(0.63, 0.3), abs=1e-11
    )


def test_the_sources_of_a_grid_attain_their_rates():
    channel = EnergyHarvestingChannel([0.3, 0.7], alphabet=3)
    best = ehjax.naive_rate(channel)
    attempts = 1 - best.params["source"].probs[:, 0, 0]
    expected = [peers.iid_at(q, float(p), 2) for q, p in zip(channel.q, attempts, strict=True)]
    np.testing.assert_allclose(ehjax.source_rate(channel, best.params["source"]).value, expected)


def test_a_source_with_memory_matches_enumeration_at_any_horizon():
    probs = np.array([[0.45, 0.55], [0.6, 0.4], [0.3, 0.7], [0.5, 0.5]])
    channel, source = EnergyHarvestingChannel(0.6), MarkovSource(probs)
    full, cut = ehjax.source_rate(channel, source), ehjax.source_rate(channel, source, horizon=2)
    assert full.converged
    assert full.value == pytest.approx(enumerated_rate(probs, channel.kernel, 9), abs=1e-5)
    assert cut.lower < full.lower <= full.upper < cut.upper
    assert not cut.converged
    with pytest.raises(ValueError, match="reducible"):
        ehjax.source_rate(channel, MarkovSource([[1, 0], [0.5, 0.5], [1, 0], [0, 1]]))


@pytest.mark.parametrize("frame", [2, 3, 7])
def test_the_modulo_objective_matches_the_timing_channel(frame):
    law = np.array([0.3, 0.0, 0.25, 0.2, 0.1, 0.1, 0.05])

    def expected(q):
        rows = peers.extended_rows(q, frame, len(law), 200)
        information = peers.bits(law @ rows) - law @ peers.bits(rows, 1) + 1
        return information / (law @ rows @ np.arange(1, 201))

    value, slope = jax.value_and_grad(
        lambda q: ehjax.modulo_objective(EnergyHarvestingChannel(q, alphabet=3), law, frame).value
    )(0.37)
    assert value == pytest.approx(expected(0.37), abs=1e-12)
    assert slope == pytest.approx((expected(0.37001) - expected(0.36999)) / 2e-5, abs=1e-7)
