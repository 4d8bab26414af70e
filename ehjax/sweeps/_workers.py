"""The default executor of searches: loky's processes, one on each core.

A search is mostly Python and NumPy, which threads would run in turn and nothing could interrupt.
"""

import contextlib
import gc
import logging
import logging.handlers
import multiprocessing
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from types import SimpleNamespace
from typing import Any

import jax
import loky
import loky.backend

from ehjax.sweeps import _programs

_MOST_BY_DEFAULT = 8  # each search may take a gigabyte or two
# What a process has compiled goes with it, so it waits this long for the next sweep.
_RESTING_SECONDS = 300
_VARIABLES = {
    # The cores are taken already, and BLAS threads that wait for one slow everything down.
    **dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1"),
    "JAX_PLATFORMS": "cpu",  # the sweep's own process holds an accelerator's memory
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",  # compiled programs are no leak
    "PYTHONSAFEPATH": "1",  # a user's random.py must not stand in for Python's
}
_ABOUT_DEVICES = re.compile("platform|device")

_resting: list["Workers"] = []


def default_count() -> int:
    return min(loky.cpu_count(), _MOST_BY_DEFAULT)


class Workers:
    """Processes with JAX's present options, which serve one sweep at a time."""

    def __init__(self, count: int, setup: tuple[Any, ...]) -> None:
        self._count, self._setup = count, setup
        context = loky.backend.get_context("loky")
        self._records = context.SimpleQueue()
        self._executor = loky.ProcessPoolExecutor(
            count,
            context=context,
            timeout=_RESTING_SECONDS,
            initializer=_prepare,
            initargs=(os.getpid(), self._records, *setup),
            env=_VARIABLES,
        )

    @staticmethod
    def take(count: int) -> "Workers":
        """Those of the last sweep, if they suit this one."""
        options = {
            name: value
            for name, value in jax.config.values.items()
            if type(value) in (bool, int, float, str) and not _ABOUT_DEVICES.search(name)
        }
        setup = (options, _programs.cache)
        with contextlib.suppress(IndexError):
            rested = _resting.pop()
            if (rested._count, rested._setup) == (count, setup) and rested._are_alive():
                return rested
            rested.kill()
        return Workers(count, setup)

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        return self._executor.submit(task)

    def pass_on_logs(self) -> None:
        while not self._records.empty():
            record = self._records.get()
            if (log := logging.getLogger(record.name)).isEnabledFor(record.levelno):
                log.handle(record)

    def rest(self) -> None:
        _resting.append(self)

    def kill(self) -> None:
        self._executor.shutdown(kill_workers=True)
        del self._executor, self._records  # or a sudden exit would report their locks as leaked

    def _are_alive(self) -> bool:
        try:
            return self._executor.submit(bool, True).result()
        except BrokenExecutor:
            return False


def _prepare(parent: int, records: Any, options: dict[str, Any], cache: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the sweep hears Ctrl-C, and ends this process
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    gc.set_threshold(200_000)
    log, queue = logging.getLogger("ehjax"), SimpleNamespace(put_nowait=records.put)
    log.addHandler(logging.handlers.QueueHandler(queue))  # pyright: ignore[reportArgumentType]
    log.setLevel(logging.INFO)
    log.propagate = False
    for name, current in jax.config.values.items():
        if options.get(name, current) != current:
            jax.config.update(name, options[name])
    if cache:
        cache.use()


def _end_with(parent: int) -> None:
    """When the sweep has gone, even by a kill, stop in mid-search."""
    if sys.platform == "win32":  # where an orphan keeps its parent's id
        multiprocessing.parent_process().join()
    else:
        while os.getppid() == parent:
            time.sleep(0.2)
    os._exit(1)
