"""Working on two things at once, such as the ends of a bracket, each on a core of its own."""

import contextlib
import contextvars
import multiprocessing
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import TypeVar

import jax
import threadpoolctl

Out = TypeVar("Out")

_abandoned = contextvars.ContextVar[threading.Event | None]("abandoned", default=None)


def in_two_threads(first: Callable[[], Out], second: Callable[[], Out]) -> tuple[Out, Out]:
    """Both results, in float64. Neither may read what the other writes.

    The calling thread only waits, so Ctrl-C returns at once even during a long compilation.
    """
    if multiprocessing.parent_process() is not None:  # a pool's other workers have the other cores
        return first(), second()
    abandoned, pool = threading.Event(), ThreadPoolExecutor(2)

    def in_thread(work: Callable[[], Out]) -> Out:
        _abandoned.set(abandoned)
        with jax.enable_x64(True):
            return work()

    try:
        both = [pool.submit(contextvars.copy_context().run, in_thread, w) for w in (first, second)]
        for finished in as_completed(both):
            finished.result()  # an error in either ends the wait
        return both[0].result(), both[1].result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)


def stop_if_abandoned() -> None:
    """Long work calls this now and then, so that it ends when nobody waits for it."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise CancelledError


class _OneBlasThread:
    """The limit is the whole process's, so of overlapping calls only the last may restore it."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._restore.enter_context(threadpoolctl.threadpool_limits(1, "blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()


one_blas_thread = _OneBlasThread()
