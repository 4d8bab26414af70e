"""The name under which a compiled program is kept: a digest of everything that can change it."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
from typing import Any

import jax

from ehjax.sweeps._code import SOURCE_AT_START

_VARIABLES = re.compile("XLA_|EQX_|LIBTPU_|NVIDIA_TF32")
# These say where programs are kept and what is logged, which changes no program.
_HARMLESS_OPTIONS = re.compile("compilation_cache|persistent_cache|_log")


def program_key(request: Any, arguments: Any, devices: tuple[Any, ...]) -> str:
    """The digest for the program that `request` describes, called on arguments like these."""
    leaves, structure = jax.tree.flatten(arguments)
    options = {n: v for n, v in jax.config.values.items() if not _HARMLESS_OPTIONS.search(n)}
    parts = [
        request,
        structure,  # with the static fields of the channel
        [jax.typeof(leaf) for leaf in leaves],
        [(device.id, device.device_kind, device.client.platform_version) for device in devices],
        sorted(options.items()),
        sorted(item for item in os.environ.items() if _VARIABLES.match(item[0])),
        _installation(),
        SOURCE_AT_START,
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@functools.cache
def _installation() -> list[str]:
    """Python, every installed package with its version, and the processor."""
    packages = []
    for folder in sys.path:
        with contextlib.suppress(OSError):
            packages += sorted(name for name in os.listdir(folder) if name.endswith("-info"))
    return [sys.version, jax.__version__, *packages, platform.machine(), _processor()]


def _processor() -> str:
    """Machine code suits one instruction set, and a cluster's machines share a home folder."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**13).partition("\n\n")[0]
    except OSError:
        return platform.node()
    lines = re.findall("^(?:model|cpu family|flags|Features|CPU part|isa).*", first, re.MULTILINE)
    return "\n".join(lines) or platform.node()
