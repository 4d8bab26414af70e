import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ehjax
from ehjax import EnergyHarvestingChannel as Channel


def extended(u, z):
    if u >= z:
        return u - z + 1
    return (u - z) % 3 + 1


def branches_and_uses_jax(u, z):
    return jnp.asarray(u - z + 1) if u >= z else jnp.mod(u - z, 3) + 1


def law(q, mapping=extended):
    return ehjax.timing_law(Channel(q), mapping, 5, 12)


def enumerated(q, mapping=extended):
    expected = np.zeros((5, 12))
    for u, z in np.ndindex(5, 100):
        if (t := z + mapping(u, z)) <= 12:
            expected[u, t - 1] += q * (1 - q) ** z
    return expected


@pytest.mark.parametrize("mapping", [extended, branches_and_uses_jax, ehjax.modulo_mapping(3)])
def test_law_matches_enumeration_however_the_mapping_is_written(mapping):
    for q in (0, 0.37, 1):
        np.testing.assert_allclose(law(q, mapping), enumerated(q), atol=1e-15)


@pytest.mark.parametrize("mapping", [lambda u, z: np.max([u, z]) + 1, lambda u, z: min(3**z, 7)])
def test_scalar_code_keeps_its_meaning(mapping):
    np.testing.assert_allclose(law(0.37, mapping), enumerated(0.37, mapping), atol=1e-15)


def test_law_under_jit_vmap_and_grad():
    grid = np.array([0.0, 0.2, 0.9, 1.0])
    slopes = jax.jit(jax.vmap(jax.jacrev(law)))(grid)
    for q, slope, on_grid in zip(grid, slopes, law(grid), strict=True):
        difference = (enumerated(q + 1e-6) - enumerated(q - 1e-6)) / 2e-6
        np.testing.assert_allclose(slope, difference, atol=1e-8)
        np.testing.assert_allclose(on_grid, enumerated(q), atol=1e-15)


def test_traced_frame():
    laws = jax.jit(jax.vmap(lambda n: law(0.37, ehjax.modulo_mapping(n))))(jnp.array([3, 0, -3]))
    np.testing.assert_allclose(laws[0], enumerated(0.37), atol=1e-15)
    assert np.isnan(laws[1:]).all()


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        (lambda u, z: u - z + 1, r"mapping\(0, 1\) is 0"),
        (lambda u, z: jnp.subtract(u + 1, z), r"mapping\(0, 1\) is 0"),
        (lambda u, z: 1.5, "whole number"),
        (lambda u, z: np.nan, "is nan"),
        (lambda u, z: np.inf, "is inf"),
        (lambda u, z: (1, 2), "one number"),
        (lambda u, z: None, "real numbers"),
        (3, "function"),
    ],
)
def test_infeasible_mappings_are_refused_also_under_jit(mapping, message):
    for call in (lambda q: law(q, mapping), jax.jit(lambda q: law(q, mapping))):
        with pytest.raises(ValueError, match=message):
            call(0.5)


def test_other_channels_and_huge_laws_are_refused():
    with pytest.raises(ValueError, match="battery 2"):
        ehjax.timing_law(Channel(0.5, 2), extended, 5, 12)
    with pytest.raises(ValueError, match="limit"):
        ehjax.timing_law(Channel(0.5), extended, 10**6, 10**6)


def test_timings_of_known_outputs():
    timings, pulses = ehjax.outputs_to_timings([0, 0, 1, 2, 0, 1, 0])
    assert (timings.tolist(), pulses.tolist()) == ([3, 1, 2], [1, 2, 1])
    assert ehjax.timings_to_outputs([2, 1]).tolist() == [0, 1, 1]


@given(st.lists(st.integers(0, 2), max_size=30))
def test_timings_round_trip(outputs):
    restored = ehjax.timings_to_outputs(*ehjax.outputs_to_timings(outputs))
    assert restored.tolist() == np.trim_zeros(outputs, "b")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ehjax.outputs_to_timings([0, -1]), "got -1"),
        (lambda: ehjax.outputs_to_timings([[0, 1]]), "one sequence"),
        (lambda: jax.jit(ehjax.outputs_to_timings)(jnp.ones(3, int)), "cannot be traced"),
        (lambda: ehjax.timings_to_outputs([2, 0]), "got 0"),
        (lambda: ehjax.timings_to_outputs([2, 1], [1]), "as many pulses"),
        (lambda: ehjax.timings_to_outputs([10**8] * 3), "limit"),
    ],
)
def test_bad_sequences_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
