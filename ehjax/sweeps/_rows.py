"""Finished rows, in the form in which they are saved and sent between processes."""

import io
import logging
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ehjax.sweeps._rates import FIGURES

Params = dict[str, np.ndarray]

# Where the last record of a zip archive counts its entries, and how far.
_ENTRY_COUNT, _MOST_COUNTED = slice(-12, -10), 2**16 - 1

_log = logging.getLogger("ehjax")


class Outcome(NamedTuple):
    """A `Result` as bare arrays: its `FIGURES`, and its params by dotted name."""

    figures: tuple[Any, ...]
    params: OrderedDict[str, Any]  # JAX would sort a plain dictionary


def outcome_of(result: Any) -> Outcome:
    params = OrderedDict(
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf)
        for path, leaf in jax.tree.leaves_with_path(result.params)
    )
    return Outcome(tuple(getattr(result, name) for name in FIGURES), params)


@dataclass(frozen=True)
class Piece:
    """Row numbers, `figures[field, i]` for `FIGURES`, and the optimisers of rows that keep them."""

    rows: np.ndarray
    figures: np.ndarray
    params: dict[int, Params]

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {"rows": self.rows, "figures": self.figures}
        for row, params in self.params.items():
            arrays |= {f"{row}:{name}": array for name, array in params.items()}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()

    @staticmethod
    def from_bytes(data: bytes) -> "Piece":
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        # Each entry has a checksum, but damage to the list of entries can hide some of them.
        if min(len(arrays), _MOST_COUNTED) != int.from_bytes(data[_ENTRY_COUNT], "little"):
            raise ValueError("the archive has lost some of its entries")
        arrays.pop("allow_pickle", None)  # release 0.1.0 stored this keyword on NumPy before 2.2
        piece = Piece(arrays.pop("rows"), arrays.pop("figures"), {})
        for key, array in arrays.items():
            row, name = key.split(":", 1)
            piece.params.setdefault(int(row), {})[name] = array
        return piece


def piece_of(rows: np.ndarray, outcome: Outcome, keep_params: bool) -> Piece:
    """The outcome is that of one row, or of a batch whose first lanes are the rows."""
    figures = np.stack([np.ravel(figure)[: len(rows)] for figure in outcome.figures], dtype=float)
    if not keep_params:
        return Piece(rows, figures, {})
    batched = np.ndim(outcome.figures[0]) > 0
    arrays = {name: np.asarray(x) for name, x in outcome.params.items() if is_numeric(x)}
    if others := sorted(outcome.params.keys() - arrays.keys()):
        _log.warning("a sweep keeps only arrays of numbers, and not the params %s", others)
    params = {
        row: {name: np.array(array[lane] if batched else array) for name, array in arrays.items()}
        for lane, row in enumerate(rows.tolist())
    }
    return Piece(rows, figures, params)


def is_numeric(leaf: Any) -> bool:
    """Whether NumPy can write it without pickle. Random keys and bfloat16 are not."""
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, int | float | complex) or getattr(dtype, "kind", "O") in "biufc"


def joined(pieces: list[Piece]) -> Piece:
    return Piece(
        np.concatenate([piece.rows for piece in pieces]),
        np.concatenate([piece.figures for piece in pieces], axis=1),
        {row: params for piece in pieces for row, params in piece.params.items()},
    )


class Collector:
    """The rows of a sweep as they arrive, in any order.

    Attributes:
        originals: For each row, the one that is computed for it: itself, unless it is a repeat.
        needed: How many rows are no repeats.
        done: Whether a row has arrived, or is a repeat.
    """

    def __init__(self, originals: np.ndarray) -> None:
        size, self.originals = len(originals), originals
        self.figures = np.full((len(FIGURES), size), np.nan)
        self.params: dict[int, Params] = {}
        self.done = originals != np.arange(size)
        self.count, self.needed = 0, size - int(self.done.sum())
        self.resumed_from: dict[str, dict[str, str]] = {}

    def add(self, piece: Piece) -> None:
        self.count += int(np.count_nonzero(~self.done[piece.rows]))
        self.figures[:, piece.rows] = piece.figures
        self.params |= piece.params
        self.done[piece.rows] = True

    def so_far(self) -> Piece:
        return Piece(np.flatnonzero(self.done), self.figures[:, self.done], self.params)
