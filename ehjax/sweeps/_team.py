"""Sharing a sweep between the processes of `jax.distributed`."""

import functools
import json
import time
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ehjax.sweeps._fingerprint import other_code, package_versions
from ehjax.sweeps._rows import Piece, joined

_SECONDS_BETWEEN_ROUNDS = 0.1
_STOPPED = b"stopped: "

# Rounds have a thread of their own, so that Ctrl-C is heard during one and cannot cut it short.
_rounds = ThreadPoolExecutor(1)
_last_round_failed = False


class Team:
    """The processes that run this sweep; usually one.

    They exchange finished rows in frequent rounds while their threads go on computing, so none
    waits for another's work. After a round all hold the same rows, and so all stop together.
    """

    def __init__(self) -> None:
        self.size, self.rank = jax.process_count(), jax.process_index()
        self._unsent: list[Piece] = []
        self._next_round = 0.0

    def agree(self, fingerprint: str, resumed: Piece, earlier: Any) -> tuple[Piece, Any]:
        """Check that all run one sweep on one code, and give all what process 0 resumed."""
        if self.size == 1:
            return resumed, earlier
        own = json.dumps([package_versions(), fingerprint, earlier]).encode()
        everyone = [json.loads(message) for message in self.exchange(own)]
        for rank, (packages, theirs, _) in enumerate(everyone):
            pair = f"processes {rank} and {self.rank}"
            if differences := other_code(packages):
                raise ValueError(f"{pair} run different code ({differences}); install the same")
            if theirs != fingerprint:
                raise ValueError(f"{pair} differ in their settings; all must run the same sweep")
        rows = self.exchange(b"" if self.rank else resumed.to_bytes())[0]
        return Piece.from_bytes(rows), everyone[0][-1]

    def share(self, own: list[Piece]) -> list[Piece]:
        """Hand in this process's new rows. If a round is due, get everyone's since the last."""
        if self.size == 1:
            return own
        self._unsent += own
        if time.monotonic() < self._next_round:
            return []
        messages = self.exchange(joined(self._unsent).to_bytes() if self._unsent else b"")
        self._unsent, self._next_round = [], time.monotonic() + _SECONDS_BETWEEN_ROUNDS
        return [Piece.from_bytes(message) for message in messages if message]

    def give_up(self, error: BaseException) -> None:
        """Tell the others, which would wait for this process's rows for ever."""
        if self.size > 1:
            message = _STOPPED + (str(error) or type(error).__name__).encode()
            # After a round that failed, all know already.
            wait([_rounds.submit(lambda: _last_round_failed or _round(message))], timeout=1)

    def exchange(self, message: bytes) -> list[bytes]:
        """Give one message and get everyone's, in the order of their ranks."""
        return _rounds.submit(_round, message).result()


def _round(message: bytes) -> list[bytes]:
    global _last_round_failed
    _last_round_failed = True
    lengths = _gather(np.array([len(message)], np.uint32))[:, 0]
    # A power of two, so that few shapes are ever compiled.
    padded = message.ljust(2 ** int(lengths.max()).bit_length(), b"\0")
    gathered = _gather(np.frombuffer(padded, np.uint8))
    messages = [row[:length].tobytes() for row, length in zip(gathered, lengths, strict=True)]
    for rank, received in enumerate(messages):
        if received.startswith(_STOPPED):
            raise ValueError(f"process {rank} {received.decode(errors='replace')}")
    _last_round_failed = False
    return messages


def _gather(row: np.ndarray) -> np.ndarray:
    """Like `process_allgather`, which would need as many devices on every machine."""
    by_process, to_all = _collective()
    try:
        rows = jax.make_array_from_process_local_data(by_process, row[None])
        return np.asarray(to_all(rows).addressable_data(0))
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        raise ValueError("another process has stopped, or cannot be reached") from error


@functools.cache
def _collective() -> tuple[NamedSharding, Any]:
    mesh = Mesh([jax.local_devices(rank)[0] for rank in range(jax.process_count())], ("process",))
    to_all = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("process")), to_all
