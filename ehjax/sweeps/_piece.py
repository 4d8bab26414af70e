"""Finished rows, in the form in which they are saved and sent between processes."""

import io
from dataclasses import dataclass

import numpy as np

Params = dict[str, np.ndarray]
FIELDS = ("value", "lower", "upper", "stderr", "converged")


@dataclass(frozen=True)
class Piece:
    """Row numbers, `figures[field, i]` for `FIELDS`, and the optimisers of rows that keep them."""

    rows: np.ndarray
    figures: np.ndarray
    params: dict[int, Params]

    def to_bytes(self) -> bytes:
        arrays = {"rows": self.rows, "figures": self.figures}
        for row, params in self.params.items():
            arrays |= {f"{row}:{name}": array for name, array in params.items()}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    @staticmethod
    def from_bytes(data: bytes) -> "Piece":
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        piece = Piece(arrays.pop("rows"), arrays.pop("figures"), {})
        for key, array in arrays.items():
            row, name = key.split(":", 1)
            piece.params.setdefault(int(row), {})[name] = array
        return piece


class Collector:
    """The rows of a sweep as they arrive, in any order."""

    def __init__(self, size: int) -> None:
        self.figures = np.full((len(FIELDS), size), np.nan)
        self.params: dict[int, Params] = {}
        self.done = np.zeros(size, dtype=bool)
        self.count = 0

    def add(self, piece: Piece) -> None:
        self.count += int(np.count_nonzero(~self.done[piece.rows]))
        self.figures[:, piece.rows] = piece.figures
        self.params |= piece.params
        self.done[piece.rows] = True

    def so_far(self) -> Piece:
        return Piece(np.flatnonzero(self.done), self.figures[:, self.done], self.params)
