"""Working on two things at once, such as the ends of a bracket, each on a core of its own."""

import contextvars
import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

import jax

Out = TypeVar("Out")

_abandoned = contextvars.ContextVar[threading.Event | None]("abandoned", default=None)


def side_by_side(first: Callable[[], Out], second: Callable[[], Out]) -> tuple[Out, Out]:
    """Both results, in float64. Neither may read what the other writes."""
    if multiprocessing.parent_process() is not None:  # a pool's other workers have the other cores
        return first(), second()
    abandoned, pool = threading.Event(), ThreadPoolExecutor(1)

    def in_thread() -> Out:
        _abandoned.set(abandoned)
        with jax.enable_x64(True):
            return second()

    try:
        other = pool.submit(contextvars.copy_context().run, in_thread)
        return first(), other.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)  # so that Ctrl-C returns at once


def stop_if_abandoned() -> None:
    """Long work calls this now and then, so that the second thread ends with the first."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise CancelledError
