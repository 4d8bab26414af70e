"""Every named quantity of the unit battery, on one grid so that each compiles once."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ehjax
from tests import peers
from tests.reference import reference

MARKOV = ["iid", "markov1", "markov2", "markov3", "markov4"]
FUNCTIONS = {
    "genie": ehjax.genie_bound,
    "leakage": ehjax.leakage_bound,
    "extended": ehjax.extended_modulo_rate,
    "modulo": ehjax.modulo_rate,
    "naive": ehjax.naive_rate,
    "zero-storage": ehjax.zero_storage_capacity,
    "infinite-storage": ehjax.infinite_storage_capacity,
    **{name: functools.partial(ehjax.markov_rate, order=k) for k, name in enumerate(MARKOV)},
}
ACCURACY = {"extended": 1e-6, "iid": 1e-6, "markov1": 1e-6, "markov2": 1e-5}
TABLE = tuple(np.arange(1, 10) / 10)
NAMES = [pytest.param(n, marks=pytest.mark.long) if n in MARKOV[3:] else n for n in FUNCTIONS]
OTHER = (0.0, 0.05, 0.137, 0.291, 0.444, 0.625, 0.871, 0.99, 1.0)


@functools.cache
def solve(name, grid, alphabet=2):
    """The result and its slope in q."""

    def total(q):
        result = FUNCTIONS[name](ehjax.EnergyHarvestingChannel(q, alphabet=alphabet))
        return result.value.sum(), result

    slope, result = jax.grad(total, has_aux=True)(np.array(grid))
    return jax.tree.map(np.asarray, (result, slope))


def values(name, grid, alphabet=2):
    return solve(name, tuple(grid), alphabet)[0].value


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in MARKOV[3:]])
def test_reference_values(name):
    for alphabet in (2,) if name == "markov2" else (2, 3):
        result = solve(name, TABLE, alphabet)[0]
        assert result.converged.all()
        assert not result.stderr.any()
        expected = reference(name, alphabet)[1]
        np.testing.assert_allclose(result.value, expected, rtol=0, atol=ACCURACY.get(name, 1e-8))
        if "frame" in result.params:
            assert (result.params["frame"] == reference(name, alphabet, "frame")[1]).all()


@pytest.mark.long
def test_higher_markov_orders_at_one_half():
    assert values("markov3", TABLE)[4] == pytest.approx(0.59032, abs=1e-5)
    assert values("markov4", TABLE)[4] == pytest.approx(0.5905, abs=1e-4)


@pytest.mark.parametrize("alphabet", [2, 3])
@pytest.mark.parametrize(
    "name", ["genie", "modulo", "naive", "iid", "zero-storage", "infinite-storage"]
)
def test_an_independent_route_agrees_off_the_table(name, alphabet):
    expected = [getattr(peers, name.replace("-", "_"))(q, alphabet - 1) for q in OTHER[1:-1]]
    np.testing.assert_allclose(values(name, OTHER, alphabet)[1:-1], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("place", "alphabet"), [(4, 2), (5, 3), (6, 2)])
def test_general_solvers_agree_on_leakage_and_extended_modulo(place, alphabet):
    q, m = OTHER[place], alphabet - 1
    assert values("leakage", OTHER, alphabet)[place] == pytest.approx(peers.leakage(q, m), abs=1e-7)
    extended = solve("extended", OTHER, alphabet)[0]
    lower, upper = peers.extended_bracket(q, m, extended.params["frame"][place], steps=1500)
    assert lower - 1e-9 <= extended.value[place] <= min(upper + 1e-12, lower + 1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_the_ends_are_exact_and_the_rest_converges(name):
    for alphabet in (2, 3):
        result = solve(name, OTHER, alphabet)[0]
        assert result.converged.all()
        for end in (result.value, result.lower, result.upper):
            assert end[0] == 0
            assert end[-1] == pytest.approx(np.log2(alphabet), abs=3e-16)


@pytest.mark.parametrize("name", NAMES)
def test_slopes_match_finite_differences(name):
    grid, step = np.array([0.06, 0.143, 0.21, 0.291, 0.444, 0.55, 0.625, 0.871, 0.95]), 2e-4
    differences = (values(name, grid + step) - values(name, grid - step)) / (2 * step)
    np.testing.assert_allclose(solve(name, tuple(grid))[1], differences, rtol=0, atol=2e-5)


@pytest.mark.long
@settings(max_examples=8)
@given(st.lists(st.floats(0.05, 0.99), min_size=9, max_size=9), st.sampled_from([2, 3]))
def test_rates_and_bounds_are_in_order(grid, alphabet):
    chains = [
        ["modulo", "extended", "leakage"],
        ["extended", "genie", "infinite-storage"],
        ["naive", "iid", "markov1", "markov2", "leakage"],
        ["markov2", "genie"],
    ]
    for chain in chains:
        rates = [values(name, grid, alphabet) for name in chain]
        assert (np.diff(rates, axis=0) >= -1e-9).all(), chain


@pytest.mark.long
def test_markov_rates_rise_with_the_order():
    rates = [values(name, OTHER) for name in [*MARKOV, "leakage"]]
    assert (np.diff(rates, axis=0) >= -1e-8).all()
    assert (np.diff(rates, axis=0)[:, 2] > 1e-4).all()


@pytest.mark.parametrize(
    ("name", "short"),
    [
        ("leakage", {"horizon": 6}),
        ("modulo", {"max_frame": 3}),
        ("extended", {"horizon": 6, "max_frame": 4}),
    ],
)
def test_a_short_horizon_widens_the_bracket_around_the_true_value(name, short):
    full = solve(name, TABLE)[0]
    cut = FUNCTIONS[name](ehjax.EnergyHarvestingChannel(TABLE), **short)
    assert (cut.lower <= full.upper).all()
    assert (cut.upper >= full.lower).all()
    assert (cut.upper - cut.lower > 1e-3)[:2].all()
    assert not cut.converged[:2].any()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("genie", [0.049033129, 0.007576757]),
        ("leakage", [0.058100936, 0.009085960]),
        ("modulo", [0.045640069, 0.007206749]),
    ],
)
def test_scarce_energy(name, expected):
    result = FUNCTIONS[name](ehjax.EnergyHarvestingChannel([0.01, 0.001]))
    assert result.converged.all()
    np.testing.assert_allclose(result.value, expected, rtol=0, atol=1e-9)
    if name == "modulo":
        assert result.params["frame"].tolist() == [64, 401]


def test_a_search_on_too_short_a_horizon_has_not_converged():
    result = ehjax.markov_rate(ehjax.EnergyHarvestingChannel([1e-9, 0.625]), horizon=32)
    assert (result.upper - result.lower <= 1e-7).all()
    assert result.converged.tolist() == [False, True]


def test_traced_shapes_that_do_not_serve_say_so_and_bad_q_gives_no_number():
    def bound(q):
        result = ehjax.leakage_bound(ehjax.EnergyHarvestingChannel(q))
        return result.value, result

    grid = np.array([0.001, 0.5, 1.5, -0.1, np.nan])
    slopes, result = jax.jit(jax.vmap(jax.grad(bound, has_aux=True)))(grid)
    assert result.converged.tolist() == [False, True, False, False, False]
    assert result.lower[0] <= 0.009085960 <= result.upper[0]
    assert slopes[1] == pytest.approx(solve("leakage", TABLE)[1][4], abs=1e-9)
    assert np.isnan(result.value[2:]).all()
    assert np.isnan(slopes[2:]).all()


@pytest.mark.parametrize("name", ["leakage", "modulo", "extended"])
def test_a_channel_that_is_not_covered_is_refused_with_what_covers_it(name):
    with pytest.raises(ValueError, match=r"not battery 2; use .*capacity"):
        FUNCTIONS[name](ehjax.EnergyHarvestingChannel(0.5, battery=2))
    with pytest.raises(ValueError, match=r"EnergyHarvestingChannel\(q\)"):
        FUNCTIONS[name](0.5)


def test_second_derivatives_are_refused():
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.hessian(lambda q: ehjax.genie_bound(ehjax.EnergyHarvestingChannel(q)).value)(0.5)


@pytest.mark.parametrize("name", ["leakage", "extended"])
def test_a_large_grid_in_batches_gives_the_same_values(name):
    grid = np.concatenate([OTHER, np.linspace(0.05, 0.99, 194)]).reshape(7, 29)
    result = FUNCTIONS[name](ehjax.EnergyHarvestingChannel(grid))
    assert result.converged.all()
    np.testing.assert_allclose(result.value[0, :9], values(name, OTHER), rtol=0, atol=1e-9)
    assert result.value[-1, -1] == pytest.approx(values(name, OTHER)[-2], abs=1e-9)
    law = result.params["p_t" if name == "leakage" else "p_u"]
    np.testing.assert_allclose(law.sum(-1), 1, atol=1e-12)


def test_a_huge_grid_is_refused_before_it_is_copied():
    with pytest.raises(ValueError, match=r"q would hold 1,000,000,000,000 entries.*use sweep"):
        ehjax.EnergyHarvestingChannel(np.broadcast_to(0.5, 10**12))
    with pytest.raises(ValueError, match=r"past the limit.*use sweep"):
        ehjax.leakage_bound(ehjax.EnergyHarvestingChannel(np.full(10**6, 0.5)))
