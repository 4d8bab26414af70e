"""Memoryless capacity against closed forms, published values and another solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ehjax
from ehjax import FiniteStateChannel, MemorylessChannel
from ehjax.finite_state.memoryless._judge import Budget, MemorylessTables, judge_memoryless
from tests import peers


def test_nearly_equal_rows_close_and_leave_the_middle_input_unused():
    rows = np.array([[0.5, 0.5], [0.51, 0.49], [0.503, 0.497]])
    result = ehjax.capacity(MemorylessChannel(rows))
    outer = peers.peak(
        lambda p: peers.bits([1 - p, p] @ rows[:2]) - (1 - p) - p * peers.bits(rows[1])
    )
    assert result.converged
    assert float(result) == pytest.approx(outer, abs=1e-12) == pytest.approx(7.21e-5, abs=1e-7)
    np.testing.assert_allclose(result.params["p_x"], [0.5, 0.5, 0], atol=1e-4)

    kernel = FiniteStateChannel(rows[None, :, :, None])
    assert ehjax.capacity(kernel, feedback=True).params["p_x"].shape == (1, 3)
    for channel in (kernel, MemorylessChannel(rows)):
        genie, naive = ehjax.genie_bound(channel), ehjax.naive_rate(channel)
        np.testing.assert_allclose([genie.value, naive.value], outer, rtol=0, atol=1e-12)
        assert genie.params["p_x"].shape == naive.params["source"].probs.shape == (1, 3)


def test_a_budget_gives_the_closed_form_and_its_slope_is_the_multiplier():
    def bits(budget, dear):
        costs = jnp.array([-1, dear])
        result = ehjax.capacity(MemorylessChannel(ehjax.symmetric_noise(0.1), costs, budget))
        return result.value, result

    share = np.array([0, 1e-9, 0.2, 0.7, 5])
    (of_budget, of_cost), result = jax.vmap(jax.grad(bits, (0, 1), has_aux=True), (0, None))(
        4 * share - 1, 3.0
    )
    ones = 0.1 + 0.8 * np.minimum(share, 0.5)
    expected = peers.bits([ones, 1 - ones], 0) - peers.bits([0.1, 0.9])
    assert (result.lower <= expected + 1e-15).all() and (expected <= result.upper).all()
    assert result.converged.all()
    np.testing.assert_allclose(of_budget, 0.2 * np.log2((1 - ones) / ones), atol=1e-9)
    np.testing.assert_allclose(of_budget, result.params["multiplier"], atol=1e-15)
    np.testing.assert_allclose(of_cost, -share * of_budget, atol=1e-9)


def written_out_erasure(e):
    return jnp.array([[1 - e, 0, e], [0, 1 - e, e]])


@pytest.mark.parametrize(
    ("noise", "slopes"),
    [
        (ehjax.erasure_noise, [-1, -1]),
        (written_out_erasure, [-1, -1]),
        # The best law of a nearly useless Z-channel is not uniform, and sends with chance 1/e.
        (lambda e: jnp.pad(ehjax.z_noise(e), ((0, 0), (0, 1))), [None, -np.log2(np.e) / np.e]),
    ],
)
def test_slopes_at_the_edges_are_one_sided(noise, slopes):
    def bits(e):
        return ehjax.capacity(FiniteStateChannel(noise(e)[None, :, :, None])).value

    at_zero, near_zero, at_one = jax.vmap(jax.grad(bits))(np.array([0, 1e-12, 1]))
    np.testing.assert_allclose(at_one, slopes[1], atol=1e-9)
    if slopes[0] is None:
        assert at_zero <= near_zero < -10
    else:
        np.testing.assert_allclose(at_zero, slopes[0], atol=1e-9)


def test_the_judge_gives_a_true_bracket_for_any_tables():
    rows, budget = jnp.asarray(ehjax.symmetric_noise(0.1)), Budget(jnp.array([0.0, 1.0]), 0.2)
    truth = (peers.bits([0.26, 0.74]) - peers.bits([0.1, 0.9])) * np.log(2)
    rng = np.random.default_rng(0)
    tables = MemorylessTables(*3 * rng.random((2, 200, 2)), rng.normal(size=200))
    ends = jax.jit(jax.vmap(lambda tables: judge_memoryless(rows, budget, tables)))(tables)
    assert (ends.lower <= truth + 1e-15).all() and (ends.upper >= truth).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("points", "known", "error"),
    # The second figure lies between those of 128 and 256 bins, below the continuous capacity.
    [(np.array([-1.0, 1.0]), 0.4859442, 2e-7), (np.linspace(-3, 3, 65), 1.27130, 3e-4)],
)
def test_gaussian_noise_has_its_known_capacities(points, known, error):
    result = ehjax.capacity(MemorylessChannel(ehjax.gaussian_noise(points, 1.0, bins=8192)))
    assert result.converged
    assert float(result) == pytest.approx(known, abs=error)

    # Both ends again on the continuous channel, by quadrature.
    outputs, step = np.linspace(-14, 14, 2801, retstep=True)
    densities, law = stats.norm.pdf(outputs - points[:, None]), np.asarray(result.params["p_x"])
    divergences = special.rel_entr(densities, law @ densities).sum(1) * step / np.log(2)
    np.testing.assert_allclose([law @ divergences, divergences.max()], result.value, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("budget", [0.5, 3.0])
def test_a_poisson_channel_agrees_with_cvxpy(budget):
    light = np.linspace(0, 12, 25)
    rows = stats.poisson.pmf(np.arange(30), light[:, None] + 1)
    rows[:, -1] += 1 - rows.sum(1)
    law = cp.Variable(len(light), nonneg=True)
    spending = light @ law <= budget
    nats = cp.sum(cp.entr(rows.T @ law)) - special.entr(rows).sum(1) @ law
    peer = cp.Problem(cp.Maximize(nats / np.log(2)), [cp.sum(law) == 1, spending])
    peer.solve(solver=cp.CLARABEL)

    result = ehjax.capacity(MemorylessChannel(rows, light, budget))
    assert result.converged
    assert float(result) == pytest.approx(peer.value, abs=1e-6)
    np.testing.assert_allclose(result.params["multiplier"], spending.dual_value, atol=1e-4)
    np.testing.assert_allclose(result.params["p_x"], law.value, atol=2e-3)


def test_a_grid_that_is_shared_between_two_cores_keeps_its_order():
    crossover = np.linspace(0.01, 0.45, 3 * 87).reshape(3, 87)
    result = ehjax.capacity(ehjax.MemorylessChannel(ehjax.symmetric_noise(crossover)))
    exact = 1 + crossover * np.log2(crossover) + (1 - crossover) * np.log2(1 - crossover)
    np.testing.assert_allclose(result.value, exact, atol=1e-9)
    assert result.converged.all() and result.params["p_x"].shape == (3, 87, 2)


def test_a_bad_traced_budget_or_cost_leaves_no_number():
    def solve(budget, dearest):
        return ehjax.capacity(ehjax.MemorylessChannel(np.eye(2), costs=[0, dearest], budget=budget))

    result = jax.vmap(solve)(np.array([0.5, -1, np.nan, 0.5]), np.array([1, 1, 1, np.nan]))
    for end in (result.value, result.lower, result.upper):
        np.testing.assert_allclose(end, [1, np.nan, np.nan, np.nan], atol=1e-8)
    assert result.converged.tolist() == [True, False, False, False]


@pytest.mark.parametrize("dearest", [1e12, 1e30, 1e300])
def test_one_very_dear_input_does_not_loosen_the_budget(dearest):
    result = ehjax.capacity(MemorylessChannel(np.eye(3), [0, 1, dearest], 0.1))
    assert result.converged and result.lower <= peers.bits([0.1, 0.9]) <= result.upper
