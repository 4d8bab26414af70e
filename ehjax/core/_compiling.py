"""How programs are compiled, and the one switch between their CPU and accelerator variants.

A plain call waits mostly for the compiler, so `jit_brief` and `jit_loop` optimise no more than a
program will repay. Unoptimised, it compiles about eight times as fast, and runs two or three times
as long. `one_kernel` runs a long loop of small steps at the speed of compiled code.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import default_backend
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ehjax.core._precision import under_transformation

Function = Callable[..., Any]  # as with `jax.jit`, NumPy arrays may stand in for JAX's

# The solvers are many small kernels. These options halve their compile time at no cost in speed.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def on_cpu() -> bool:
    """Whether to trace the CPU's variant of a program. Variants differ only in speed and rounding.

    Nothing else asks JAX for its backend, so that tests/accelerator.py can turn every branch.
    """
    return default_backend() == "cpu"


def compiler_options(level: int | None = None) -> dict[str, Any]:
    """For a CPU, at this level of optimisation. Empty if this version of XLA lacks one."""
    return _accepted_options(level) if on_cpu() else {}


@functools.cache
def _accepted_options(level: int | None) -> dict[str, Any]:
    options: Any = _QUICK_TO_COMPILE | (
        {} if level is None else {"xla_backend_optimization_level": level}
    )
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _jit_at(level: int, *static: int) -> Callable[[Function], Function]:
    def compiled(function: Function) -> Function:
        nested = jax.jit(function, static_argnums=static)

        @functools.cache
        def outermost() -> Any:
            return jax.jit(
                function, static_argnums=static, compiler_options=compiler_options(level)
            )

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            # Only the outermost program can choose its options.
            chosen = outermost() if on_cpu() and not under_transformation() else nested
            return chosen(*arguments, **keywords)

        return call

    return compiled


def jit_brief(*static: int) -> Callable[[Function], Function]:
    """`jax.jit` with these static arguments, for a program that runs once, for a moment."""
    return _jit_at(0, *static)


def jit_loop(*static: int) -> Callable[[Function], Function]:
    """The same for a program that runs for seconds."""
    return _jit_at(1, *static)


Out = TypeVar("Out")

# XLA does not document the request, and aborts on a program that it cannot compile this way. So
# it goes only to the releases on which tests/core/test_one_kernel.py and the solvers' tests passed.
_TESTED_RELEASES = ((0, 10),)


def one_kernel(function: Callable[..., Out]) -> Callable[..., Out]:
    """Ask XLA to compile a function of float64 and integer arrays as a single CPU kernel.

    XLA usually dispatches each operation of a loop body on its own, which costs more than the
    arithmetic on a few dozen numbers. Of its own accord it joins only the very smallest loops.
    With the request the unit battery's capacity takes an eighth of the CPU time, and the extended
    modulo rate a quarter. It changes nothing but speed and rounding, and other backends do not get
    it. Under `vmap` on a CPU the calls take turns, so that none waits for the slowest.

    The function must not scatter, sort, multiply matrices, call LAPACK or reduce 4,096 entries or
    more, so test it at its largest shapes. Its arguments must not be differentiated.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Out:
        if not on_cpu():
            return function(*arguments)
        tested = jax.__version_info__[:2] in _TESTED_RELEASES
        single = functools.partial(_joined, function) if tested else function
        return sequential_vmap(single)(*jax.tree.map(jnp.asarray, arguments))

    return call


def _joined(function: Callable[..., Out], *arguments: PyTree) -> Out:
    # XLA aborts if an argument of the kernel is a constant, so all go into one fresh array.
    flat, unravel = ravel_pytree(arguments)
    packed = jnp.concatenate(jax.lax.optimization_barrier([flat, jnp.zeros(1)]))
    compiled = jax.jit(lambda packed: function(*unravel(packed[:-1])))

    def requested(packed: Array) -> Any:
        return set_xla_metadata(compiled(packed), xla_cpu_small_call="true", inlineable="false")

    return jax.lax.platform_dependent(packed, cpu=requested, default=compiled)
