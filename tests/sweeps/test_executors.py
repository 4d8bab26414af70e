"""Searches in loky's workers, in a user's executor and on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import ehjax
from ehjax.cli._main import main
from ehjax.sweeps import _run, _workers
from tests.sweeps.loopback import dask_cluster

SEARCHES = {"q": [0.5, 0.6, 0.7, 0.8], "rates": "iid", "crossover": 0.1}
LONG_SEARCH = {"q": 0.5, "rates": "capacity", "battery": 2, "effort": 2}


@pytest.fixture
def quick_searches(monkeypatch):
    """Searches in this process give q at once, and note their thread."""
    threads = []

    def capacity(channel, key):
        threads.append(threading.current_thread().name)
        return ehjax.Result(channel.q, channel.q, 1.0, 0.0, True, {})

    monkeypatch.setattr(ehjax, "capacity", capacity)
    return threads


class Holding(Executor):
    """It runs nothing, and ends its first future as it is told."""

    def __init__(self, end):
        self.futures, self.end = [], end

    def submit(self, function):
        self.futures.append(Future())
        if len(self.futures) == 1:
            self.end(self.futures[0])
        return self.futures[-1]


def test_only_searches_go_to_the_executor_which_stays_open(quick_searches, caplog):
    with ThreadPoolExecutor(2, "theirs") as executor:
        table = ehjax.sweep([0.2, 0.4], "capacity", battery=[2, 3], executor=executor)
        assert not caplog.text
        ehjax.sweep(0.5, "zero-storage", executor=executor)
        assert executor.submit(abs, -1).result() == 1
    assert table["value"].tolist() == [0.2, 0.4, 0.2, 0.4]
    assert [name.partition("_")[0] for name in quick_searches] == ["theirs"] * 4
    assert "no row of this sweep is a search" in caplog.text


@pytest.mark.parametrize(
    ("end", "error", "cause"),
    [
        (lambda future: future.set_exception(ValueError("too big")), ValueError, "too big"),
        (Future.cancel, ChildProcessError, "executor has stopped"),
    ],
)
def test_a_failed_search_withdraws_the_others(end, error, cause):
    executor = Holding(end)
    with pytest.raises(error, match=cause):
        ehjax.sweep([0.2, 0.4, 0.6], "capacity", battery=2, executor=executor)
    assert [future.cancelled() for future in executor.futures[1:]] == [True, True]


def test_a_worker_with_other_code_refuses(quick_searches, monkeypatch):
    theirs = _run.package_versions() | {"scipy": "0.1"}
    monkeypatch.setattr(_run, "package_versions", lambda: theirs)
    with ThreadPoolExecutor() as executor, pytest.raises(ValueError, match=r"code \(scipy 0.1"):
        ehjax.sweep(0.5, "capacity", battery=2, executor=executor)
    assert not quick_searches


def test_a_process_that_may_not_have_children_searches_in_threads(quick_searches, monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert ehjax.sweep(0.5, "capacity", battery=2)["value"].tolist() == [0.5]
    assert len(quick_searches) == 1


@pytest.fixture(scope="module")
def in_one_process():
    with ThreadPoolExecutor(1) as executor:
        return ehjax.sweep(**SEARCHES, executor=executor)


def assert_same(table, expected):
    assert table.rows() == expected.rows()
    np.testing.assert_equal(table.params, expected.params)


def worker_ids(workers):
    return set(workers._executor._processes)


@pytest.mark.long
def test_workers_give_the_rows_of_one_process_and_wait_for_the_next_sweep(in_one_process):
    def in_float64(q):
        channel = ehjax.EnergyHarvestingChannel(q, noise=ehjax.symmetric_noise(0.1))
        return eqx.tree_at(lambda c: c.q, channel, jnp.array(q))

    assert_same(ehjax.sweep(**SEARCHES, workers=1), in_one_process)
    first = worker_ids(*_workers._resting)
    again = ehjax.sweep(0.6, "iid", channel=in_float64, workers=1)
    assert again["value"] == pytest.approx(in_one_process["value"][1], abs=1e-12)
    assert worker_ids(*_workers._resting) == first


@pytest.mark.long
def test_the_log_of_a_worker_reaches_the_sweep(caplog):
    workers = _workers.Workers.take(1)
    workers.submit(lambda: logging.getLogger("ehjax.progress").info("so far %d", 3)).result()
    with caplog.at_level(logging.INFO, "ehjax.progress"):
        workers.pass_on_logs()
    workers.rest()
    assert caplog.messages == ["so far 3"]


@pytest.mark.long
@pytest.mark.parametrize("error", [KeyboardInterrupt, ChildProcessError])
def test_a_search_ends_with_its_sweep(monkeypatch, error):
    """By Ctrl-C, or by the death of its worker, which may be the one that the last test left."""
    poll, ids = _run.Tasks.poll, set()

    def disturbed(self):
        if self._workers and not ids and all(future.running() for future in self._running):
            ids.update(worker_ids(self._workers))
            if error is KeyboardInterrupt:
                raise KeyboardInterrupt
            os.kill(min(ids), signal.SIGKILL)
        return poll(self)

    monkeypatch.setattr(_run.Tasks, "poll", disturbed)
    with pytest.raises(error):
        ehjax.sweep(**LONG_SEARCH)
    assert ids and not any(map(psutil.pid_exists, ids))


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_rows_though_a_worker_is_killed(
    in_one_process, tmp_path, monkeypatch
):
    monkeypatch.setattr("ehjax.cli._sweep.configure", lambda: None)
    with dask_cluster(workers=2) as client, ThreadPoolExecutor(1) as background:
        ids = client.run(os.getpid)
        for process in [psutil.Process(), *map(psutil.Process, ids.values())]:
            assert {socket.laddr.ip for socket in process.net_connections()} == {"127.0.0.1"}
        sweep = background.submit(ehjax.sweep, **SEARCHES, executor=client.get_executor())
        busy = {}
        while not any(busy.values()) and not sweep.done():
            time.sleep(0.05)
            busy = client.run(lambda dask_worker: dask_worker.state.executing_count)
        assert any(busy.values())
        os.kill(ids[max(busy, key=busy.get)], signal.SIGKILL)
        assert_same(sweep.result(240), in_one_process)

        command = "sweep --q 0.5:0.8:0.1 --rates iid --crossover 0.1 --scheduler"
        out = tmp_path / "rows.json"
        assert main([*command.split(), client.scheduler.address, "--out", str(out)]) == 0
    assert_same(ehjax.load_sweep(out), in_one_process)
