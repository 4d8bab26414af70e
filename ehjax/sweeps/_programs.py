"""The compiled program of one rate for a batch of q, and the cache that keeps it between commands.

The cache holds two kinds of entry. JAX writes `*-cache`, which spare a compilation but are found
only by tracing the function again. A sweep writes `*.program` through `jax.export`, which spare
the tracing too, and with it the import of the solvers.
"""

import contextlib
import functools
import gzip
import os
import re
import stat
import sys
import threading
import warnings
import zlib
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ehjax.channels._batching import Channel
from ehjax.core._compiling import compiler_options
from ehjax.sweeps._atomic import replacing
from ehjax.sweeps._fingerprint import SOURCE_AT_START, fingerprint, package_versions, source_digest
from ehjax.sweeps._rates import RATES
from ehjax.sweeps._rows import Outcome, outcome_of

# Every entry counts as at least this large, so that the folder stays quick to list.
_LEAST_ENTRY_BYTES = 2**15
# These options of JAX say where programs are kept and what is logged, which changes no program.
_HARMLESS_OPTIONS = re.compile("compilation_cache|persistent_cache|_log")

# One thread compiles each program, while any others that need it wait.
_locks: defaultdict[Any, threading.Lock] = defaultdict(threading.Lock)


def on_all_devices(rate: str, keywords: dict[str, Any], channel: Channel, q: np.ndarray) -> Outcome:
    """A named rate of the channel at these values of q, split evenly between the local devices."""
    leaves, structure = jax.tree.flatten(channel)
    arrays = [q, *map(np.asarray, leaves)]
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
    signature = rate, tuple(keywords.items()), structure, shapes
    with _locks[signature]:
        program = _compiled(*signature)
    return Outcome(*program(*arrays))


@functools.lru_cache(maxsize=256)
def _compiled(rate: str, keywords: Any, structure: Any, shapes: Any) -> Callable[..., Any]:
    """One device takes this path too: a direct call may round its last bit differently."""

    def on_one_device(q: jax.Array, *leaves: jax.Array) -> tuple[Any, OrderedDict]:
        channel = structure.unflatten(leaves)._with(q=q)
        figures, params = outcome_of(RATES[rate].function(channel, **dict(keywords)))
        return figures, params  # plain containers, which `jax.export` can write

    on_one_device.__name__ = rate
    mesh, split = Mesh(jax.local_devices(), ("q",)), PartitionSpec("q")
    specs = (split, *[PartitionSpec()] * structure.num_leaves)
    jit = functools.partial(jax.jit, in_shardings=tuple(NamedSharding(mesh, s) for s in specs))
    program = jit(
        jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    )
    if cache is not None:
        name = f"{rate}-{program_key((keywords, structure, shapes))}"
        with contextlib.suppress(NotImplementedError, ValueError):  # it cannot be exported
            program = jit(cache.exported(name, program, shapes).call)
    return program.lower(*shapes).compile(compiler_options())


def program_key(signature: Any) -> str:
    """A digest of everything that can change what tracing gives."""
    options = {n: v for n, v in jax.config.values.items() if not _HARMLESS_OPTIONS.search(n)}
    variables = {name: value for name, value in os.environ.items() if name.startswith("EQX_")}
    devices = [(device.platform, device.device_kind) for device in jax.local_devices()]
    parts = signature, devices, sorted(options.items()), sorted(variables.items())
    return fingerprint({"program": repr(parts), **package_versions()})


_CACHE_TROUBLE = "Error (reading|writing) persistent compilation cache entry for '(.*?)'"


@dataclass(frozen=True)
class Cache:
    """A folder of programs. Trouble with it or with an entry never costs more than a compilation.

    Attributes:
        limit: The most bytes that `prune` leaves.
        is_shared: Whether JAX's entries may belong to other programs, and so are not pruned.
    """

    folder: Path
    limit: int = 2**28
    is_shared: bool = False

    def risk(self) -> str | None:
        """How another user could have put code of their own here, which loading would run."""
        if sys.platform == "win32":  # where modes say nothing, and a home folder is private
            return None
        try:
            for parent in self.folder.parents:
                if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
                    return f"anyone can replace what is in {parent}"
            mode = self.folder.stat().st_mode
            paths = [self.folder, *self.folder.iterdir()]
        except OSError as error:
            return f"{error.filename} cannot be read"
        # Only those who may enter the folder can use a permission to write.
        writers = stat.S_IWGRP * bool(mode & stat.S_IXGRP) | stat.S_IWOTH * bool(
            mode & stat.S_IXOTH
        )
        for path in paths:
            with contextlib.suppress(FileNotFoundError):  # another run has just pruned it
                status = path.stat()
                if status.st_uid != os.geteuid():
                    return f"{path} belongs to another user"
                if status.st_mode & writers:
                    return f"others can write to {path}; empty the cache and give it the mode 700"
        return None

    def exported(self, name: str, program: Any, shapes: Any) -> jax.export.Exported:
        """The program kept under this name. If it is absent or damaged, trace and keep this one."""
        path = self.folder / f"{name}.program"
        with contextlib.suppress(OSError, EOFError, zlib.error):  # gzip checks the content
            if kept := gzip.decompress(path.read_bytes()):
                os.utime(path)
                return jax.export.deserialize(bytearray(kept))
        traced = jax.export.export(program)(*shapes).serialize()
        # Modules load on first use, so an edit during the run may have reached the program.
        if source_digest() == SOURCE_AT_START:
            with contextlib.suppress(OSError), replacing(path) as file:
                file.write(gzip.compress(traced, 1))
        return jax.export.deserialize(traced)  # as a later run will, so that both compile the same

    def prune(self) -> None:
        """Remove the entries that have gone unused the longest, until the rest fit the limit.

        A kill or a full disk can leave JAX an empty entry. It never overwrites one, so that goes.
        """
        ours = r".*\.program(\.\w+\.tmp)?" + ("" if self.is_shared else "|.*-cache")
        with contextlib.suppress(OSError):
            entries = list(os.scandir(self.folder))
            entries.sort(key=lambda entry: -max(entry.stat().st_atime, entry.stat().st_mtime))
            total = 0
            for entry in entries:
                size, is_ours = entry.stat().st_size, bool(re.fullmatch(ours, entry.name))
                total += max(size, _LEAST_ENTRY_BYTES) * is_ours
                if (is_ours and total > self.limit) or (entry.name.endswith("-cache") and not size):
                    Path(entry).unlink(missing_ok=True)

    def use(self) -> None:
        """Keep this process's programs here. The library alone never does so."""
        global cache
        cache = self
        jax.config.update("jax_compilation_cache_dir", str(self.folder))
        # JAX's own limit needs a further package, and locks the folder for every entry.
        jax.config.update("jax_compilation_cache_max_size", -1)
        show_warning = warnings.showwarning

        # JAX neither writes an entry atomically nor overwrites one, so a kill or a second thread
        # can meet half of one. JAX's only sign of that is a warning just before it compiles again.
        def mend(message: Warning | str, *arguments: Any, **keywords: Any) -> None:
            if (trouble := re.match(_CACHE_TROUBLE, str(message))) is None:
                show_warning(message, *arguments, **keywords)
            elif trouble[1] == "reading":
                with contextlib.suppress(OSError):
                    for path in self.folder.glob(f"{trouble[2]}-*-cache"):
                        path.unlink(missing_ok=True)

        warnings.filterwarnings("always", _CACHE_TROUBLE)
        warnings.showwarning = mend


cache: Cache | None = None
