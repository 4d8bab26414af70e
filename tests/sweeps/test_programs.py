"""Programs that are kept between runs."""

import os

import jax
import numpy as np
import pytest

import ehjax
from ehjax.cli._runtime import configure
from ehjax.sweeps import _cache, _program_key, _programs
from ehjax.sweeps._cache import Cache
from ehjax.sweeps._program_key import program_key

ENTRY = 2**16


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """The names of the programs that are compiled, while a cache is in use."""
    names, compile = [], _programs._Program._compile

    def recording(self, name, arguments):
        names.append(name)
        return compile(self, name, arguments)

    monkeypatch.setattr(_programs._Program, "_compile", recording)
    monkeypatch.setattr(_cache, "in_use", Cache(tmp_path))
    return names


def later_run(q):
    _programs._program.cache_clear()
    return ehjax.sweep(q, "zero-storage")


@pytest.mark.long
def test_a_kept_program_computes_anew_and_a_damaged_one_is_replaced(tmp_path, compiled):
    first = later_run(0.5)
    assert later_run(1)["value"] == pytest.approx([1])
    assert len(compiled) == 1
    (entry,) = tmp_path.iterdir()
    data = bytearray(entry.read_bytes())
    data[len(data) // 2] ^= 1
    entry.write_bytes(data)
    for _ in range(2):
        again = later_run(0.5)
        assert again.rows() == first.rows()
        np.testing.assert_equal(again.params, first.params)
    assert len(compiled) == 2


def test_whatever_changes_a_program_changes_its_key(monkeypatch):
    def key(keywords=(), lanes=1, **variant):
        channel = ehjax.EnergyHarvestingChannel(0.5, **variant)
        return program_key(keywords, (channel, np.ones(lanes)), tuple(jax.local_devices()))

    keys = [key(), key((("tol", 1e-6),)), key(lanes=2), key(battery=2), key(costs=[0, 2])]
    keys += [key(discharge=0.1), key(harvest_first=True), key(strategies=[[0, 0]])]
    keys += [key(noise=np.eye(2)), key(noise=np.eye(2, 3))]
    assert key(discharge=0.2) in keys
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            keys.append(key())
    monkeypatch.setenv("XLA_FLAGS", "--another")
    keys.append(key())
    monkeypatch.setattr(_program_key, "_installation", lambda: ["another"])
    keys.append(key())
    monkeypatch.setattr(_program_key, "SOURCE_AT_START", "another")
    keys.append(key())
    assert len(set(keys)) == len(keys)


@pytest.mark.parametrize(
    ("folder_mode", "entry_mode", "parent_mode", "risk"),
    [
        (0o700, 0o666, 0o1777, None),
        (0o755, 0o644, 0o775, None),
        (0o777, 0o644, 0o700, "others can write"),
        (0o770, 0o644, 0o700, "others can write"),
        (0o755, 0o664, 0o700, "others can write"),
        (0o700, 0o600, 0o777, "anyone can replace"),
    ],
)
def test_who_else_can_write_to_a_cache(tmp_path, folder_mode, entry_mode, parent_mode, risk):
    cache = Cache(tmp_path / "parent" / "cache")
    cache.write("a", b"program")
    (cache.folder / "a.program").chmod(entry_mode)
    cache.folder.chmod(folder_mode)
    cache.folder.parent.chmod(parent_mode)
    assert cache.risk() is None if risk is None else risk in cache.risk()


def test_the_cache_of_another_user_is_used_neither_by_ehjax_nor_by_jax(
    tmp_path, monkeypatch, caplog
):
    options = {}
    monkeypatch.setattr(jax.config, "update", options.__setitem__)
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    configure()
    assert "belongs to another user" in caplog.text
    assert _cache.in_use is None and options["jax_enable_compilation_cache"] is False


@pytest.mark.parametrize(
    ("is_shared", "left"),
    [
        (False, "a.program jit_d-1-cache notes"),
        (True, "a.program c.program jit_b-1-cache jit_d-1-cache notes"),
    ],
)
def test_the_entries_unused_the_longest_make_room(tmp_path, is_shared, left):
    cache = Cache(tmp_path, 2 * ENTRY + 100, is_shared)
    names = ["notes", "a.program", "e.program", "jit_b-1-cache", "c.program", "jit_d-1-cache"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(ENTRY))
        if name == "a.program":
            cache.write("a", bytes(ENTRY))
        os.utime(tmp_path / name, (age, age))
    assert cache.read("a") == bytes(ENTRY)
    cache.prune()
    assert sorted(os.listdir(tmp_path)) == left.split()


def test_a_folder_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    cache = Cache(tmp_path / "file")
    cache.write("a", b"program")
    cache.prune()
    assert cache.read("a") is None
