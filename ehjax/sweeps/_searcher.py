"""The program of one process of `Searchers`: jobs in, log records and outcomes out."""

import gc
import logging
import logging.handlers
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from typing import Any, BinaryIO


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the sweep hears Ctrl-C, and ends this process
    gc.set_threshold(200_000)
    answers: Any = _Answers(os.fdopen(os.dup(sys.stdout.fileno()), "wb"))
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that no print can garble an answer
    log = logging.getLogger("ehjax")
    log.addHandler(logging.handlers.QueueHandler(answers))
    log.setLevel(logging.INFO)
    log.propagate = False

    import jax

    from ehjax.sweeps import _cache

    jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    while True:
        options, cache, job = jobs.get()
        current = jax.config.values
        for name in options.keys() & current.keys():
            if current[name] != options[name]:
                jax.config.update(name, options[name])
        if cache and cache != _cache.in_use:
            _cache.use(cache)
        try:
            answers.put_nowait(job.run())
        except ValueError as error:
            answers.put_nowait(ValueError(str(error)))
        except Exception:
            answers.put_nowait(RuntimeError(f"{job.label} failed:\n{traceback.format_exc()}"))


class _Answers:
    def __init__(self, pipe: BinaryIO) -> None:
        self._pipe, self._lock = pipe, threading.Lock()

    def put_nowait(self, item: Any, /) -> None:
        with self._lock:
            self._pipe.write(pickle.dumps(item))
            self._pipe.flush()


def _listen(jobs: queue.SimpleQueue[Any]) -> None:
    """Pass the jobs on. When the sweep has gone, even by a kill, stop in mid-search."""
    try:
        while True:
            jobs.put(pickle.load(sys.stdin.buffer))
    except EOFError:
        os._exit(0)
    except Exception:
        traceback.print_exc()
        os._exit(1)


if __name__ == "__main__":
    main()
