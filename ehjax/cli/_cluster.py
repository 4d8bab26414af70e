"""Several machines: Dask for `--scheduler`, and `jax.distributed` for `--coordinator`."""

import argparse
import contextlib
import logging
import os
import re
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future

import jax

from ehjax.cli._main import report_bad_input
from ehjax.sweeps._team import Team


@contextlib.contextmanager
def cluster_executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install ehjax with its extra: pip install '.[cluster]'"
        ) from None
    # Dask logs a lost connection with tracebacks, and the sweep's one line says as much.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with contextlib.closing(client):
        if not client.nthreads():
            logging.getLogger("ehjax").warning("%s has no workers yet; searches will wait", address)
        try:
            yield client.get_executor(pure=False)
        except distributed.KilledWorker:
            raise ChildProcessError(
                "one search ended every worker that tried it; if memory ran out, give them more"
            ) from None
        except ImportError as error:
            raise ValueError(f"{error}; every worker needs this same ehjax installed") from None


_PATIENCE_SECONDS = 300
_PARTING_SECONDS = 1


@contextlib.contextmanager
def joining_processes(options: argparse.Namespace) -> Iterator[None]:
    """Share the sweeps inside the block with the other processes that the options name."""
    address, count, rank = options.coordinator, options.num_processes, options.process_id
    if (address, count, rank) == (None, None, None):
        yield
        return
    _check(address, count, rank)
    has_joined = False
    try:
        if not (has_joined := _ends_within(_PATIENCE_SECONDS, _join, address, count, rank)):
            raise ValueError(
                f"not all {count} processes met at {address} in {_PATIENCE_SECONDS} s; all need "
                "the same --coordinator and --num-processes, and each its own --process-id"
            )
        if set(Team().exchange(b"%d" % count)) != {b"%d" % count}:
            raise ValueError("all processes need the same --num-processes")
        yield
    except (ValueError, OSError, KeyboardInterrupt) as error:
        status = None if isinstance(error, KeyboardInterrupt) else report_bad_input(error)
        with contextlib.suppress(ValueError):
            if has_joined:
                _ends_within(_PARTING_SECONDS, _leave, error)
        if status is None:
            raise
        # At an ordinary exit JAX would wait minutes for a process that has gone, and then abort.
        os._exit(status)
    jax.distributed.shutdown()


def _check(address: str, count: int, rank: int) -> None:
    if None in (address, count, rank):
        raise ValueError("--coordinator, --num-processes and --process-id are needed together")
    parts = re.fullmatch(r"\[?([^\s\[\]]+)\]?:(\d{1,5})", address)
    if not (parts and 0 < int(parts[2]) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, got {address!r}")
    if not 0 <= rank < count:
        raise ValueError(f"--process-id must be at least 0 and below {count}, got {rank}")
    if rank == 0:  # JAX would crash on an address that it cannot have, or share a taken port
        family = socket.AF_INET6 if ":" in parts[1] else socket.AF_INET
        try:
            socket.create_server((parts[1], int(parts[2])), family=family).close()
        except OSError as error:
            raise ValueError(f"process 0 cannot listen at {address}: {error.strerror}") from None


def _join(address: str, count: int, rank: int) -> None:
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]  # JAX would send its messages to the proxy
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        address,
        count,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=2 * _PATIENCE_SECONDS,  # at its own limit JAX aborts
    )
    # The first round opens the connections, and Gloo reports them on standard output.
    with open(os.dup(sys.stdout.fileno()), "wb") as results, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
        Team().exchange(b"")
        os.dup2(results.fileno(), sys.stdout.fileno())


def _leave(error: BaseException) -> None:
    Team().give_up(error)
    jax.distributed.shutdown()


def _ends_within(seconds: float, call: Callable[..., None], *arguments: object) -> bool:
    """JAX waits in compiled code, where neither Ctrl-C nor a deadline reaches it."""
    outcome: Future[None] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(call(*arguments))
        except Exception as error:
            outcome.set_exception(ValueError(f"jax.distributed failed: {error}"))

    threading.Thread(target=attempt, daemon=True).start()
    with contextlib.suppress(TimeoutError):
        outcome.result(seconds)
    return outcome.done()
