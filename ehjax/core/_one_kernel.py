"""Running a long loop of small steps at the speed of compiled code on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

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
        if jax.default_backend() != "cpu":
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
