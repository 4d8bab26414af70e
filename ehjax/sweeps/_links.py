"""Two ways for the processes of one sweep to exchange messages.

In each round every process gives one message and gets everyone's, in the order of their ranks.
"""

import contextlib
import re
import socket
import time
from typing import Protocol

import jax
import numpy as np

_PATIENCE_SECONDS = 300
_GREETING_SECONDS = 5
_GREETING = re.compile(rb"ehjax sweep, process (\d{1,9}) of (\d{1,9})")
_MAX_MESSAGE_BYTES = 2**32


class Link(Protocol):
    size: int
    rank: int

    def exchange(self, message: bytes) -> list[bytes]: ...


class JaxLink:
    """Among the processes of `jax.distributed`, or a single one if that is not running."""

    def __init__(self) -> None:
        self.size, self.rank = jax.process_count(), jax.process_index()

    def exchange(self, message: bytes) -> list[bytes]:
        from jax.experimental.multihost_utils import process_allgather

        lengths = process_allgather(np.array([len(message)], np.uint32))[:, 0]
        if not lengths.any():
            return [b""] * self.size
        # A power of two, so that few shapes are ever compiled.
        padded = message.ljust(2 ** int(lengths.max()).bit_length(), b"\0")
        gathered = process_allgather(np.frombuffer(padded, np.uint8))
        return [row[:length].tobytes() for row, length in zip(gathered, lengths, strict=True)]


class SocketLink:
    """Through process 0, which listens at the given address alone, until the others have joined."""

    def __init__(self, host: str, port: int, size: int, rank: int) -> None:
        self.size, self.rank = size, rank
        self._peers: dict[int, socket.socket] = {}
        try:
            if rank == 0:
                self._admit_others(host, port)
            else:
                self._join(host, port)
        except OSError as error:
            self.close()
            raise ValueError(
                f"process {rank} cannot {'reach' if rank else 'gather the others at'} "
                f"{host}:{port}: {error.strerror or error}"
            ) from None

    def exchange(self, message: bytes) -> list[bytes]:
        peer = 0
        try:
            if self.rank:
                _send(self._peers[0], message)
                return [_receive(self._peers[0]) for _ in range(self.size)]
            messages = [message]
            for peer in range(1, self.size):
                messages.append(_receive(self._peers[peer]))
            for peer in range(1, self.size):
                _send(self._peers[peer], *messages)
            return messages
        except OSError as error:
            raise ValueError(f"process {peer} has stopped: {error.strerror or error}") from None

    def close(self) -> None:
        for connection in self._peers.values():
            connection.close()

    def _admit_others(self, host: str, port: int) -> None:
        # IPv4 first: whoever joins by name tries every address, and "localhost" has two.
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        with socket.create_server(address, family=family) as server:
            server.settimeout(_PATIENCE_SECONDS)
            while len(self._peers) < self.size - 1:
                connection, _ = server.accept()
                connection.settimeout(_GREETING_SECONDS)
                greeting = None
                with contextlib.suppress(OSError):
                    greeting = _GREETING.fullmatch(_receive(connection, limit=100))
                if greeting is None:  # not one of ours
                    connection.close()
                    continue
                rank, size = map(int, greeting.groups())
                if size != self.size or rank in self._peers or not 0 < rank < size:
                    connection.close()
                    raise ConnectionError(
                        f"process {rank} of {size} tried to join; all need the same "
                        "--num-processes, and each its own --process-id"
                    )
                self._keep(rank, connection)

    def _join(self, host: str, port: int) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not self._peers:
            try:
                self._keep(0, socket.create_connection((host, port), _PATIENCE_SECONDS))
            except OSError:  # process 0, or even its machine, may not have started yet
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)
        _send(self._peers[0], f"ehjax sweep, process {self.rank} of {self.size}".encode())

    def _keep(self, rank: int, connection: socket.socket) -> None:
        connection.settimeout(_PATIENCE_SECONDS)
        self._peers[rank] = connection


def _send(connection: socket.socket, *messages: bytes) -> None:
    connection.sendall(b"".join(len(message).to_bytes(8) + message for message in messages))


def _receive(connection: socket.socket, limit: int = _MAX_MESSAGE_BYTES) -> bytes:
    length = int.from_bytes(_read(connection, 8))
    if length > limit:
        raise ConnectionError("it sent something that is no message")
    return _read(connection, length)


def _read(connection: socket.socket, length: int) -> bytes:
    data = bytearray()
    while len(data) < length:
        if not (block := connection.recv(min(length - len(data), 2**20))):
            raise ConnectionError("its connection has closed")
        data += block
    return bytes(data)
