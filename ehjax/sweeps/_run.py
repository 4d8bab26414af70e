"""Working through the chunks of a sweep."""

import itertools
import logging
import queue
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ehjax.sweeps._checkpoint import Checkpoint
from ehjax.sweeps._devices import compute
from ehjax.sweeps._piece import Collector, Piece
from ehjax.sweeps._plan import Group, Request, groups
from ehjax.sweeps._processes import Team
from ehjax.sweeps._progress import showing_progress
from ehjax.sweeps._rates import RATES
from ehjax.sweeps._searchers import Searchers

Chunk = tuple[Group, np.ndarray]
_POLL_SECONDS = 0.1

_log = logging.getLogger("ehjax")


def run(
    request: Request,
    fingerprint: str,
    checkpoint: Checkpoint | None,
    searchers: Searchers,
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

    chunks = _chunks(request, collected.done, team, chunk_size)
    with showing_progress(request.size, progress and team.rank == 0) as report:
        threads = _Threads(request, chunks, searchers)
        try:
            while collected.count < request.size:
                try:
                    own = threads.poll()
                except BaseException as error:
                    team.give_up(str(error) or type(error).__name__)
                    raise
                for piece in team.share(own):
                    collected.add(piece)
                    if checkpoint:
                        checkpoint.save(piece)
                report(collected.count)
        finally:
            threads.stop()
    return collected


class _Threads:
    """Threads, so that one rate compiles while another is traced and Ctrl-C is heard at once."""

    def __init__(self, request: Request, chunks: list[Chunk], searchers: Searchers) -> None:
        devices = jax.local_devices()
        count = max(len(devices), searchers.count, 2)
        self._request, self._searchers = request, searchers
        self._stopped = threading.Event()
        self._finished: queue.SimpleQueue[Piece | BaseException] = queue.SimpleQueue()
        self._pool = ThreadPoolExecutor(count)
        self._waiting: queue.SimpleQueue[tuple[Chunk, object] | None] = queue.SimpleQueue()
        for task in [*zip(chunks, itertools.cycle(devices)), *[None] * count]:
            self._waiting.put(task)
        for _ in range(count):
            self._pool.submit(self._work)

    def poll(self) -> list[Piece]:
        """Wait a moment for a chunk to finish."""
        try:
            finished = self._finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return []
        if isinstance(finished, BaseException):
            raise finished
        return [finished]

    def stop(self) -> None:
        self._stopped.set()
        self._searchers.close()
        self._pool.shutdown(wait=False)

    def _work(self) -> None:
        try:
            while not self._stopped.is_set() and (task := self._waiting.get()):
                (group, batches), device = task
                self._finished.put(compute(self._request, group, batches, device, self._searchers))
        except BaseException as error:
            self._finished.put(error)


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
    devices = jax.local_device_count() if group.is_sharded else 1
    if RATES[group.rate].searches and not group.is_sharded:
        size = None  # a search is saved by itself, and leaves the next to another core
    per_device = group.chunk if size is None else -(-size // (devices * batches.shape[1]))
    for start in range(0, len(batches), per_device * devices):
        yield group, batches[start : start + per_device * devices]
