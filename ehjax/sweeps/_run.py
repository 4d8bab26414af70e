"""Working through the chunks of a sweep."""

import itertools
import logging
import queue
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from ehjax.sweeps._checkpoint import Checkpoint
from ehjax.sweeps._devices import compute
from ehjax.sweeps._piece import Collector, Piece
from ehjax.sweeps._plan import Group, Request, groups
from ehjax.sweeps._processes import Team
from ehjax.sweeps._progress import showing_progress

Chunk = tuple[Group, np.ndarray]
_POLL_SECONDS = 0.1

_log = logging.getLogger("ehjax")


def run(
    request: Request,
    fingerprint: str,
    checkpoint: Checkpoint | None,
    chunk_size: int | None,
    progress: bool,
) -> Collector:
    """Compute this process's share of what is not yet saved, and collect every row."""
    team, collected = Team(), Collector(request.size)
    checkpoint = checkpoint if team.rank == 0 else None
    for piece in checkpoint.load(request.size) if checkpoint else ():
        collected.add(piece)
    if collected.count:
        _log.info("resuming with %d of %d rows done", collected.count, request.size)
    collected.add(team.agree(fingerprint, collected.so_far()))

    workers = _Workers(request, _chunks(request, collected.done, team, chunk_size))
    try:
        with showing_progress(request.size, progress and team.rank == 0) as report:
            while collected.count < request.size:
                own = workers.poll()
                for piece in own:
                    team.send(piece)
                for piece in itertools.chain(own, team.receive()):
                    collected.add(piece)
                    if checkpoint:
                        checkpoint.save(piece)
                report(collected.count)
    except BaseException as error:
        team.give_up(str(error) or type(error).__name__)
        raise
    finally:
        workers.stop()
    return collected


class _Workers:
    """Threads, so that one rate compiles while another is traced and Ctrl-C is heard at once."""

    def __init__(self, request: Request, chunks: list[Chunk]) -> None:
        devices = jax.local_devices()
        self._request = request
        self._waiting = zip(chunks, itertools.cycle(devices))
        self._free = max(len(devices), 2)
        self._pool = ThreadPoolExecutor(self._free)
        self._finished: queue.SimpleQueue[Future[Piece]] = queue.SimpleQueue()

    def poll(self) -> list[Piece]:
        """Keep every thread busy, and wait a moment for a chunk to finish."""
        for (group, batches), device in itertools.islice(self._waiting, self._free):
            future = self._pool.submit(compute, self._request, group, batches, device)
            future.add_done_callback(self._finished.put)
            self._free -= 1
        try:
            future = self._finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return []
        self._free += 1
        return [future.result()]

    def stop(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _chunks(request: Request, done: np.ndarray, team: Team, size: int | None) -> list[Chunk]:
    """This process's chunks. Each group's first comes early, and with it any error."""
    by_group = []
    dealt = 0
    for group in groups(request):
        batches = group.rows[~done[group.rows].all(axis=1)]
        mine = (dealt + np.arange(len(batches))) % team.size == team.rank
        dealt += len(batches)
        by_group.append(list(_cut(group, batches[mine], size)))
    turns = [(turn, chunk) for chunks in by_group for turn, chunk in enumerate(chunks)]
    return [chunk for _, chunk in sorted(turns, key=lambda pair: pair[0])]


def _cut(group: Group, batches: np.ndarray, size: int | None) -> Iterator[Chunk]:
    devices = 1 if group.channel is None else jax.local_device_count()
    per_device = group.chunk if size is None else -(-size // (devices * batches.shape[1]))
    for start in range(0, len(batches), per_device * devices):
        yield group, batches[start : start + per_device * devices]
