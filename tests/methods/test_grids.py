"""A grid of noisy batteries runs one program for each end."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax.methods import _general

pytestmark = pytest.mark.long
GRID = np.array([0.35, 0.6])


def noisy(q, crossover=0.08):
    return ehjax.EnergyHarvestingChannel(q, 2, noise=ehjax.symmetric_noise(crossover))


@pytest.fixture(scope="module")
def batched():
    return ehjax.capacity(noisy(GRID))


def test_a_point_is_at_most_a_tenth_wider_than_in_a_plain_call(batched):
    plain, point = ehjax.capacity(noisy(GRID[0])), batched[0]
    assert point.lower <= plain.upper and plain.lower <= point.upper
    assert point.upper - point.lower <= 1.1 * (plain.upper - plain.lower)
    assert plain.params["bounds"].keys() == point.params["bounds"].keys()
    assert plain.params["rates"].keys() == point.params["rates"].keys()
    assert isinstance(point.params["source"], ehjax.MarkovSource)


def test_jit_and_vmap_agree_with_a_batched_channel(batched):
    traced = jax.jit(jax.vmap(lambda q: ehjax.capacity(noisy(q))))(GRID)
    np.testing.assert_allclose(traced.lower, batched.lower, atol=1e-5)
    np.testing.assert_allclose(traced.upper, batched.upper, atol=2e-4)  # its search is in float32


def test_another_grid_compiles_no_search_and_gives_the_same_point(batched, caplog):
    with jax.log_compiles():
        other = ehjax.capacity(noisy(GRID[1:]))
    assert not [line for line in caplog.messages if "Compiling" in line and "side_by_side" in line]
    assert (other.lower[0], other.upper[0]) == (batched.lower[1], batched.upper[1])


def test_the_scheme_and_the_gradient_of_a_grid(batched):
    np.testing.assert_allclose(ehjax.scheme_rate(noisy(GRID), batched).lower, batched.lower, 1e-9)
    gradient = jax.grad(lambda q: ehjax.capacity(noisy(q)).lower.sum())(GRID)
    above, below = (ehjax.scheme_rate(noisy(GRID + h), batched).lower for h in (1e-5, -1e-5))
    np.testing.assert_allclose(gradient, (above - below) / 2e-5, atol=1e-5)


def test_slight_noise_and_scarce_energy_get_the_searches_of_a_plain_call(batched, monkeypatch):
    asked, search = [], _general.best_candidates

    def quick(problem, effort):
        asked.append(float(problem.channel.q))
        return search(problem, 0)

    monkeypatch.setattr(_general, "best_candidates", quick)
    mixed = ehjax.capacity(noisy(np.array([0.02, 0.6, 0.7]), np.array([0.08, 0.08, 1e-4])))
    assert asked == [0.02, 0.7]
    assert mixed.lower[1] == batched.lower[1] and mixed.converged.all()
    np.testing.assert_allclose(ehjax.scheme_rate(noisy(0.6), mixed[1]).lower, mixed.lower[1], 1e-9)
