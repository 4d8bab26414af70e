import jax
import numpy as np
import optax
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import MarkovSource
from experiments.coverage import memoryless
from tests.reference import reference

GRID = np.array([0, 0.1, 0.5, 0.8, 1])


@pytest.mark.long
@pytest.mark.parametrize("order", [1, 2])
def test_simulation_alone_finds_the_exact_optimum(order):
    result = jax.device_get(ehjax.markov_rate(Channel(GRID), order, method="simulate"))
    sources = map(MarkovSource, result.params["source"].probs)
    exact = np.array(
        [ehjax.source_rate(Channel(q), s).value for q, s in zip(GRID, sources, strict=True)]
    )
    best = {0: 0, 1: 1} | dict(reference(f"markov{order}", 2).T)
    assert (np.array([best[q] for q in GRID]) - exact <= 3e-4).all()
    assert ((result.lower <= exact + 1e-12) & (exact <= result.upper)).all()
    assert result.converged.all()


@pytest.mark.long
def test_a_variant_under_jit_and_grad_reaches_its_known_capacity():
    """With no storage the channel is memoryless, and a Z-channel of miss probability 1 − q."""

    def rate(q):
        return ehjax.markov_rate(Channel(q, 0, harvest_first=True), tol=2e-4).value

    def capacity(q):
        return np.log2(1 + q * (1 - q) ** ((1 - q) / q))

    run = jax.jit(jax.value_and_grad(rate))
    for q in (0.03, 0.6):
        value, slope = map(float, run(q))
        assert value == pytest.approx(capacity(q), abs=1e-4)
        assert slope == pytest.approx((capacity(q + 1e-6) - capacity(q)) / 1e-6, abs=0.01)


@pytest.mark.long
def test_an_unfinished_search_is_reported_and_x64_may_be_off():
    with jax.enable_x64(False):
        result = ehjax.markov_rate(
            memoryless(ehjax.z_noise(0.9)[[0, 0, 0, 1], :]), optimizer=optax.adam(0.01), steps=4
        )
    assert result.value.dtype == np.float64 and not result.converged


@pytest.mark.long
def test_the_source_found_refuses_a_derivative():
    def attempt(q):
        result = ehjax.markov_rate(Channel(q), method="simulate", steps=2, samples=2**10)
        return result.params["source"].probs[0, 1]

    with pytest.raises(ValueError, match="no derivative"):
        jax.make_jaxpr(jax.grad(attempt))(0.5)


@pytest.mark.parametrize(
    ("channel", "options", "message"),
    [
        (Channel(0.5, 2), {"order": 40}, "limit of 8"),
        (Channel(0.5, 4), {"order": 8}, "past the limit"),
        (Channel(0.5, 2), {"steps": 0, "method": "simulate"}, "steps"),
        (Channel(0.5, 2), {"tol": -1}, "tol"),
        (Channel(0.5, 2), {"key": 1, "method": "simulate"}, "JAX key"),
    ],
)
def test_bad_input_is_refused(channel, options, message):
    with pytest.raises(ValueError, match=message):
        ehjax.markov_rate(channel, **options)
