"""Compiling with no more optimisation than a program will repay.

A plain call waits mostly for the compiler. A program that runs for a moment compiles about eight
times as fast unoptimised, and then runs two or three times as long.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ehjax.core._precision import under_transformation

Function = Callable[..., Any]  # as with `jax.jit`, NumPy arrays may stand in for JAX's

# The solvers are many small kernels. These options halve their compile time at no cost in speed.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@functools.cache
def compiler_options(level: int | None = None) -> dict[str, Any]:
    """For a CPU, at this level of optimisation. Empty if this version of XLA lacks one."""
    options: Any = _QUICK_TO_COMPILE | (
        {} if level is None else {"xla_backend_optimization_level": level}
    )
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options if jax.default_backend() == "cpu" else {}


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
            return (nested if under_transformation() else outermost())(*arguments, **keywords)

        return call

    return compiled


def jit_brief(*static: int) -> Callable[[Function], Function]:
    """`jax.jit` with these static arguments, for a program that runs once, for a moment."""
    return _jit_at(0, *static)


def jit_loop(*static: int) -> Callable[[Function], Function]:
    """The same for a program that runs for seconds."""
    return _jit_at(1, *static)
