"""A folder that keeps compiled programs between runs of the command line.

It holds two kinds of entry. JAX writes `*-cache`, which spare a compilation but are found only
by tracing the program again. A sweep writes `*.program`, which spare the tracing too.
"""

import contextlib
import glob
import hashlib
import os
import re
import stat
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from ehjax.sweeps._atomic import replacing

MAX_BYTES = 2**28
# Every entry counts as at least this large, so that the folder stays quick to list.
_LEAST_ENTRY_BYTES = 2**15
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_CACHE_TROUBLE = "Error (reading|writing) persistent compilation cache entry for '(.*?)'"


@dataclass(frozen=True)
class Cache:
    """Trouble with the folder or an entry never costs more than a compilation.

    Attributes:
        limit: The most bytes that `prune` leaves.
        is_shared: Whether JAX's entries may belong to other programs, and so are not pruned.
    """

    folder: Path
    limit: int = MAX_BYTES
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

    def read(self, name: str) -> bytes | None:
        """A kept program, or None if it is absent or damaged."""
        path = self.folder / f"{name}.program"
        try:
            data = path.read_bytes()
        except OSError:
            return None
        checksum, program = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if checksum != _checksum(name, program):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return program

    def write(self, name: str, program: bytes) -> None:
        with contextlib.suppress(OSError), replacing(self.folder / f"{name}.program") as file:
            file.write(_checksum(name, program) + program)

    def forget(self, module: str) -> None:
        """Remove JAX's entries for the functions of one name."""
        with contextlib.suppress(OSError):
            for path in self.folder.glob(f"{glob.escape(module)}-*-cache"):
                path.unlink(missing_ok=True)

    def prune(self) -> None:
        """Remove the entries that have gone unused the longest, until the rest fit the limit."""
        ours = r".*\.program(\.\w+\.tmp)?" + ("" if self.is_shared else "|.*-cache")
        with contextlib.suppress(OSError):
            entries = [entry for entry in os.scandir(self.folder) if re.fullmatch(ours, entry.name)]
            entries.sort(key=lambda entry: -max(entry.stat().st_atime, entry.stat().st_mtime))
            size = 0
            for entry in entries:
                size += max(entry.stat().st_size, _LEAST_ENTRY_BYTES)
                if size > self.limit:
                    Path(entry).unlink(missing_ok=True)


in_use: Cache | None = None


def use(cache: Cache) -> None:
    """Keep this process's programs in the cache. The library alone never does so."""
    global in_use
    in_use = cache
    jax.config.update("jax_compilation_cache_dir", str(cache.folder))
    # JAX's own limit needs a further package, and locks the folder for every entry.
    jax.config.update("jax_compilation_cache_max_size", -1)
    show_warning = warnings.showwarning

    # JAX never overwrites an entry. It warns of a damaged one just before it compiles again, so
    # removing the entry at that moment makes room for the new one.
    def mend(message: Warning | str, *arguments: Any, **keywords: Any) -> None:
        trouble = re.match(_CACHE_TROUBLE, str(message))
        if trouble is None:
            show_warning(message, *arguments, **keywords)
        elif trouble[1] == "reading":
            cache.forget(trouble[2])

    warnings.filterwarnings("always", _CACHE_TROUBLE)
    warnings.showwarning = mend


def _checksum(name: str, program: bytes) -> bytes:
    return hashlib.sha256(name.encode() + program).digest()
