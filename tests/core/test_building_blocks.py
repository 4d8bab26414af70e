import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ehjax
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
