"""Programs that are kept between runs."""

import os

import jax
import numpy as np
import pytest

import ehjax
from ehjax.cli._runtime import configure
from ehjax.sweeps import _programs
from ehjax.sweeps._fingerprint import package_versions
from ehjax.sweeps._programs import Cache, program_key

ENTRY = 2**16


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """The programs that are traced, while a cache is in use."""
    programs, export = [], jax.export.export
    monkeypatch.setattr(jax.export, "export", lambda f: programs.append(f) or export(f))
    monkeypatch.setattr(_programs, "cache", Cache(tmp_path))
    return programs


def later_run(q):
    _programs._compiled.cache_clear()
    return ehjax.sweep(q, "zero-storage")


@pytest.mark.long
def test_a_kept_program_computes_anew_and_a_damaged_one_is_replaced(tmp_path, traced):
    first = later_run(0.5)
    assert later_run(1)["value"] == pytest.approx([1])
    assert len(traced) == 1
    (entry,) = tmp_path.iterdir()
    data = bytearray(entry.read_bytes())
    data[len(data) // 2] ^= 1
    entry.write_bytes(data)
    for _ in range(2):
        again = later_run(0.5)
        assert again.rows() == first.rows()
        np.testing.assert_equal(again.params, first.params)
    assert len(traced) == 2


@pytest.mark.long
def test_whatever_changes_a_program_gets_an_entry_of_its_own(tmp_path, traced):
    for settings in [{}, {"tol": 1e-6}, {"alphabet": 3}, {"crossover": 0.1}, {"crossover": 0.2}]:
        _programs._compiled.cache_clear()
        ehjax.sweep(0.5, "zero-storage", **settings)
    assert len(traced) == len(os.listdir(tmp_path)) == 4  # the noise is an argument


def test_the_key_follows_the_options_of_jax_and_the_code(monkeypatch):
    keys = [program_key(())]
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            keys.append(program_key(()))
    monkeypatch.setenv("EQX_ON_ERROR", "nan")
    keys.append(program_key(()))
    for package in ("source", "jax"):
        monkeypatch.setitem(package_versions(), package, "another")
        keys.append(program_key(()))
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
    cache.folder.mkdir(parents=True)
    (cache.folder / "a.program").touch()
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
    assert _programs.cache is None and options["jax_enable_compilation_cache"] is False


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
        os.utime(tmp_path / name, (age, age))
    os.utime(tmp_path / "a.program", (len(names), 1))  # read last
    (tmp_path / "jit_empty-1-cache").touch()
    os.utime(tmp_path / "jit_empty-1-cache", (0, 0))
    cache.prune()
    assert sorted(os.listdir(tmp_path)) == left.split()


def test_a_folder_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    cache = Cache(tmp_path / "file")
    program = cache.exported("a", jax.jit(lambda x: 2 * x), [jax.ShapeDtypeStruct((), float)])
    cache.prune()
    assert program.call(1.5) == 3
