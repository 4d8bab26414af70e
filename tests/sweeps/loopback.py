"""Servers for the tests, none of which listens beyond the loopback address."""

import contextlib
import socket

# Gloo would listen wherever the machine's name leads, so a script names the address for it.
GLOO_ON_LOOPBACK = """
import functools, jax
from jaxlib import _jax

_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def dask_cluster(workers):
    from distributed import Client, LocalCluster

    # Even without a dashboard each process answers on an HTTP port.
    http = "127.0.0.1:0"
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": http},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
