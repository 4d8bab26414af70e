"""The genie bound, the naive rate and the storage extremes at the edges of their inputs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, HarvestProcess
from tests import peers

pytestmark = pytest.mark.long

FUNCTIONS = {
    "genie": ehjax.genie_bound,
    "naive": ehjax.naive_rate,
    "zero-storage": ehjax.zero_storage_capacity,
    "infinite-storage": ehjax.infinite_storage_capacity,
}
# q, crossover, erasure and discharge; each test moves one of them to its edges.
ORDINARY = np.array([0.3, 0.1, 0.2, 0.15])


def noisy_channel(q, crossover, erasure, discharge):
    noise = ehjax.symmetric_noise(crossover) @ ehjax.erasure_noise(erasure)
    return EnergyHarvestingChannel(q, 2, noise=noise, discharge=discharge)


def count_steep_edges(bits, ordinary):
    """Check the slope at both edges of each parameter, and count those that are infinite."""
    at, steep = jax.jit(jax.value_and_grad(bits)), 0
    for place, edge in np.ndindex(len(ordinary), 2):
        inward = np.eye(len(ordinary))[place] * (1 - 2 * edge)
        point = np.where(inward, edge, ordinary)
        slope, near, further = (at(point + step * inward)[1] @ inward for step in (0, 1e-12, 1e-9))
        if abs(near - further) > 0.1:
            assert (slope - near) * (near - further) > 0, (point, slope, near)
            steep += 1
        else:
            difference = (at(point + 1e-7 * inward)[0] - at(point)[0]) / 1e-7
            assert float(slope) == pytest.approx(float(difference), abs=2e-4), point
    return steep


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_slope_at_every_edge_is_one_sided(name):
    assert count_steep_edges(lambda x: FUNCTIONS[name](noisy_channel(*x)).value, ORDINARY) >= 2


@pytest.mark.parametrize("name", ["genie", "naive"])
def test_a_larger_battery_is_steep_without_energy_and_level_when_it_never_lacks_any(name):
    def bits(x):
        return FUNCTIONS[name](EnergyHarvestingChannel(x[0], 2)).value

    assert count_steep_edges(bits, [0.5]) == 1


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_ends_of_q_are_exact_and_no_bound_is_rounded_down(name):
    for battery in (1, 2):
        channel = EnergyHarvestingChannel([0, 1], battery, 8)
        result = FUNCTIONS[name](channel)
        assert result.upper.tolist() == [0, 3]
        assert result.converged.all()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_batches_and_float32_leaves_give_each_channel_its_own_bracket(name):
    def build(level):
        return noisy_channel(0.5, level, level, level)

    levels = np.array([0.125, 0.375])
    batch = jax.vmap(build)(levels)
    together = FUNCTIONS[name](batch)
    rough = FUNCTIONS[name](jax.tree.map(lambda leaf: leaf.astype(jnp.float32), batch))
    assert together.value.shape == (2,) and rough.value.dtype == np.float64
    np.testing.assert_allclose(rough.value, together.value, rtol=0, atol=1e-12)
    for place, level in enumerate(levels):
        assert float(together[place]) == pytest.approx(float(FUNCTIONS[name](build(level))), 1e-10)
    with pytest.raises(ValueError, match="row 0 of noise"):
        FUNCTIONS[name](eqx.tree_at(lambda c: c.noise, build(0.1), 1.5 * np.eye(2, 3)))


def test_infinite_storage_spends_the_mean_of_any_harvest_process():
    process = HarvestProcess([[1, 0, 0], [0.5, 0.25, 0.25]], [[0.9, 0.1], [0.3, 0.7]])
    result = ehjax.infinite_storage_capacity(EnergyHarvestingChannel(0.8, harvest=process))
    assert result.value == result.upper
    assert result.lower <= peers.infinite_storage(0.8 * 0.25 * 0.75, 1) <= result.upper
    with pytest.raises(ValueError, match="Markov modes"):
        ehjax.zero_storage_capacity(EnergyHarvestingChannel(0.8, harvest=process))


def test_zero_storage_uses_each_size_of_harvest():
    settings = {"costs": [0, 1, 3], "harvest": HarvestProcess([0.2, 0.3, 0.1, 0.4])}
    channel = EnergyHarvestingChannel(0.7, 0, 3, harvest_first=True, **settings)
    result = ehjax.zero_storage_capacity(channel)
    assert result.converged
    assert float(result) == pytest.approx(float(ehjax.naive_rate(channel)), abs=1e-9)


def test_zero_storage_breaks_the_tie_between_free_symbols_as_one_sided_slopes_do():
    noise = [[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0.1, 0.3, 0.6]]

    def bits(q):
        channel = EnergyHarvestingChannel(q, 0, 3, noise, costs=[0, 0, 1])
        return ehjax.zero_storage_capacity(channel).value

    at = jax.jit(jax.value_and_grad(bits))
    np.testing.assert_allclose(at(1.0)[1], (at(1.0)[0] - at(1 - 1e-6)[0]) / 1e-6, atol=1e-4)
