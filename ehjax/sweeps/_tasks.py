"""The chunks that are being computed: searches by an executor, and the rest by local threads."""

import itertools
import multiprocessing
import queue
import threading
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ehjax.sweeps._devices import compute
from ehjax.sweeps._job import job_for
from ehjax.sweeps._piece import Piece
from ehjax.sweeps._plan import Group, Request, is_long_search
from ehjax.sweeps._workers import Workers

Chunk = tuple[Group, np.ndarray]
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
