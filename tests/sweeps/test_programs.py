"""Programs that are kept between runs."""

import os

import jax
import numpy as np
import pytest

import ehjax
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
    monkeypatch.setattr(_program_key, "_source_at_start", "another")
    keys.append(key())
    assert len(set(keys)) == len(keys)


def test_an_edit_of_the_source_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(_program_key, "_PACKAGE", tmp_path)
    (tmp_path / "core").mkdir()
    (tmp_path / "core" / "_a.py").write_text("x = 1")
    monkeypatch.setattr(_program_key, "_source_at_start", _program_key._source())
    assert _program_key.source_is_unchanged()
    (tmp_path / "core" / "_a.py").write_text("x = 2")
    assert not _program_key.source_is_unchanged()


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
