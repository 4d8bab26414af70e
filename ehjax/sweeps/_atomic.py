"""Writing a file so that a failure or a kill leaves the old one whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside `path`, and move the file into place only when all of it is on the disk."""
    if is_stream(Path(path)):
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def is_stream(path: Path) -> bool:
    """Whether the path is a pipe or a device, which must be written to and never replaced."""
    return path.is_fifo() or path.is_char_device()


def check_writable(path: Path, *, directory: bool = False) -> None:
    """Refuse a destination before the work that would fill it."""
    if is_stream(path) and not directory:
        return
    if path.exists() and path.is_dir() != directory:
        found, wanted = ("file", "directory") if directory else ("directory", "file")
        raise ValueError(f"{path} is a {found}; name a {wanted}")
    start = path.absolute() if directory else path.absolute().parent
    folder = next(place for place in (start, *start.parents) if place.exists())
    if not folder.is_dir():
        raise ValueError(f"cannot write {path}: {folder} is not a directory")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError(f"cannot write {path}: permission denied")
