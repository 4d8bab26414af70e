"""Finished chunks on disk, from which the same sweep resumes."""

import contextlib
import json
import logging
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ehjax.sweeps._atomic import check_writable, replacing
from ehjax.sweeps._fingerprint import fingerprint, package_versions
from ehjax.sweeps._piece import Piece
from ehjax.sweeps._settings import FIGURES

FORMAT, VERSION = "ehjax-checkpoint", 1
_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)

_log = logging.getLogger("ehjax")


class Checkpoint:
    """The chunks of one sweep, in a folder named by the fingerprint of its settings.

    Sweeps with other settings have other folders, so they neither mix nor destroy each other.
    """

    def __init__(
        self, directory: str | os.PathLike[str], identity: str, description: dict[str, Any]
    ) -> None:
        check_writable(Path(directory), directory=True)
        self._folder = Path(directory) / identity
        self._description = {"format": FORMAT, "version": VERSION, **description}
        self._has_failed = False

    def load(self, size: int) -> Iterator[Piece]:
        """The saved chunks. A damaged one is left out, and so computed again."""
        earlier = dict(_from_other_versions(self._folder.parent, self._folder.name))
        for folder, packages in earlier.items():
            _log.warning(
                "%s was saved with another version of %s; its rows are used, so delete it "
                "if they should be computed again",
                folder,
                ", ".join(_differences(packages, package_versions())),
            )
        if not (earlier or self._folder.is_dir()):
            self._report_other_settings()
        for path in [path for f in [*earlier, self._folder] for path in sorted(f.glob("*.npz"))]:
            try:
                piece = Piece.from_bytes(path.read_bytes())
                rows = piece.rows
                if piece.figures.shape != (len(FIGURES), len(rows)) or rows.max() >= size:
                    raise ValueError("its rows do not fit the sweep")
            except _DAMAGE:
                _log.warning("%s is damaged; its rows will be computed again", path)
                with contextlib.suppress(OSError):
                    path.unlink()
            else:
                yield piece

    def save(self, piece: Piece) -> None:
        """Save a chunk. A full disk must not end a sweep that can still finish in memory."""
        settings = self._folder / "settings.json"
        try:
            if not settings.exists():
                with replacing(settings) as file:
                    file.write(json.dumps(self._description, indent=1).encode() + b"\n")
            with replacing(self._folder / f"{piece.rows[0]}-{piece.rows[-1]}.npz") as file:
                file.write(piece.to_bytes())
        except OSError as error:
            if not self._has_failed:
                _log.warning("cannot save to %s (%s); going on", self._folder, error.strerror)
            self._has_failed = True

    def _report_other_settings(self) -> None:
        for folder, saved in _descriptions(self._folder.parent):
            _log.warning(
                "the settings have changed (%s) since %s was saved; "
                "it is kept but not used, and this sweep starts afresh",
                ", ".join(_differences(saved, self._description)),
                folder,
            )


def discard(directory: Path, identity: str) -> None:
    """Remove one sweep's chunks, and the directory if nothing else is in it."""
    for folder in [directory / identity, *dict(_from_other_versions(directory, identity))]:
        shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        directory.rmdir()


def _from_other_versions(directory: Path, identity: str) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The folders of this same sweep from before an upgrade, with their package versions."""
    for folder, saved in _descriptions(directory):
        readable = (saved.pop("format", None), saved.pop("version", None)) == (FORMAT, VERSION)
        is_same = fingerprint(saved | {"packages": package_versions()}) == identity
        if readable and is_same and folder.name != identity:
            yield folder, saved["packages"]


def _descriptions(directory: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    for path in sorted(directory.glob("*/settings.json")):
        try:
            saved = json.loads(path.read_bytes())
        except (OSError, ValueError):
            continue
        if isinstance(saved, dict) and isinstance(saved.get("packages"), dict):
            yield path.parent, saved


def _differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for name, value in new.items():
        if isinstance(value, dict) and isinstance(old.get(name), dict):
            yield from _differences(old[name], value)
        elif old.get(name) != value:
            yield name
