"""What can be checked without a GPU.

The variants that an accelerator gets agree, on a CPU, with the CPU's own. And with those variants
each function and its gradient lower for CUDA.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax.core._compiling import compiler_options, jit_brief
from ehjax.core._linear import in_turns
from tests.accelerator import accelerator_variants

SOURCE = ehjax.MarkovSource([[0.4, 0.6], [0.5, 0.5]])
THRESHOLDS = ehjax.MarkovSource([[0.4, 0.2, 0, 0.4]])
FUNCTIONS = {
    "genie": (1, ehjax.genie_bound),
    "leakage": (1, ehjax.leakage_bound),
    "capacity": (1, ehjax.capacity),
    "extended": (1, ehjax.extended_modulo_rate),
    "modulo": (1, ehjax.modulo_rate),
    "markov": (1, functools.partial(ehjax.markov_rate, order=2)),
    "general genie": (2, ehjax.genie_bound),
    "naive": (2, ehjax.naive_rate),
    "zero-storage": (1, ehjax.zero_storage_capacity),
    "general capacity": (2, functools.partial(ehjax.capacity, effort=0)),
    "simulated markov": (2, functools.partial(ehjax.markov_rate, method="simulate")),
    "floor": (2, ehjax.markov_rate),
    "packets": (2, lambda channel: ehjax.coding_rate(channel, 32, 0.1, THRESHOLDS)),
    "likelihood": (1, lambda channel: ehjax.log_likelihood(channel, SOURCE, [0, 1] * 64)),
}
QUICK = ["genie", "likelihood"]
OF_A_PARAMETER = {
    "memoryless": lambda p: ehjax.capacity(ehjax.MemorylessChannel(ehjax.z_noise(p))),
    "budget": lambda p: ehjax.capacity(ehjax.MemorylessChannel(ehjax.z_noise(0.1), [0, 1], p)),
    "packets": lambda p: ehjax.coding_rate(
        ehjax.MemorylessChannel(ehjax.z_noise(0.1), [0, 1], p), 32, 0.1
    ),
    "gaussian": lambda p: ehjax.mutual_information([0.5, 0.5], ehjax.gaussian_noise([0, 1], p, 8)),
    "real output": lambda p: ehjax.capacity(
        ehjax.MemorylessChannel(ehjax.GaussianNoise([0, 1, 3], p, bins=8))
    ),
    "constrained": lambda p: ehjax.genie_bound(
        ehjax.constrained(ehjax.MemorylessChannel(ehjax.z_noise(p)), ehjax.run_length_graph(1))
    ),
    "infinite-storage": lambda q: ehjax.infinite_storage_capacity(
        ehjax.EnergyHarvestingChannel(q, noise=ehjax.symmetric_noise(0.1))
    ),
    "offline": lambda p: ehjax.offline_throughput([3, 0, 1], 2, harvest_first=True, efficiency=p),
    "online": lambda p: ehjax.online_throughput(ehjax.HarvestProcess([1 - p, p]), 2, cells=128),
    "replay": lambda p: ehjax.replay(lambda available: p * available, [3, 0, 1], 2),
    "optimum": lambda p: ehjax.optimize(lambda x, point: -((x - point) ** 2), 0.0, over=p).params,
    "harvest": lambda p: ehjax.genie_bound(
        ehjax.EnergyHarvestingChannel(1.0, 2, harvest=ehjax.HarvestProcess([1 - p, p / 2, p / 2]))
    ),
}


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.long) for name in FUNCTIONS],
)
def test_lowers_for_cuda_without_a_host_callback(name):
    battery, function = FUNCTIONS[name]
    assert_lowers(lambda q: function(ehjax.EnergyHarvestingChannel(q, battery)))


@pytest.mark.long
@pytest.mark.parametrize("name", OF_A_PARAMETER)
def test_other_parameters_lower_for_cuda(name):
    assert_lowers(OF_A_PARAMETER[name])


def assert_lowers(function):
    def value(parameter):
        outcome = function(parameter)
        return getattr(outcome, "value", outcome)

    program = jax.jit(jax.vmap(jax.value_and_grad(value)))
    with accelerator_variants():
        exported = jax.export.export(program, platforms=["cuda"])(np.array([0.3, 0.6]))
    targets = [line for line in exported.mlir_module().splitlines() if "custom_call" in line]
    assert exported.platforms == ("cuda",)
    assert not [line for line in targets if "callback" in line or "lapack" in line]
    assert "xla_cpu_small_call" not in exported.mlir_module()


def z_channels(misses):
    return ehjax.capacity(ehjax.MemorylessChannel(ehjax.z_noise(misses))).value


# Each takes another path on an accelerator, through the branch that it is named for.
BRANCHES = {
    "in_turns": lambda x: jax.vmap(in_turns(jnp.linalg.cholesky))(x[:, None, None] + np.eye(3)),
    "one_kernel": lambda q: ehjax.extended_modulo_rate(ehjax.EnergyHarvestingChannel(q)).value,
    "lanes": lambda q: ehjax.modulo_rate(ehjax.EnergyHarvestingChannel(q)).value,
    "groups": z_channels,
    "throughput": lambda size: ehjax.offline_throughput([3, 0, 1], size).value,
}


@pytest.mark.long
@pytest.mark.parametrize("name", BRANCHES)
def test_an_accelerators_variant_is_another_program_with_the_same_result(name):
    def traced():
        program = jax.jit(BRANCHES[name]).trace(points)
        return str(program.jaxpr), program.lower().compile()(points)

    points = np.linspace(0.1, 0.9, 20)
    program, expected = traced()
    with accelerator_variants():
        other_program, found = traced()
    assert other_program != program
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.long
def test_a_plain_batch_that_a_cpu_splits_between_its_cores():
    misses = np.linspace(0.1, 0.9, 257)
    with accelerator_variants():
        found = z_channels(misses)
    np.testing.assert_allclose(found, z_channels(misses), rtol=1e-10)


def test_an_accelerator_gets_none_of_the_cpus_compiler_options():
    double = jit_brief()(lambda x: 2 * x)
    assert compiler_options(0) and double(3.0) == 6
    with accelerator_variants():
        assert not compiler_options(0) and double(3.0) == 6


def test_only_the_switch_asks_for_the_backend():
    sources = Path(ehjax.__file__).parent.rglob("*.py")
    asking = [path.name for path in sources if "default_backend" in path.read_text()]
    assert asking == ["_compiling.py"]
