"""Every rate and bound on random sparse, reducible, periodic and slowly mixing kernels."""

import math

import jax
import numpy as np
import pytest

import ehjax
from ehjax.core._chains import has_one_recurrent_class
from tests.properties.checks import assert_closed, assert_rates_below_bounds, assert_sound
from tests.properties.generators import DRAWS, KERNEL_KINDS, generator, random_kernel

SMALL = 3, 2, 2
# Under jit a rate that depends on the first state is NaN; a plain call refuses the whole batch.
naive_rate = jax.jit(ehjax.naive_rate)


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
def test_capacities_lie_between_every_rate_and_every_bound():
    for repeat in range(DRAWS):
        kernels, one_class = draw(SMALL, 1, repeat)
        channels = ehjax.FiniteStateChannel(kernels)
        blind = ehjax.capacity(channels, effort=0)
        seeing = ehjax.capacity(channels, feedback=True, effort=0)
        genie = ehjax.genie_bound(channels)
        assert_sound(blind, 1, "capacity")
        assert_sound(seeing, 1, "feedback capacity")
        bounds = {"feedback capacity": seeing, "genie": genie}
        assert_rates_below_bounds({"capacity": blind, "feedback capacity": seeing}, bounds)

        channels = ehjax.FiniteStateChannel(kernels[one_class])
        source = ehjax.MarkovSource(generator(repeat).dirichlet([2, 2], 2))
        rates = {
            "naive": naive_rate(channels),
            "markov": ehjax.markov_rate(channels, 1),
            "source": ehjax.source_rate(channels, source),
            "simulated": ehjax.information_rate(
                channels, source, key=jax.random.key(repeat), samples=2**15
            ),
        }
        for name in ("markov", "source"):
            assert_sound(rates[name], 1, name)
        bounds = {name: end[one_class] for name, end in (bounds | {"capacity": blind}).items()}
        assert_rates_below_bounds(rates, bounds)
        simulated, exact = rates["simulated"], rates["source"]
        assert_rates_below_bounds({"simulated": simulated}, {"its exact rate": exact})
