"""Processes that run the long searches, one on each core.

A search is mostly Python and NumPy, which threads would run in turn. The processes are started as
`python -m`, because `multiprocessing` would either fork JAX's threads or run the user's script
again. They talk through their standard input and output, and end when that input closes.
"""

import atexit
import contextlib
import logging
import os
import pickle
import re
import subprocess
import sys
import threading
from dataclasses import dataclass, replace
from typing import Any

import jax

from ehjax.channels._batching import Channel
from ehjax.sweeps import _cache
from ehjax.sweeps._piece import Outcome, outcome_of
from ehjax.sweeps._progress import labelled
from ehjax.sweeps._rates import RATES

_MOST_BY_DEFAULT = 8  # each search may take a gigabyte or two
# What a process has compiled goes with it, so it waits this long for the next sweep.
_RESTING_SECONDS = 300
# The cores are taken already, and BLAS threads that wait for one slow everything down.
_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_ABOUT_DEVICES = re.compile("platform|device")


@dataclass(frozen=True)
class Job:
    """One rate of one concrete channel. `label` names it in the lines of progress."""

    rate: str
    channel: Channel
    keywords: dict[str, Any]
    seed: int
    label: str

    def run(self) -> Outcome:
        rate = RATES[self.rate]
        with jax.enable_x64(True), labelled(self.label):
            key = {"key": jax.random.key(self.seed)} if rate.searches else {}
            return jax.device_get(outcome_of(rate.function()(self.channel, **self.keywords, **key)))


def default_count() -> int:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min(cores, _MOST_BY_DEFAULT)


class Searchers:
    """Runs up to `count` jobs at once, each for the thread that brings it."""

    def __init__(self, count: int, *, in_processes: bool) -> None:
        self.count, self._in_processes = count, in_processes
        self._places = threading.Semaphore(count)
        self._lock = threading.Lock()
        self._busy: set[_Process] = set()
        self._is_closed = False

    def run(self, job: Job) -> Outcome:
        with self._places:
            # Another process could not import a class of the user's own script.
            if not (self._in_processes and type(job.channel).__module__.startswith("ehjax.")):
                return job.run()
            process = self._take()
            outcome = process.run(job)
            with self._lock:
                if not self._is_closed:
                    self._busy.remove(process)
                    _rest(process)
            return outcome

    def close(self) -> None:
        """End the searches that are still running."""
        with self._lock:
            self._is_closed = True
            for process in self._busy:
                process.end()

    def _take(self) -> "_Process":
        with self._lock:
            if self._is_closed:
                raise RuntimeError("the sweep has stopped")
            process = _wake() or _Process()
            self._busy.add(process)
            return process


_resting: dict["_Process", threading.Timer] = {}
_resting_lock = threading.Lock()


def _rest(process: "_Process") -> None:
    timer = threading.Timer(_RESTING_SECONDS, _dismiss, [process])
    timer.daemon = True
    with _resting_lock:
        _resting[process] = timer
    timer.start()


def _wake() -> "_Process | None":
    with _resting_lock:
        while _resting:
            process, timer = _resting.popitem()
            timer.cancel()
            if process.is_alive():
                return process
            process.end()
    return None


def _dismiss(process: "_Process") -> None:
    with _resting_lock:
        if _resting.pop(process, None):
            process.end()


@atexit.register
def _dismiss_all() -> None:
    while process := _wake():
        process.end()


class _Process:
    def __init__(self) -> None:
        own = {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "JAX_PLATFORMS": "cpu",
        }
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", "ehjax.sweeps._searcher"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | own,
        )

    def run(self, job: Job) -> Outcome:
        options = {
            name: value
            for name, value in jax.config.values.items()
            if type(value) in (bool, int, float, str) and not _ABOUT_DEVICES.search(name)
        }
        # A JAX array would be rounded to float32 as it is unpickled.
        job = replace(job, channel=jax.device_get(job.channel))
        try:
            pickle.dump((options, _cache.in_use, job), self._process.stdin)
            self._process.stdin.flush()
            while isinstance(answer := pickle.load(self._process.stdout), logging.LogRecord):
                if (log := logging.getLogger(answer.name)).isEnabledFor(answer.levelno):
                    log.handle(answer)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise ChildProcessError(
                f"the process that computed {job.label} ended with status {self._process.wait()}; "
                "if memory ran out, use fewer workers"
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
