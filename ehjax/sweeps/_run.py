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

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.finite_state._progress import searches
from ehjax.sweeps._channels import built_in_channel, channel_at
from ehjax.sweeps._checkpoint import Checkpoint
from ehjax.sweeps._fingerprint import other_code, package_versions
from ehjax.sweeps._layout import point_label
from ehjax.sweeps._own_rates import NotPortableError, OwnRate
from ehjax.sweeps._plan import Group, Request, groups, is_long_search
from ehjax.sweeps._programs import on_all_devices
from ehjax.sweeps._progress import naming, showing_progress
from ehjax.sweeps._rates import RATES
from ehjax.sweeps._rows import Collector, Piece, joined, outcome_of, piece_of
from ehjax.sweeps._team import Team
from ehjax.sweeps._workers import Workers

Chunk = tuple[Group, np.ndarray]

_POLL_SECONDS = 0.1
# Enough to fill a cluster, without building every channel of a huge sweep at the start.
_MOST_HANDED_OVER = 1024

_log = logging.getLogger("ehjax")


def run(
    request: Request,
    collected: Collector,
    fingerprint: str,
    checkpoint: Checkpoint | None,
    searchers: Executor | int,
    chunk_size: int | None,
    progress: bool,
) -> None:
    """Compute this process's share of what is not yet saved, and collect every row."""
    team = Team()
    for piece in checkpoint.load() if checkpoint else ():
        collected.add(piece)
    if collected.count:
        _log.info("resuming with %d of %d rows done", collected.count, collected.needed)
    earlier = checkpoint.earlier if checkpoint else {}
    resumed, collected.resumed_from = team.agree(fingerprint, collected.so_far(), earlier)
    collected.add(resumed)

    tasks = Tasks(request, _chunks(request, collected.done, team, chunk_size), searchers)
    try:
        with showing_progress(collected.needed, progress and team.rank == 0) as report:
            while collected.count < collected.needed:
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
    """One row, with all that any process needs to compute it.

    It runs outside `jit`, so that a search sees the channel and can reach its best bracket.

    Attributes:
        rate: The name of a built-in rate, or the user's own.
        label: Its name in errors and in the lines of progress.
        packages: The code that the sweep will record as having made the row.
    """

    row: int
    rate: str | OwnRate
    channel: Any
    keywords: dict[str, Any]
    key_seed: int | None
    keep_params: bool
    label: str
    packages: dict[str, str]

    def run(self) -> Piece:
        if differences := other_code(self.packages):
            raise ValueError(
                f"the sweep and its worker run different code ({differences}); install the same "
                "on every machine, and restart whatever was running when it changed"
            )
        with jax.enable_x64(True), naming(self.label):
            key = {} if self.key_seed is None else {"key": jax.random.key(self.key_seed)}
            function = RATES[self.rate].function if isinstance(self.rate, str) else self.rate
            if self.rate == "capacity" and isinstance(self.channel, EnergyHarvestingChannel):
                # As a batch, it takes the one compiled program that serves every q, if any does.
                batch = self.channel._with(q=np.reshape(self.channel.q, 1))
                result = function(batch, **key | self.keywords)[0]
            else:
                result = function(self.channel, **key | self.keywords)
            return piece_of(np.array([self.row]), outcome_of(result), self.keep_params)


def job_for(request: Request, group: Group, row: int) -> Job:
    q, settings, keywords = request.q_of(row), group.settings, group.keywords
    channel, own = None, request.own.get(group.rate)
    if request.make_channel is not None:
        with jax.enable_x64(True):
            # A JAX array would be rounded to float32 as a worker unpickles it.
            built = channel_at(request.make_channel, q, request.of_channel(settings))
            channel = jax.device_get(built)
    if own:
        known = {"q": np.asarray(q).tolist(), "tol": request.tol, "seed": request.seed}
        known |= {"feedback": False, "effort": None} | request.options | settings
        keywords = {name: known[name] for name in own.keywords if name in known}
    takes_key = "key" in own.keywords if own else RATES[group.rate].searches
    return Job(
        row=row,
        rate=own or group.rate,
        channel=channel,
        keywords=keywords,
        key_seed=request.seed if takes_key else None,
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
        self._running: dict[Future[Piece], tuple[Chunk, Any]] = {}
        self._not_portable: set[str] = set()
        self._failure: BaseException | None = None
        self._finished: queue.SimpleQueue[Future[Piece]] = queue.SimpleQueue()
        self._stopped = threading.Event()

    def poll(self) -> list[Piece]:
        """Start what there is room for, and wait a moment for a chunk to finish.

        After a failure nothing more is started. It is raised once the chunks under way are in.
        """
        if self._failure and not self._running:
            raise self._failure
        room = 0 if self._failure else self._most_running - len(self._running)
        try:
            for chunk, device in itertools.islice(self._waiting, room):
                self._start(chunk, device)
            return self._pieces_of(self._finished.get(timeout=_POLL_SECONDS))
        except queue.Empty:
            pass
        except Exception as error:
            self._fail(error)
        finally:
            if self._workers:
                self._workers.pass_on_logs()
        return []

    def stop(self) -> None:
        """Abandon what is unfinished. An executor of the user's stays open."""
        self._stopped.set()
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._workers is None:
            for future in self._running:
                future.cancel()
        elif self._running or isinstance(self._failure, ChildProcessError):
            self._workers.kill()
        else:
            self._workers.rest()

    def _start(self, chunk: Chunk, device: Any) -> None:
        group, batches = chunk
        job = job_for(self._request, group, batches.item()) if group.may_search else None
        if job and is_long_search(group.rate, job.channel) and group.rate not in self._not_portable:
            future = self._executor().submit(job.run)
        else:
            future = self._threads.submit(compute, self._request, *chunk, device, self._stopped)
        self._running[future] = chunk, device
        future.add_done_callback(self._finished.put)

    def _pieces_of(self, future: Future[Piece]) -> list[Piece]:
        chunk, device = self._running.pop(future)
        if future.cancelled():
            raise ChildProcessError("the executor has stopped, or has cancelled a search")
        try:
            return [future.result()]
        except NotPortableError as error:
            if (rate := chunk[0].rate) not in self._not_portable:
                _log.warning("%s; so this process computes all rows of %s", error, rate)
            self._not_portable.add(rate)
            if not self._failure:
                self._start(chunk, device)
            return []

    def _fail(self, error: Exception) -> None:
        if self._failure:
            return
        self._failure = error
        if isinstance(error, BrokenExecutor):
            self._failure = ChildProcessError(
                "a worker ended in the middle of a search; if memory ran out, use fewer workers"
            )
            self._failure.__cause__ = error
        elif under_way := sum(not (one.cancel() or one.done()) for one in self._running):
            searches.info("a row has failed; waiting for the %d under way", under_way)

    def _executor(self) -> Executor | Workers:
        if not isinstance(self._searchers, int):
            return self._searchers
        if multiprocessing.current_process().daemon:  # a pool's worker may not start processes
            return self._threads
        self._workers = self._workers or Workers.take(self._searchers)
        return self._workers
