import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import ehjax
from ehjax.sweeps import _run
from ehjax.sweeps._checkpoint import Checkpoint, discard

SAMPLE = Path(__file__).parents[1] / "samples" / "checkpoint"
Q = np.linspace(0.1, 0.9, 200)


@pytest.fixture
def computed(monkeypatch):
    """The rows that are computed rather than resumed."""
    rows, compute = [], _run.compute

    def recording(*arguments):
        piece = compute(*arguments)
        rows.extend(piece.rows.tolist())
        return piece

    monkeypatch.setattr(_run, "compute", recording)
    return rows


def run(directory, q=Q, chunk_size=64, **keywords):
    return ehjax.sweep(q, "zero-storage", chunk_size=chunk_size, checkpoint=directory, **keywords)


def test_only_missing_and_damaged_chunks_are_computed_again(tmp_path, computed, caplog):
    first = run(tmp_path)
    next(tmp_path.glob("*/0-63.npz")).unlink()
    damaged = next(tmp_path.glob("*/128-191.npz"))
    damaged.write_bytes(damaged.read_bytes()[:200])
    computed.clear()
    second = run(tmp_path, chunk_size=1000)
    assert sorted(computed) == [*range(64), *range(128, 192)]
    assert "128-191.npz is damaged" in caplog.text
    assert first.rows() == second.rows()
    np.testing.assert_equal(first.params, second.params)


@pytest.mark.parametrize(
    ("change", "named"),
    [({"seed": 1}, "seed"), ({"alphabet": 3}, "alphabet"), ({"q": Q[::-1]}, "grid")],
)
def test_changed_settings_start_afresh_and_lose_nothing(tmp_path, computed, caplog, change, named):
    run(tmp_path)
    changed = run(tmp_path, **change)
    assert len(computed) == 2 * len(Q)
    assert f"the settings have changed ({named}" in caplog.text
    discard(tmp_path, changed.metadata["fingerprint"])
    run(tmp_path)
    assert len(computed) == 2 * len(Q)


def test_an_edited_channel_function_is_noticed(tmp_path):
    def halving(q):
        return ehjax.EnergyHarvestingChannel(q / divisor)

    divisor = 1
    assert run(tmp_path, [1.0], channel=halving)["value"][0] == 1
    divisor = 2
    assert run(tmp_path, [1.0], channel=halving)["value"][0] == pytest.approx(np.log2(1.25))


def test_a_full_disk_does_not_end_the_sweep(tmp_path, monkeypatch, caplog):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert run(tmp_path)["converged"].all()
    assert caplog.text.count("No space left") == 1
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_the_sample_checkpoint_opens(tmp_path):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    (folder,) = tmp_path.iterdir()
    assert json.loads((folder / "settings.json").read_text())["version"] == 1
    (piece,) = Checkpoint(tmp_path, folder.name, {}).load(2)
    np.testing.assert_allclose(piece.figures[0], [0.113593826, 0.321928095], atol=1e-9)
    np.testing.assert_allclose(piece.params[1]["p_u"], [0.6, 0.4])  # the Z channel's optimum
