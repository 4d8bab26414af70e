import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import ehjax
from ehjax.sweeps import _run
from ehjax.sweeps._channels import built_in_channel, combinations, setting_values
from ehjax.sweeps._checkpoint import Checkpoint, discard
from ehjax.sweeps._fingerprint import package_versions
from ehjax.sweeps._plan import survey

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


@pytest.mark.parametrize("upgraded", [False, True])
def test_the_sample_checkpoint_resumes_whole(tmp_path, computed, caplog, monkeypatch, upgraded):
    shutil.copytree(SAMPLE, tmp_path / "saved")
    if upgraded:
        monkeypatch.setitem(package_versions(), "ehjax", "99.0")
    table = ehjax.sweep([0.2, 0.5], "zero-storage", checkpoint=tmp_path / "saved")
    assert not computed
    np.testing.assert_allclose(table["value"], [0.113593826, 0.321928095], atol=1e-9)
    assert "another version of ehjax" in caplog.text or not upgraded
    discard(tmp_path / "saved", table.metadata["fingerprint"])
    assert not list(tmp_path.iterdir())


def test_every_kind_of_channel_has_the_digest_of_format_1():
    """The digests were written by release 0.1.0."""
    q, kernel = np.array([0.3, 0.6]), np.arange(1, 5).reshape(2, 2) / 10 * np.ones((2, 1, 1, 1))
    variants = {"crossover": [0, 0.16], "discharge": [0, 0.1], "burstiness": [0, 0.3]}
    variants |= {"battery": [1, 2], "harvest_first": [False, True], "alphabet": 3}
    variants |= {"strategies": ["all", "threshold"], "erasure": [0, 0.2], "miss": [0, 0.7]}
    digests = [
        survey(built_in_channel, q, combinations(setting_values(settings, built_in=True))).digest
        for settings in (variants, {"costs": [0, 2], "harvest_size": 2, "burstiness": 0.5})
    ]
    digests.append(survey(lambda q: ehjax.FiniteStateChannel(kernel), q, [{}]).digest)
    assert [digest[:12] for digest in digests] == ["2c89acdbb7e9", "ab96be2aaf2d", "135314828a77"]


def test_a_changed_harvest_process_or_budget_is_noticed():
    channels = [
        *(ehjax.EnergyHarvestingChannel(1, harvest=ehjax.HarvestProcess(u)) for u in np.eye(2)),
        *(ehjax.MemorylessChannel(np.eye(2), [0, 1], budget) for budget in (0.1, 0.2)),
    ]
    assert len({survey(lambda c=c: c, None, [{}]).digest for c in channels}) == 4
