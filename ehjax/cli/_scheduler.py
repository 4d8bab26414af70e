"""`--scheduler`: running a sweep's searches on a Dask cluster."""

import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import Executor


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
