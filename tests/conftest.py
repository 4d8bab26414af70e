import gc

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
