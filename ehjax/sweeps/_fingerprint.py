"""Digests of the code that computes the rows: the source of ehjax, and the packages under it."""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
from pathlib import Path
from typing import Any

import ehjax

_PACKAGE = Path(__file__).parents[1]
_NUMERICAL_PACKAGES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")


def fingerprint(description: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def source_digest() -> str:
    """The same for a checkout and a wheel of it, on any system."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(_PACKAGE).as_posix() for path in _PACKAGE.rglob("_*.py")):
        with contextlib.suppress(OSError):
            digest.update(f"{name}\0".encode() + (_PACKAGE / name).read_bytes().replace(b"\r", b""))
    return digest.hexdigest()[:12]


SOURCE_AT_START = source_digest()


@functools.cache
def package_versions() -> dict[str, str]:
    """The version tells releases apart, and `source` the edits between them."""
    # Asking the installer spares the import of packages that this sweep may not need.
    asked = {name: importlib.metadata.version(name) for name in _NUMERICAL_PACKAGES}
    return {"ehjax": ehjax.__version__, "source": SOURCE_AT_START, **asked}


def other_code(theirs: dict[str, str]) -> str:
    """How other package versions differ from those of this process; empty if they do not."""
    return ", ".join(
        f"{name} {theirs.get(name, 'unknown')} against {ours}"
        for name, ours in package_versions().items()
        if theirs.get(name) != ours
    )
