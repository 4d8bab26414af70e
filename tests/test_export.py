"""What can be checked without a GPU: each function and its gradient lower for CUDA."""

import functools

import jax
import numpy as np
import pytest

import ehjax

SOURCE = ehjax.MarkovSource([[0.4, 0.6], [0.5, 0.5]])
FUNCTIONS = {
    "genie": (1, ehjax.genie_bound),
    "leakage": (1, ehjax.leakage_bound),
    "capacity": (1, ehjax.capacity),
    "extended": (1, ehjax.extended_modulo_rate),
    "modulo": (1, ehjax.modulo_rate),
    "markov": (1, functools.partial(ehjax.markov_rate, order=2)),
    "naive": (2, ehjax.naive_rate),
    "zero-storage": (1, ehjax.zero_storage_capacity),
    "general capacity": (2, ehjax.capacity),
    "simulated markov": (2, ehjax.markov_rate),
    "likelihood": (1, lambda channel: ehjax.log_likelihood(channel, SOURCE, [0, 1] * 64)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lowers_for_cuda_without_a_host_callback(name):
    battery, function = FUNCTIONS[name]

    def value(q):
        outcome = function(ehjax.EnergyHarvestingChannel(q, battery))
        return getattr(outcome, "value", outcome)

    program = jax.jit(jax.vmap(jax.value_and_grad(value)))
    exported = jax.export.export(program, platforms=["cuda"])(np.array([0.3, 0.6]))
    targets = [line for line in exported.mlir_module().splitlines() if "custom_call" in line]
    assert exported.platforms == ("cuda",)
    assert not [line for line in targets if "callback" in line or "lapack" in line]
