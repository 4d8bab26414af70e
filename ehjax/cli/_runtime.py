"""The JAX settings that the command line makes. The library itself makes none."""

import atexit
import logging
import os
from pathlib import Path

import jax

from ehjax.sweeps._programs import Cache


def configure() -> None:
    """Keep compiled programs between runs, unless the user's own variables say otherwise."""
    defaults = {
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        # Each worker thread then runs its own program instead of joining one queue.
        "jax_cpu_enable_async_dispatch": False,
    }
    for name, value in defaults.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
    if (cache := _chosen_cache()) is None:
        return
    if risk := cache.risk():
        logging.getLogger("ehjax").warning("the cache is not used, because %s", risk)
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        cache.use()
        cache.prune()
        atexit.register(cache.prune)


def _chosen_cache() -> Cache | None:
    options = jax.config.values
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    # A folder on another machine is left to JAX.
    if not options["jax_enable_compilation_cache"] or named == "" or "://" in (named or ""):
        return None
    try:
        if named:
            folder = Path(named)
        else:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ehjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    limit = options["jax_compilation_cache_max_size"]
    if limit >= 0:
        return Cache(folder.resolve(), limit)
    return Cache(folder.resolve(), is_shared=bool(named))
