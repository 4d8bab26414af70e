"""Sharing a sweep between the processes of `jax.distributed`."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
from jax._src import distributed

from ehjax.sweeps._piece import Piece

_HOUR_IN_MS = 3_600_000
_sweep_numbers = itertools.count()


class Team:
    """The processes that run this sweep; usually one.

    Rows travel through the coordinator's key-value store. A collective would make every process
    wait for the slowest after each chunk, and would time out on a point that takes minutes.
    """

    def __init__(self) -> None:
        self.size, self.rank = jax.process_count(), jax.process_index()
        self._others = [rank for rank in range(self.size) if rank != self.rank]
        # JAX has no public handle on this store.
        self._store: Any = distributed.global_state.client
        self._root = f"ehjax/{next(_sweep_numbers)}"
        self._sent = itertools.count()

    def agree(self, fingerprint: str, resumed: Piece) -> Piece:
        """Check that all run the same sweep, and give all the rows that process 0 resumed."""
        if not self._others:
            return resumed
        self._store.key_value_set(f"{self._root}/sweep/{self.rank}", fingerprint)
        for rank in self._others:
            theirs = self._store.blocking_key_value_get(f"{self._root}/sweep/{rank}", _HOUR_IN_MS)
            if theirs != fingerprint:
                raise ValueError(
                    f"processes {self.rank} and {rank} differ in their settings or package "
                    "versions; all must run the same sweep"
                )
        key = f"{self._root}/resumed"
        if self.rank == 0:
            self._store.key_value_set_bytes(key, resumed.to_bytes())
            return resumed
        return Piece.from_bytes(self._store.blocking_key_value_get_bytes(key, _HOUR_IN_MS))

    def send(self, piece: Piece) -> None:
        if self._others:
            self._post(f"rows-{self.rank}-{next(self._sent)}", piece.to_bytes())

    def give_up(self, reason: str) -> None:
        """Tell the others, which would wait for this process's rows for ever."""
        self._post(f"stop-{self.rank}", f"process {self.rank} stopped: {reason}".encode())

    def receive(self) -> Iterator[Piece]:
        """The rows that have arrived since the last call."""
        if not self._others:
            return
        for key, message in self._store.key_value_dir_get_bytes(f"{self._root}/to/{self.rank}/"):
            self._store.key_value_delete(key)
            if "/stop-" in key:
                raise ValueError(message.decode())
            yield Piece.from_bytes(message)

    def _post(self, name: str, message: bytes) -> None:
        for rank in self._others:
            self._store.key_value_set_bytes(f"{self._root}/to/{rank}/{name}", message)
