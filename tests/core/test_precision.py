import subprocess
import sys

import jax
import numpy as np
import pytest

import ehjax


def test_a_float32_program_keeps_its_settings_and_gets_float64_results():
    program = """
import warnings, jax, equinox, optax, scipy.optimize, scipy.sparse, scipy.special
before = dict(jax.config.values), list(warnings.filters)
import ehjax
result = ehjax.genie_bound(ehjax.EnergyHarvestingChannel(0.1))
for name in ehjax.__all__:
    getattr(ehjax, name)
assert (dict(jax.config.values), list(warnings.filters)) == before
assert jax.numpy.ones(1).dtype == "float32"
assert abs(result.value - 0.260015335) < 1e-9 and 0 < result.upper - result.lower < 1e-9
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_transformation_in_float32_names_the_line_to_add(transform):
    with jax.enable_x64(False), pytest.raises(ValueError, match='"jax_enable_x64", True'):
        transform(lambda q: ehjax.leakage_bound(ehjax.EnergyHarvestingChannel(q)).value)(0.5)


def test_an_objective_in_float32_has_an_honest_bracket():
    def rate(q):
        return ehjax.modulo_objective(ehjax.EnergyHarvestingChannel(q), [0.5, 0.3, 0.2], 2)

    exact = rate(0.25).value
    with jax.enable_x64(False):
        rough = jax.jit(rate)(0.25)
    assert rough.value.dtype == np.float32
    assert float(rough.lower) <= exact <= float(rough.upper)


def test_another_q_of_the_same_shape_is_not_compiled_again(caplog):
    first = ehjax.modulo_rate(ehjax.EnergyHarvestingChannel(0.3)).value
    with jax.log_compiles():
        second = ehjax.modulo_rate(ehjax.EnergyHarvestingChannel(0.8)).value
    assert second > first
    assert "Compiling" not in caplog.text
