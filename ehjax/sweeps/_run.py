"""Working through the chunks of a sweep: searches by an executor, the rest by local threads."""

import itertools
import logging
import multiprocessing
import queue
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ehjax.channels._batching import Channel
from ehjax.sweeps._channels import built_in_channel, channel_at
from ehjax.sweeps._checkpoint import Checkpoint
from ehjax.sweeps._fingerprint import other_code, package_versions
from ehjax.sweeps._layout import point_label
from ehjax.sweeps._plan import Group, Request, groups, is_long_search
from ehjax.sweeps._programs import on_all_devices
from ehjax.sweeps._progress import labelled, showing_progress
from ehjax.sweeps._rates import RATES
from ehjax.sweeps._rows import Collector, Piece, joined, outcome_of, piece_of
from ehjax.sweeps._team import Team
from ehjax.sweeps._workers import Workers

_log = logging.getLogger("ehjax")


def run(
    request: Request,
    fingerprint: str,
    checkpoint: Checkpoint | None,
    searchers: Executor | int,
    chunk_size: int | None,
    progress: bool,
) -> Collector:
    """Compute this process's share of what is not yet saved, and collect every row."""
    team, collected = Team(), Collector(request.size)
    for piece in checkpoint.load() if checkpoint else ():
        collected.add(piece)
    if collected.count:
        _log.info("resuming with %d of %d rows done", collected.count, request.size)
    earlier = checkpoint.earlier if checkpoint else {}
    resumed, collected.resumed_from = team.agree(fingerprint, collected.so_far(), earlier)
    collected.add(resumed)

    tasks = Tasks(request, _chunks(request, collected.done, team, chunk_size), searchers)
    try:
        with showing_progress(request.size, progress and team.rank == 0) as report:
            while collected.count < request.size:
                for piece in team.share(tasks.poll()):
                    collected.add(piece)
                    if checkpoint:
                        checkpoint.save(piece)
                report(collected.count)
    except BaseException as error:
        team.give_up(error)
        raise
    finally:
        tasks.stop()
    return collected


Chunk = tuple[Group, np.ndarray]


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
    if group.may_search:
        size = None  # a search is saved by itself, and leaves the next to another core
    per_device = group.chunk if size is None else -(-size // (devices * batches.shape[1]))
    for start in range(0, len(batches), per_device * devices):
        yield group, batches[start : start + per_device * devices]


@dataclass(frozen=True)
class Job:
    """It runs outside `jit`, so that a search sees the channel and can reach its best bracket.

    Attributes:
        label: Its name in the lines of progress.
        packages: The code that the sweep will record as having made the row.
    """

    row: int
    rate: str
    channel: Channel
    keywords: dict[str, Any]
    seed: int
    keep_params: bool
    label: str
    packages: dict[str, str]

    def run(self) -> Piece:
        if differences := other_code(self.packages):
            raise ValueError(
                f"the sweep and its worker run different code ({differences}); install the same "
                "on every machine, and restart whatever was running when it changed"
            )
        rate = RATES[self.rate]
        with jax.enable_x64(True), labelled(self.label):
            key = {"key": jax.random.key(self.seed)} if rate.searches else {}
            result = rate.function(self.channel, **self.keywords, **key)
            return piece_of(np.array([self.row]), outcome_of(result), self.keep_params)


def job_for(request: Request, group: Group, row: int) -> Job:
    q, settings = request.q_of(row), group.settings
    with jax.enable_x64(True):
        # A JAX array would be rounded to float32 as a worker unpickles it.
        channel = jax.device_get(channel_at(request.make_channel, q, settings))
    return Job(
        row=row,
        rate=group.rate,
        channel=channel,
        keywords=group.keywords,
        seed=request.seed,
        keep_params=request.keep_params,
        label=", ".join(filter(None, [group.rate, point_label({"q": q} | settings)])),
        packages=package_versions(),
    )


def compute(
    request: Request, group: Group, batches: np.ndarray, device: Any, stopped: threading.Event
) -> Piece:
    """The rows `batches[batch, lane]`: sharded over all devices, or one by one on `device`."""
    if group.is_sharded:
        pieces = _sharded(request, group, batches)
    else:
        pieces = (job_for(request, group, row).run() for row in batches.ravel().tolist())
    with jax.enable_x64(True), jax.default_device(None if group.is_sharded else device):
        return joined(list(itertools.takewhile(lambda _: not stopped.is_set(), pieces)))


def _sharded(request: Request, group: Group, batches: np.ndarray) -> Iterator[Piece]:
    devices, lanes = jax.local_device_count(), batches.shape[1]
    channel = built_in_channel(0.5, **group.settings)
    for start in range(0, len(batches), devices):
        rows = np.unique(batches[start : start + devices])  # without the filling of the last batch
        q = np.pad(request.q_of(rows), (0, devices * lanes - len(rows)), "edge")
        outcome = on_all_devices(group.rate, group.keywords, channel, q)
        yield piece_of(rows, outcome, request.keep_params)


_POLL_SECONDS = 0.1
# Enough to fill a cluster, without building every channel of a huge sweep at the start.
_MOST_HANDED_OVER = 1024


class Tasks:
    """The calling thread only waits, so it hears Ctrl-C at once.

    `searchers` is the user's executor, or else the number of workers to start when one is needed.
    """

    def __init__(self, request: Request, chunks: list[Chunk], searchers: Executor | int) -> None:
        devices = jax.local_devices()
        self._request, self._searchers = request, searchers
        self._waiting = zip(chunks, itertools.cycle(devices))
        # At least two, so that one rate compiles while another is traced.
        threads = max(len(devices), searchers if isinstance(searchers, int) else 0, 2)
        self._threads = ThreadPoolExecutor(threads)
        self._most_running = 4 * threads if isinstance(searchers, int) else _MOST_HANDED_OVER
        self._workers: Workers | None = None
        self._running: set[Future[Piece]] = set()
        self._finished: queue.SimpleQueue[Future[Piece]] = queue.SimpleQueue()
        self._stopped = threading.Event()

    def poll(self) -> list[Piece]:
        """Start what there is room for, and wait a moment for a chunk to finish."""
        try:
            room = self._most_running - len(self._running)
            for chunk, device in itertools.islice(self._waiting, room):
                self._running.add(future := self._start(*chunk, device))
                future.add_done_callback(self._finished.put)
            future = self._finished.get(timeout=_POLL_SECONDS)
            if future.cancelled():
                raise ChildProcessError("the executor has stopped, or has cancelled a search")
            piece = future.result()
        except queue.Empty:
            return []
        except BrokenExecutor as error:
            raise ChildProcessError(
                "a worker ended in the middle of a search; if memory ran out, use fewer workers"
            ) from error
        finally:
            if self._workers:
                self._workers.pass_on_logs()
        self._running.remove(future)
        return [piece]

    def stop(self) -> None:
        """Abandon what is unfinished. An executor of the user's stays open."""
        self._stopped.set()
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._workers is None:
            for future in self._running:
                future.cancel()
        elif self._running:
            self._workers.kill()
        else:
            self._workers.rest()

    def _start(self, group: Group, batches: np.ndarray, device: Any) -> Future[Piece]:
        if group.may_search:
            job = job_for(self._request, group, batches.item())
            if is_long_search(job.rate, job.channel):
                return self._executor().submit(job.run)
        return self._threads.submit(compute, self._request, group, batches, device, self._stopped)

    def _executor(self) -> Executor | Workers:
        if not isinstance(self._searchers, int):
            return self._searchers
        if multiprocessing.current_process().daemon:  # a pool's worker may not start processes
            return self._threads
        self._workers = self._workers or Workers.take(self._searchers)
        return self._workers
