"""Whole processes: devices, machines, signals and what is imported."""

import csv
import os
import signal
import time
from pathlib import Path

import psutil
import pytest

from tests.sweeps.loopback import free_port

LOOPBACK = {"127.0.0.1", "::ffff:127.0.0.1"}
PROOF = Path(__file__).parents[1] / "samples" / "proof.json"
# 41 points, which neither two processes nor three devices divide.
SWEEP = "sweep --q 0.05:0.09:0.001 --rates genie,capacity --out out.json"
LONG_SEARCH = "sweep --q 0.4,0.5 --battery 2 --rates capacity --effort 3 --workers 1"
PATIENCE = 240


def finish(process, status=0, patience=PATIENCE):
    out, err = process.communicate(timeout=patience)
    assert process.returncode == status, err
    return out, err


def is_searching(process):
    return any(child.cpu_times().user > 1 for child in process.children())


def team(start, commands, directory):
    flags = f"--coordinator 127.0.0.1:{free_port()} --num-processes {len(commands)} --process-id"
    return [start(f"{command} {flags} {rank}", directory) for rank, command in enumerate(commands)]


@pytest.fixture(scope="module")
def expected(start, tmp_path_factory, cache_home):
    directory = tmp_path_factory.mktemp("alone")
    finish(start(SWEEP, directory))
    assert list((cache_home / "ehjax").glob("*capacity*"))
    return (directory / "out.json").read_bytes()


@pytest.mark.long
def test_three_devices_give_the_same_file(start, tmp_path, expected):
    finish(start(f"{SWEEP} --chunk-size 7", tmp_path, JAX_NUM_CPU_DEVICES="3"))
    assert (tmp_path / "out.json").read_bytes() == expected


@pytest.mark.long
def test_two_processes_give_the_same_file(start, tmp_path, expected):
    for process in team(start, [SWEEP, SWEEP], tmp_path):
        assert finish(process)[0] == ""
    assert [path.name for path in tmp_path.iterdir()] == ["out.json"]
    assert (tmp_path / "out.json").read_bytes() == expected


@pytest.mark.long
def test_a_searched_row_is_the_same_in_any_worker(start, tmp_path):
    command = "sweep --q 0.7,0.7,0.7 --crossover 0.1 --rates iid --workers 2 --format csv"
    out, _ = finish(start(command, tmp_path, JAX_NUM_CPU_DEVICES="2"))
    first, *others = csv.DictReader(out.splitlines())
    assert 0.3 < float(first["value"]) < 0.531
    assert others == [first, first]


@pytest.mark.long
def test_kept_programs_spare_the_solvers_and_damaged_ones_are_replaced(start, tmp_path):
    def run():
        command = "sweep --q 0.3 --rates zero-storage --crossover 0.1 --format json"
        variables = {"XDG_CACHE_HOME": str(tmp_path), "PYTHONVERBOSE": "1"}
        out, imports = finish(start(command, tmp_path, **variables))
        return out, "import 'ehjax.methods'" in imports

    def sizes():
        return {path.name: path.stat().st_size for path in (tmp_path / "ehjax").iterdir()}

    first, _ = run()
    whole = sizes()
    assert {name.rpartition("-")[2] == "cache" for name in whole} == {True, False}
    for name, size in whole.items():
        os.truncate(tmp_path / "ehjax" / name, size // 2)
    assert run() == (first, True)
    assert all(sizes()[name] > 0.9 * size for name, size in whole.items())
    assert run() == (first, False)


@pytest.mark.long
def test_certify_mends_a_damaged_entry_of_the_cache(start, tmp_path):
    def run():
        command = "certify --q 1 --battery 0 --harvest-first --effort 0"
        return finish(start(command, tmp_path, XDG_CACHE_HOME=str(tmp_path)))

    first = run()
    entry = max((tmp_path / "ehjax").iterdir(), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    assert run() == first
    assert entry.stat().st_size > 0.9 * size


@pytest.mark.long
def test_all_searches_end_when_one_process_is_killed(start, tmp_path):
    first, second = team(start, [LONG_SEARCH] * 2, tmp_path)
    both = [psutil.Process(process.pid) for process in (first, second)]
    while not all(map(is_searching, both)):
        assert first.poll() is None and second.poll() is None
        time.sleep(0.1)
    assert {socket.laddr.ip for p in both for socket in p.net_connections()} <= LOOPBACK
    second.kill()
    # The workers hold the pipes too, so these close only when all have ended. The searches would
    # take minutes.
    assert "error: another process has stopped" in finish(first, 2, patience=20)[1]
    finish(second, -signal.SIGKILL, patience=20)


@pytest.mark.long
def test_bad_input_in_process_0_stops_both_with_one_line(start, tmp_path):
    for process in team(start, [f"{SWEEP} --battery -1", SWEEP], tmp_path):
        (line,) = finish(process, 2)[1].splitlines()
        assert "battery must be" in line


@pytest.mark.long
def test_a_sweep_resumes_after_ctrl_c_and_after_a_kill(start, tmp_path, expected):
    def saved():
        return len(list(tmp_path.glob("out.json.checkpoint/*/*.npz")))

    def stop_after_more_chunks(how):
        enough, deadline = saved() + 2, time.monotonic() + PATIENCE
        process = start(f"{SWEEP} --chunk-size 1", tmp_path)
        while saved() < enough and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        process.send_signal(how)
        return process

    (tmp_path / "out.json").write_text("old")
    assert "the same command resumes" in finish(stop_after_more_chunks(signal.SIGINT), 130)[1]
    assert "resuming with" in finish(stop_after_more_chunks(signal.SIGKILL), -signal.SIGKILL)[1]
    assert (tmp_path / "out.json").read_text() == "old"
    assert "resuming with" in finish(start(SWEEP, tmp_path))[1]
    assert (tmp_path / "out.json").read_bytes() == expected
    assert [path.name for path in tmp_path.iterdir()] == ["out.json"]


@pytest.mark.parametrize("command", ["--help", "sweep --help", "verify proof.json"])
def test_help_and_the_checker_load_no_jax(start, command):
    out, imports = finish(start(command, PROOF.parent, PYTHONPROFILEIMPORTTIME="1"))
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert out and "ehjax.cli._parser" in loaded
    assert not loaded & {"jax", "numpy", "ehjax.exact._flow_solver"}
