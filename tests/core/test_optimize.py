import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel
from tests.reference import reference

GRID = np.arange(1, 10) / 10


@pytest.mark.long
def test_optax_reaches_the_extended_modulo_rate():
    frames = reference("extended", 2, "frame")[1]

    def objective(logits, q):
        frame = jnp.interp(q, GRID, frames).round().astype(int)
        return ehjax.modulo_objective(EnergyHarvestingChannel(q), jax.nn.softmax(logits), frame)

    best = ehjax.optimize(objective, -0.3 * np.arange(64), GRID)
    np.testing.assert_allclose(best.value, reference("extended", 2)[1], rtol=0, atol=1e-5)
    assert best.converged.all()


@pytest.mark.long
def test_optax_reaches_the_markov_rate():
    def objective(logits, q):
        source = ehjax.MarkovSource.from_logits(logits)
        return ehjax.source_rate(EnergyHarvestingChannel(q), source)

    best = ehjax.optimize(objective, np.zeros((2, 2)), GRID)
    np.testing.assert_allclose(best.value, reference("markov1", 2)[1], rtol=0, atol=1e-5)
    assert best.converged.all()


@pytest.mark.long
def test_optax_reaches_the_leakage_bound():
    def objective(angles, q):
        law = ehjax.feasible_gap_law(q, angles)
        return ehjax.leakage_objective(EnergyHarvestingChannel(q), law)

    best = ehjax.optimize(objective, np.zeros(128), GRID)
    np.testing.assert_allclose(best.value, reference("leakage", 2)[1], rtol=0, atol=1e-5)
    assert best.converged.all()


def hill(x, q):
    return q**2 - ((x - q) ** 2).sum() - (x[0] - q) ** 4


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_any_optimiser_runs_under_transformations_in_either_precision(optimizer, x64):
    with jax.enable_x64(x64):

        def value(q):
            best = ehjax.optimize(hill, jnp.zeros(2), q, optimizer=optimizer, steps=600)
            return best.value, best

        grid = jnp.array([0.2, 0.7])
        slopes, best = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(grid)
        assert best.params.dtype == best.history.dtype == grid.dtype
        assert best.converged.all()
        np.testing.assert_allclose(best.value, grid**2, atol=1e-5)
        np.testing.assert_allclose(slopes, 2 * grid, atol=3e-3)


def test_too_few_steps_are_reported_and_the_history_is_kept():
    best = ehjax.optimize(hill, np.zeros(2), [[0.0, 0.7]], optimizer=optax.sgd(0.01), steps=5)
    assert best.converged.tolist() == [[True, False]]
    assert best.steps.tolist() == [[1, 5]]
    assert best.history.shape == (1, 2, 5)
    assert (np.diff(best.history[0, 1]) > 0).all()


def test_a_stochastic_objective_is_judged_on_a_fresh_key():
    def noisy(x, q, key):
        return hill(x, q) + 0.01 * jax.random.normal(key)

    best = ehjax.optimize(noisy, np.zeros(2), 0.6, key=jax.random.key(0), steps=300)
    assert best.converged
    np.testing.assert_allclose(best.params, 0.6, atol=1e-3)
    assert np.abs(best.value - best.history).min() > 0


def test_an_objective_must_give_one_number():
    with pytest.raises(ValueError, match="one number"):
        ehjax.optimize(lambda x, q: x, np.zeros(2), 0.5)


def test_a_stochastic_run_stopped_by_a_nan_gradient_has_not_converged():
    best = ehjax.optimize(
        lambda x, q, key: jnp.sqrt(x**2), 0.0, 0.5, key=jax.random.key(0), steps=20
    )
    assert not best.converged


def test_each_call_uses_the_objective_and_the_schedule_as_they_are_then(caplog):
    now = {"peak": 1.0, "rate": 0.25}
    optimizer = optax.sgd(lambda step: now["rate"])

    def objective(x):
        return now["peak"] - (x - now["peak"]) ** 2

    assert ehjax.optimize(objective, 0.0).value == pytest.approx(1)
    now["peak"] = 3.0
    with jax.log_compiles():
        assert ehjax.optimize(objective, 0.0).value == pytest.approx(3)
        assert ehjax.optimize(lambda x: objective(x), 0.0).params == pytest.approx(3)
    assert not [line for line in caplog.messages if line.startswith("Compiling")]
    for now["rate"], reached in ((0.25, 1.5), (0.1, 0.6)):
        found = ehjax.optimize(objective, 0.0, optimizer=optimizer, steps=1)
        assert found.params == pytest.approx(reached)


def test_complex_parameters_are_refused():
    with pytest.raises(ValueError, match="real and imaginary parts"):
        ehjax.optimize(lambda z: -abs(z[0] - z[1]), (np.array(1j), 1.0))
