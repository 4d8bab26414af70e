"""Extended modulo encoding away from the paper's grid, and its judge at any rate."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel
from ehjax.timing._modulo_judge import extended_upper_bound, slots_of
from tests import peers


@jax.jit
def upper_bound(q, m, rate, symbols):
    return extended_upper_bound(q, m, slots_of(q, 128), rate, symbols, 32, 4)[0] / np.log(2)


@pytest.mark.parametrize(("q", "m", "frame"), [(0.35, 1, 6), (0.8, 1, 4), (0.5, 7, 3)])
def test_the_judge_bounds_blahut_arimoto_at_any_rate_and_with_any_symbols(q, m, frame):
    attained, _ = peers.extended_bracket(q, m, frame, steps=200)
    for symbols in (1, 3, 10, 128):
        for share in (0.1, 0.9, 1.0, 1.1):
            assert (
                upper_bound(q, float(m), share * attained * np.log(2), symbols) >= attained - 1e-14
            )


@pytest.mark.long
@pytest.mark.parametrize("alphabet", [2, 5, 1024])
def test_it_converges_from_scarce_to_certain_energy(alphabet):
    channel = EnergyHarvestingChannel([0.001, 0.013, 0.4, 0.9999, 1 - 1e-12], alphabet=alphabet)
    extended, plain = ehjax.extended_modulo_rate(channel), ehjax.modulo_rate(channel)
    assert extended.converged.all()
    assert (plain.lower <= extended.upper).all()
    assert (extended.lower <= ehjax.genie_bound(channel).upper).all()


@pytest.mark.long
def test_the_largest_shapes_give_a_true_bracket():
    channel = EnergyHarvestingChannel(1e-4)
    extended = ehjax.extended_modulo_rate(channel, horizon=2**15, max_frame=1024)
    assert not extended.converged
    assert 0 < extended.lower < ehjax.modulo_rate(channel).value < extended.upper
