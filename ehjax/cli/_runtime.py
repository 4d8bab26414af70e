"""The JAX settings that the command line makes. The library itself makes none."""

import argparse
import atexit
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax

from ehjax.sweeps import _cache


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
    if cache := _chosen_cache():
        _cache.use(cache)
        atexit.register(cache.prune)


@contextlib.contextmanager
def joining_processes(options: argparse.Namespace) -> Iterator[None]:
    """Share the sweeps inside the block with the other processes that the options name."""
    from ehjax.sweeps._links import SocketLink
    from ehjax.sweeps._processes import linked_by

    address, count, rank = options.coordinator, options.num_processes, options.process_id
    if (address, count, rank) == (None, None, None):
        yield
        return
    if None in (address, count, rank):
        raise ValueError("--coordinator, --num-processes and --process-id are needed together")
    parts = re.fullmatch(r"\[?([^\s\[\]]+)\]?:(\d{1,5})", address)
    if not (parts and 0 < int(parts[2]) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, got {address!r}")
    if not 0 <= rank < count:
        raise ValueError(f"--process-id must be at least 0 and below {count}, got {rank}")
    link = SocketLink(parts[1], int(parts[2]), count, rank)
    with contextlib.closing(link), linked_by(link):
        yield


def _chosen_cache() -> _cache.Cache | None:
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
        return _cache.Cache(folder.absolute(), limit)
    return _cache.Cache(folder.absolute(), is_shared=bool(named))
