"""Settings for every test. Most of the tests' time is compilation, so most of these shorten it."""

import gc
import os
import subprocess
import sys

import jax
from hypothesis import HealthCheck, settings

# Tests of a float32 program use `with jax.enable_x64(False)` or a fresh interpreter.
jax.config.update("jax_enable_x64", True)
# Tracing makes many short-lived objects, and collecting them took a quarter of its time.
gc.set_threshold(200_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and commands inherit the options. A variable that is already set is left alone."""
    # With every core busy, BLAS threads spin as they wait for each other, and are far slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = quick_xla_flags(short=config.option.markexpr == "not long")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and hasattr(config, "cache"):
        # Shared between workers and between runs; `pytest --cache-clear` empties it.
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def quick_xla_flags(short):
    """Options that compile fast, or none if this XLA lacks one: it would abort the process."""
    flags = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        # Level 0 compiles fastest but runs several times slower, which only short tests can afford.
        f"--xla_backend_optimization_level={0 if short else 1}"
    )
    trial = subprocess.run(
        [sys.executable, "-c", "import jax; jax.devices()"],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
    )
    return flags if trial.returncode == 0 else ""
