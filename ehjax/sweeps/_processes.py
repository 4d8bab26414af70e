"""Sharing a sweep between processes, on one machine or several."""

import contextlib
import contextvars
import time
from collections.abc import Iterator

from ehjax.sweeps._links import JaxLink, Link
from ehjax.sweeps._piece import Piece, joined

_SECONDS_BETWEEN_ROUNDS = 0.1
_STOPPED = b"stopped: "

_chosen_link: contextvars.ContextVar[Link | None] = contextvars.ContextVar("link", default=None)


@contextlib.contextmanager
def linked_by(link: Link | None) -> Iterator[None]:
    """Share the sweeps inside the block through this link, and not through `jax.distributed`."""
    token = _chosen_link.set(link)
    try:
        yield
    finally:
        _chosen_link.reset(token)


class Team:
    """The processes that run this sweep; usually one.

    They exchange finished rows in frequent rounds while their threads go on computing, so none
    waits for another's work. After a round all hold the same rows, and so all stop together.
    """

    def __init__(self) -> None:
        self._link = _chosen_link.get() or JaxLink()
        self.size, self.rank = self._link.size, self._link.rank
        self._unsent: list[Piece] = []
        self._next_round = 0.0

    def agree(self, fingerprint: str, resumed: Piece) -> Piece:
        """Check that all run the same sweep, and give all the rows that process 0 resumed."""
        if self.size == 1:
            return resumed
        for rank, theirs in enumerate(self._link.exchange(fingerprint.encode())):
            if theirs != fingerprint.encode():
                raise ValueError(
                    f"processes {self.rank} and {rank} differ in their settings or package "
                    "versions; all must run the same sweep"
                )
        return Piece.from_bytes(self._link.exchange(b"" if self.rank else resumed.to_bytes())[0])

    def share(self, own: list[Piece]) -> list[Piece]:
        """Hand in this process's new rows. If a round is due, get everyone's since the last."""
        if self.size == 1:
            return own
        self._unsent += own
        if time.monotonic() < self._next_round:
            return []
        messages = self._link.exchange(joined(self._unsent).to_bytes() if self._unsent else b"")
        self._unsent, self._next_round = [], time.monotonic() + _SECONDS_BETWEEN_ROUNDS
        for rank, message in enumerate(messages):
            if message.startswith(_STOPPED):
                raise ValueError(f"process {rank} {message.decode(errors='replace')}")
        return [Piece.from_bytes(message) for message in messages if message]

    def give_up(self, reason: str) -> None:
        """Tell the others, which would wait for this process's rows for ever."""
        if self.size > 1:
            with contextlib.suppress(ValueError):
                self._link.exchange(_STOPPED + reason.encode())
