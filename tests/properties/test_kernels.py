"""Every rate and bound on random sparse, reducible, periodic and slowly mixing kernels."""

import functools
import math

import jax
import numpy as np
import pytest

import ehjax
from ehjax.core._chains import has_one_recurrent_class
from tests.properties.checks import (
    assert_closed,
    assert_rates_below_bounds,
    assert_sound,
    assert_where,
)
from tests.properties.generators import DRAWS, KERNEL_KINDS, generator, random_kernel

SMALL = 3, 2, 2
# Under jit a rate that depends on the first state is NaN; a plain call refuses the whole batch.
naive_rate = jax.jit(ehjax.naive_rate)
information_rate = jax.jit(functools.partial(ehjax.information_rate, samples=2**15))


def draw(shape, count, repeat):
    """A batch of kernels of every kind, and which of them have one recurrent class."""
    rng = generator(shape, count, repeat)
    kernels = np.stack([random_kernel(rng, kind, *shape) for kind in KERNEL_KINDS * count])
    return kernels, np.asarray(jax.vmap(has_one_recurrent_class)(kernels.sum((2, 3))))


@pytest.mark.parametrize("shape", [SMALL, pytest.param((6, 3, 2), marks=pytest.mark.long)])
def test_the_genie_bound_and_the_naive_rate_close(shape):
    _, inputs, outputs = shape
    for repeat in range(DRAWS):
        kernels, one_class = draw(shape, 15, repeat)
        channels = ehjax.FiniteStateChannel(kernels)
        genie, naive = ehjax.genie_bound(channels), naive_rate(channels)
        assert_closed(genie, math.log2(inputs), "genie")
        assert_closed(naive[one_class], math.log2(min(inputs, outputs)), "naive")
        assert_rates_below_bounds({"naive": naive[one_class]}, {"genie": genie[one_class]})
        assert not naive.converged[~one_class].any()


@pytest.mark.long
@pytest.mark.parametrize("repeat", range(DRAWS))
def test_capacities_lie_between_every_rate_and_every_bound(repeat):
    kernels, one_class = draw(SMALL, 1, repeat)
    channels = ehjax.FiniteStateChannel(kernels)
    source = ehjax.MarkovSource(generator(repeat).dirichlet([2, 2], 2))
    blind = ehjax.capacity(channels, effort=0)
    seeing = ehjax.capacity(channels, feedback=True, effort=0)
    rates = {
        "capacity": blind,
        "markov": ehjax.markov_rate(channels, 1, method="floor"),
        "source": ehjax.source_rate(channels, source),
    }
    for name, result in (rates | {"feedback capacity": seeing}).items():
        assert_sound(result, 1, name)
    bounds = {"feedback capacity": seeing, "genie": ehjax.genie_bound(channels)}
    assert_rates_below_bounds({"feedback capacity": seeing}, bounds)
    bounds["capacity"] = blind
    assert_rates_below_bounds(rates, bounds)

    simulated = information_rate(channels, source, key=jax.random.key(repeat))
    assert_where(np.isfinite(simulated.stderr) | ~simulated.converged, "converged beside a NaN")
    settled, exact = np.asarray(simulated.converged), rates["source"]
    assert settled.any()
    assert_where(~settled | (exact.lower <= simulated.upper + 2 * simulated.stderr), "floor")
    assert_where(~settled | (simulated.lower - 2 * simulated.stderr <= exact.upper), "ceiling")
    for defined, rate in [(settled, simulated), (one_class, naive_rate(channels))]:
        there = {name: bound[defined] for name, bound in bounds.items()}
        assert_rates_below_bounds({"a rate": rate[defined]}, there)
