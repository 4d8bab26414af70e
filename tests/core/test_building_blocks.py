import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ehjax
from ehjax.core._entropy import log2_of_count
from ehjax.core._reductions import strict_max, strict_min
from ehjax.core._result import bracket


def test_entropies_match_scipy():
    laws = np.random.default_rng(0).dirichlet(np.ones(5), 3)
    np.testing.assert_allclose(ehjax.entropy(laws), stats.entropy(laws, base=2, axis=1))
    np.testing.assert_allclose(ehjax.binary_entropy([0, 0.11, 0.5, 1]), [0, 0.499916, 1, 0], 1e-6)


def test_mutual_information_of_known_channels():
    assert ehjax.mutual_information([0.5, 0.5], np.eye(2)) == pytest.approx(1)
    assert ehjax.mutual_information([0.5, 0.5], ehjax.erasure_noise(0.3)) == pytest.approx(0.7)
    assert ehjax.mutual_information([0.6, 0.4], ehjax.z_noise(0.5)) == pytest.approx(np.log2(1.25))


@pytest.mark.parametrize("law", [[0.6, 0.4], [1.0, 0.0]])
def test_a_probability_of_zero_leaves_the_gradient_finite(law):
    def information(miss):
        return ehjax.mutual_information(jnp.array(law), ehjax.z_noise(miss))

    difference = float(information(0.3 + 1e-6) - information(0.3 - 1e-6)) / 2e-6
    assert jax.grad(information)(0.3) == pytest.approx(difference, abs=1e-8)
    assert np.isfinite(jax.grad(ehjax.entropy)(jnp.array(law))).all()


def test_geometric_laws_match_scipy_and_hold_at_the_ends():
    law = stats.geom.pmf(np.arange(1, 7), 0.3)
    np.testing.assert_allclose(ehjax.geometric_law(0.3, 6), law)
    np.testing.assert_allclose(ehjax.truncated_geometric_law(0.3, 6), law / law.sum())
    assert ehjax.truncated_geometric_law([0, 1], 2).tolist() == [[0.5, 0.5], [1, 0]]
    slopes = jax.vmap(jax.jacobian(lambda q: ehjax.geometric_law(q, 3)))(jnp.array([0, 0.5, 1]))
    np.testing.assert_allclose(slopes, [[1, 1, 1], [1, 0, -0.25], [1, -1, 0]], atol=1e-15)


def test_a_result_prints_only_the_digits_it_has_and_rounds_outwards():
    result = bracket(0.123456, 0.123999, quote="lower", tol=1e-9, params=None)
    assert "lower=0.12345, upper=0.12400" in repr(result)
    assert "converged=False" in repr(result)
    assert "<td>0.12400</td>" in result._repr_html_()


def test_a_result_is_never_converged_beside_a_nan():
    assert not bracket(np.nan, 1.0, quote="upper", tol=np.inf, params=None).converged


def test_no_information_is_exactly_zero():
    row = [0.1, 0.7, 0.2]
    for bits in (
        ehjax.entropy([1, 0]),
        ehjax.binary_entropy(0),
        ehjax.binary_entropy(1),
        ehjax.mutual_information([0.3, 0.3, 0.4], [row] * 3),
        ehjax.mutual_information([1, 0], np.eye(2)),
    ):
        assert repr(float(bits)) == "0.0"


def test_the_logarithm_of_a_power_of_two_is_exact():
    assert log2_of_count(2.0 ** np.arange(11)).tolist() == list(range(11))
    assert log2_of_count(3.0) == pytest.approx(np.log2(3), rel=3e-16)


@pytest.mark.parametrize("size", [3, 4096, 70_000])
def test_a_reduction_keeps_a_nan(size):
    values = jnp.arange(size, dtype=float).at[1].set(np.nan)
    assert np.isnan(jax.jit(strict_max)(values))
    assert np.isnan(strict_min(values))
    assert strict_max(values, where=~np.isnan(values)) == size - 1


def test_crossed_ends_are_shown_and_have_not_converged():
    crossed = bracket(0.5 + 1e-11, 0.5, quote="lower", tol=1e-9, params=None)
    assert crossed.lower > crossed.upper
    assert not crossed.converged
    rounded = bracket(0.5 + 3e-14, 0.5, quote="lower", tol=1e-9, params=None)
    assert rounded.lower <= rounded.upper
    assert rounded.converged


def test_a_ceiling_cuts_the_ends_and_keeps_their_slopes():
    def cut(lower, upper):
        return bracket(lower, upper, quote="upper", tol=1e-9, params=None, ceiling=3.0)

    assert (cut(-1.0, np.inf).lower, cut(-1.0, np.inf).upper) == (0, 3)
    assert jax.value_and_grad(lambda x: cut(x, x).value)(np.nextafter(3, 0)) == (3, 1)
    assert not cut(3.1, 3.1).converged
    assert np.isnan(cut(1.0, np.nan).upper)


def test_a_result_is_a_number_and_a_grid_of_results():
    ends = np.arange(6.0).reshape(2, 3) / 7
    grid = bracket(ends, ends, quote="lower", tol=1e-9, params={"law": np.stack([ends] * 4, -1)})
    assert float(grid[1, 2]) == pytest.approx(5 / 7)
    assert f"{grid[0][1]:.4f} {grid[0]:.1f}" == "0.1429 [0.0 0.1 0.3]"
    assert f"{grid[0, 1]}" == repr(grid[0, 1])
    assert grid[..., 1].params["law"].shape == (2, 4)
    assert [row.value.shape for row in grid] == [(3,), (3,)]
    assert jax.jit(lambda i: grid[1, i].params["law"][0])(1) == 4 / 7
    assert grid and grid[0, 0]
    with pytest.raises(IndexError):
        grid[2]
    with pytest.raises(TypeError, match=r"shape \(2, 3\)"):
        float(grid)
    with pytest.raises(TypeError, match="one number"):
        list(grid[0, 0])


@pytest.mark.parametrize("q", ["1.0000001", "1.0000000000000002", "-1e-300", "2"])
def test_a_bad_probability_is_shown_with_the_digits_that_matter(q):
    with pytest.raises(ValueError, match=f"got {q}$"):
        ehjax.binary_entropy(float(q))
