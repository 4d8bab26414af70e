"""Digests of the code that computes the rows: ehjax, its packages, and a user's functions."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import importlib.metadata
import importlib.util
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import jax
import numpy as np

import ehjax

_PACKAGE = Path(__file__).parents[1]
_NUMERICAL_PACKAGES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
_JITTED: Any = type(jax.jit(abs))
_GLOBAL_READS = ("LOAD_GLOBAL", "LOAD_NAME")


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


def digest_of(value: Any) -> str:
    """A digest of an object or a function, with the globals, closures and defaults that it reads.

    It follows the user's own functions, classes and modules, and takes those of installed packages
    by name. It is the same in every process, and ignores comments and line numbers.
    """
    seen: dict[Any, tuple[Any, str]] = {}  # the objects are held, so that no id is used again

    def digest(value: Any, names: frozenset[str]) -> str:
        if value is None or type(value) in (bool, int, float, complex, str):
            return repr(value)
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, FunctionType):
            names = frozenset(name for code in _codes(value.__code__) for name in code.co_names)
        place = id(value), names if isinstance(value, ModuleType) else None
        if place not in seen:
            seen[place] = value, "itself"
            try:
                parts = [digest(part, names) for part in _parts(value, names)]
            except Exception:  # such as a lock or an open file, which only its type stands for
                parts = []
            parts = sorted(parts) if isinstance(value, set | frozenset) else parts
            seen[place] = value, fingerprint({type(value).__name__: parts})
        return seen[place][1]

    return digest(value, frozenset())


def _parts(value: Any, names: frozenset[str]) -> Any:
    """What an object is made of. Of a module, its numbers and the `names` that are read count."""
    if isinstance(value, jax.Array):
        is_key = jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key)
        return [np.asarray(jax.random.key_data(value) if is_key else value)]
    if type(value) is np.ndarray:
        entries = value.tolist() if value.dtype == object else value.tobytes()
        return str(value.dtype), value.shape, entries
    if type(value) in (list, tuple, set, frozenset):
        return value
    if type(value) in (dict, MappingProxyType):
        return value.items()
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames
    if isinstance(value, FunctionType):
        return _parts_of_function(value)
    if isinstance(value, ModuleType):
        own = {} if _is_installed(value.__name__) else vars(value)
        read = [n for n in sorted(own) if n in names or isinstance(own[n], int | float)]
        return value.__name__, {name: own[name] for name in read}
    if isinstance(value, type):
        own = {} if _is_installed(value.__module__) else vars(value)
        kept = [n for n in sorted(own) if not n.startswith("__") or type(own[n]) is FunctionType]
        return value.__module__, value.__name__, value.__bases__, {n: own[n] for n in kept}
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, _JITTED):  # whose `__wrapped__` does not survive pickling
        return [value.__getstate__()["fun"]]
    if hasattr(value, "__wrapped__") and not dataclasses.is_dataclass(value):  # as by a cache
        return [value.__wrapped__]
    pickled: Any = value.__reduce_ex__(4)  # pyright: ignore[reportCallIssue]
    return [list(part) if isinstance(part, Iterator) else part for part in pickled]


def _parts_of_function(function: FunctionType) -> Any:
    module, code = function.__globals__.get("__name__", ""), function.__code__
    is_named = _is_installed(function.__module__) and "<" not in function.__qualname__
    if _is_installed(module) and is_named:
        return function.__module__, function.__qualname__, code.co_qualname
    closure = [cell.cell_contents for cell in function.__closure__ or () if cell != CellType()]
    if _is_installed(module):  # a wrapper, as from `jax.grad`, holds the user's function
        return code.co_qualname, closure
    steps = [step for inner in _codes(code) for step in dis.get_instructions(inner)]
    read = [function.__globals__.get(s.argval) for s in steps if s.opname in _GLOBAL_READS]
    imported = [s.argval for s in steps if s.opname == "IMPORT_NAME"]
    read += [sys.modules.get(name) for name in imported if not _is_installed(name)]
    return code, closure, read, function.__defaults__, function.__kwdefaults__, vars(function)


def _codes(code: CodeType) -> list[CodeType]:
    """The code, and that of the functions defined inside it."""
    inner = (_codes(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return [code, *(one for codes in inner for one in codes)]


def _is_installed(module: str | None) -> bool:
    top = (module or "").partition(".")[0]
    if top in sys.stdlib_module_names or top == "ehjax":
        return True
    spec = None
    with contextlib.suppress(ValueError):
        spec = None if top == "__main__" else importlib.util.find_spec(top)
    return spec is not None and "-packages" in str(spec.origin or spec.submodule_search_locations)
