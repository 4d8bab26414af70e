"""The JAX settings that the command line makes. The library itself makes none."""

import argparse
import os
import re
import warnings
from pathlib import Path

import jax


def configure() -> None:
    """Keep compiled programs between runs, unless the user's own variables say otherwise."""
    defaults = {
        "jax_compilation_cache_dir": _cache_directory(),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        # Each worker thread then runs its own program instead of joining one queue.
        "jax_cpu_enable_async_dispatch": False,
    }
    for name, value in defaults.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
    # A full disk or an entry cut short by a kill only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def join_processes(options: argparse.Namespace) -> None:
    """Start `jax.distributed` with exactly the given address, and look for no cluster."""
    address, count, rank = options.coordinator, options.num_processes, options.process_id
    if (address, count, rank) == (None, None, None):
        return
    if None in (address, count, rank):
        raise ValueError("--coordinator, --num-processes and --process-id are needed together")
    port = re.fullmatch(r"\S+:(\d{1,5})", address)
    if not (port and 0 < int(port[1]) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, got {address!r}")
    if not 0 <= rank < count:
        raise ValueError(f"--process-id must be at least 0 and below {count}, got {rank}")
    # Sweeps use no collectives, and `kill` should end a process, not just notify it.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        address,
        count,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )


def _cache_directory() -> str | None:
    try:
        directory = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ehjax"
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(directory)
