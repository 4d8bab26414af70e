"""Processes that share a sweep. Every address here is on the loopback interface."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ehjax
from ehjax.sweeps._links import SocketLink
from ehjax.sweeps._processes import linked_by
from tests.sweeps.loopback import free_port


@contextlib.contextmanager
def joined(size):
    port = free_port()
    with ThreadPoolExecutor(size) as pool:
        links = list(pool.map(lambda rank: SocketLink("127.0.0.1", port, size, rank), range(size)))
        try:
            yield pool, links
        finally:
            for link in links:
                link.close()


def sweep_through(link, **keywords):
    with linked_by(link):
        return ehjax.sweep("0:1:0.004", "zero-storage", **keywords)


def test_all_get_every_message_in_order():
    messages = [b"", os.urandom(3_000_000), b"c"]
    with joined(3) as (pool, links):
        assert list(pool.map(SocketLink.exchange, links, messages)) == [messages] * 3


def test_every_process_gets_the_whole_table():
    with joined(3) as (pool, links):
        tables = list(pool.map(sweep_through, links))
    assert [table.rows() for table in tables] == [sweep_through(None).rows()] * 3


def test_a_process_that_dies_stops_the_others_at_once():
    with joined(2) as (_, links):
        links[1].close()
        with pytest.raises(ValueError, match="process 1 has stopped"):
            sweep_through(links[0])


def test_an_error_in_one_process_reaches_the_other(monkeypatch):
    def compute(*_):
        raise ValueError("out of luck")

    def only_row(link):
        with linked_by(link), pytest.raises(ValueError, match="out of luck") as error:
            ehjax.sweep(0.5, "zero-storage")
        return str(error.value)

    monkeypatch.setattr("ehjax.sweeps._run.compute", compute)
    with joined(2) as (pool, links):
        assert list(pool.map(only_row, links)) == ["out of luck", "process 0 stopped: out of luck"]


def test_process_0_listens_at_its_address_alone_and_ignores_strays(monkeypatch):
    bound, create_server, port = [], socket.create_server, free_port()

    def recording(*arguments, **keywords):
        server = create_server(*arguments, **keywords)
        bound.append(server.getsockname())
        return server

    monkeypatch.setattr(socket, "create_server", recording)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(SocketLink, "127.0.0.1", port, 2, 0)
        while not (bound or first.done()):
            time.sleep(0.01)
        with socket.create_connection(("127.0.0.1", port)) as stray:
            stray.sendall(b"GET / HTTP/1.1\r\n\r\n")
        SocketLink("127.0.0.1", port, 2, 1).close()
        first.result().close()
    assert bound == [("127.0.0.1", port)]


def test_another_number_of_processes_is_refused():
    port = free_port()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(SocketLink, "127.0.0.1", port, 2, 0)
        SocketLink("127.0.0.1", port, 3, 1).close()
        with pytest.raises(ValueError, match="same --num-processes"):
            first.result()


# Gloo would listen wherever the machine's name leads, so the script names the address for it.
UNDER_JAX_DISTRIBUTED = """
import functools, sys, jax, ehjax
from jaxlib import _jax

_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
print("values", ehjax.sweep("0:1:0.004", "zero-storage")["value"].round(12).tolist())
"""


@pytest.mark.long
def test_processes_of_jax_distributed_share_a_sweep():
    # A proxy would carry the coordinator's loopback traffic off the machine.
    variables = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-c", UNDER_JAX_DISTRIBUTED, f"127.0.0.1:{free_port()}"]

    def run(rank):
        return subprocess.run(
            [*command, str(rank)], env=variables, capture_output=True, text=True, timeout=240
        )

    expected = f"values {sweep_through(None)['value'].round(12).tolist()}"
    with ThreadPoolExecutor(2) as pool:
        for done in pool.map(run, range(2)):
            assert done.returncode == 0, done.stderr
            assert expected in done.stdout


def test_nothing_private_to_jax_is_imported():
    sources = Path(ehjax.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "jax._src" in path.read_text()] == []
