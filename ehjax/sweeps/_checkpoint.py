"""Finished chunks on disk, from which the same sweep resumes."""

import contextlib
import json
import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ehjax.sweeps import _checkpoint_1
from ehjax.sweeps._atomic import check_writable, replacing
from ehjax.sweeps._channels import settings_given
from ehjax.sweeps._fingerprint import fingerprint, other_code
from ehjax.sweeps._plan import Request
from ehjax.sweeps._rates import FIGURES
from ehjax.sweeps._rows import Piece

FORMAT, VERSION = "ehjax-checkpoint", 2

_log = logging.getLogger("ehjax")


class Checkpoint:
    """The chunks of one sweep, in a folder named by the fingerprint of its settings and code.

    Other sweeps have other folders, so they neither mix nor destroy each other.

    Attributes:
        earlier: The packages of the other code that worked on this same sweep, by its folder.
    """

    def __init__(
        self, directory: str | os.PathLike[str], request: Request, description: dict[str, Any]
    ) -> None:
        check_writable(Path(directory), directory=True)
        self._folder = Path(directory) / fingerprint(description)
        self._request, self._description = request, description
        self._has_saved = self._has_failed = False
        self._of_format_1: set[str] = set()
        self.earlier = dict(self._find_earlier())

    def load(self) -> Iterator[Piece]:
        """The saved chunks. A damaged one is left out, and so computed again."""
        for name in [*self.earlier, self._folder.name]:
            is_old = name in self._of_format_1
            for path in sorted(self._folder.with_name(name).glob("*.npz")):
                try:
                    piece = self._read(path)
                except Exception:  # a damaged archive raises errors of almost every class
                    _log.warning("%s is damaged; its rows will be computed again", path)
                    with contextlib.suppress(OSError):
                        path.unlink()
                else:
                    yield _checkpoint_1.still_true(self._request, piece) if is_old else piece

    def save(self, piece: Piece) -> None:
        """Save a chunk. A full disk must not end a sweep that can still finish in memory."""
        try:
            if not self._has_saved:
                settings = {"format": FORMAT, "version": VERSION, **self._description}
                with replacing(self._folder / "settings.json") as file:
                    file.write(json.dumps(settings, indent=1).encode() + b"\n")
                self._has_saved = True
            with replacing(self._folder / f"{piece.rows[0]}-{piece.rows[-1]}.npz") as file:
                file.write(piece.to_bytes())
        except OSError as error:
            if not self._has_failed:
                _log.warning("cannot save to %s (%s); going on", self._folder, error.strerror)
            self._has_failed = True

    def _read(self, path: Path) -> Piece:
        piece = Piece.from_bytes(path.read_bytes())
        rows = piece.rows
        fits = rows.min() >= 0 and rows.max() < self._request.size
        if not fits or piece.figures.shape != (len(FIGURES), len(rows)):
            raise ValueError("its rows do not fit the sweep")
        return piece

    def _find_earlier(self) -> Iterator[tuple[str, dict[str, str]]]:
        """Warn of each other folder that is used. If none serves, say why not."""
        unused, resumes = {}, self._folder.is_dir()
        for folder, saved in _descriptions(self._folder.parent):
            if folder == self._folder:
                continue
            if obstacle := self._obstacle(saved):
                unused[folder] = obstacle
                continue
            _log.warning(
                "%s was saved with another version of ehjax or its packages (%s); its rows are "
                "used, so delete it if they should be computed again",
                folder,
                other_code(saved["packages"]) or "in another format",
            )
            resumes = True
            if saved["version"] == 1:
                self._of_format_1.add(folder.name)
            yield folder.name, saved["packages"]
        for folder, obstacle in () if resumes else unused.items():
            _log.warning(
                "%s; %s is kept but not used, and this sweep starts afresh", obstacle, folder
            )

    def _obstacle(self, saved: dict[str, Any]) -> str | None:
        if (version := saved.get("version")) not in (1, VERSION):
            return f"this ehjax reads checkpoints of versions 1 to {VERSION}, not {version!r:.30}"
        own = self._description
        old, new = _settings_in(saved), _settings_in(own)
        old = _checkpoint_1.settings_today(old, new) if version == 1 else old
        changed = [name for name in new | old if old.get(name) != new.get(name)]
        changed += [name for name in ("seed", "optimisers") if saved.get(name) != own[name]]
        for name, digest in own.get("functions", {}).items():
            changed += [f"the function {name}"] * (saved.get("functions", {}).get(name) != digest)
        if not changed:
            grid = _checkpoint_1.grid_digest(self._request) if version == 1 else own["grid"]
            changed = [] if saved.get("grid") == grid else ["grid"]
        return f"the settings have changed ({', '.join(changed)})" if changed else None


def discard(directory: Path, metadata: dict[str, Any]) -> None:
    """Remove a finished sweep's chunks, and the directory if nothing else is in it."""
    for name in [metadata["fingerprint"], *metadata.get("resumed_from", ())]:
        shutil.rmtree(directory / name, ignore_errors=True)
    with contextlib.suppress(OSError):
        directory.rmdir()


def _descriptions(directory: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    for path in sorted(directory.glob("*/settings.json")):
        try:
            saved = json.loads(path.read_bytes())
        except (OSError, ValueError):
            continue
        is_ours = isinstance(saved, dict) and saved.get("format") == FORMAT
        if is_ours and all(isinstance(saved.get(part), dict) for part in ("packages", "settings")):
            yield path.parent, saved


def _settings_in(description: dict[str, Any]) -> dict[str, Any]:
    settings = description["settings"]
    return settings if settings.get("channel") else settings_given(settings)
