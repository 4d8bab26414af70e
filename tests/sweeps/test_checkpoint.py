import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import ehjax
from ehjax.channels import _variants
from ehjax.sweeps import _channels, _checkpoint_1, _rates, _run
from ehjax.sweeps._channels import built_in_channel, combinations, setting_values, survey
from ehjax.sweeps._checkpoint import discard
from ehjax.sweeps._fingerprint import package_versions
from ehjax.sweeps._plan import Request
from ehjax.sweeps._rows import Piece

SAMPLES = [Path(__file__).parents[1] / "samples" / name for name in ("checkpoint", "checkpoint-2")]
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
    discard(tmp_path, changed.metadata)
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


def test_no_flipped_bit_passes_for_another_chunk():
    (path,) = SAMPLES[0].glob("*/*.npz")
    data = path.read_bytes()
    whole = Piece.from_bytes(data)
    for bit in range(0, 8 * len(data), 3):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            piece = Piece.from_bytes(bytes(damaged))
        except Exception:
            continue
        np.testing.assert_equal(vars(piece), vars(whole))


@pytest.mark.parametrize("offset", [8, 10, 33], ids=["encrypted", "method", "comment length"])
def test_a_chunk_with_a_damaged_header_is_computed_again(tmp_path, computed, offset):
    first = run(tmp_path, [0.2, 0.5])
    (path,) = tmp_path.glob("*/*.npz")
    data = bytearray(path.read_bytes())
    data[data.rindex(b"PK\1\2", 0, data.rindex(b"figures.npy")) + offset] ^= 1
    path.write_bytes(data)
    np.testing.assert_equal(run(tmp_path, [0.2, 0.5]).params, first.params)
    assert computed == [0, 1, 0, 1]


@pytest.mark.parametrize("changed", ["ehjax", "source", "scipy"])
def test_rows_of_other_code_are_resumed_with_a_warning_and_recorded(
    tmp_path, computed, caplog, monkeypatch, changed
):
    first = run(tmp_path, 0.5).metadata
    assert "resumed_from" not in run(tmp_path, 0.5).metadata and not caplog.text
    monkeypatch.setitem(package_versions(), changed, "99")
    second = run(tmp_path, 0.5).metadata
    assert computed == [0]
    assert f"({changed} {first['packages'][changed]} against 99)" in caplog.text
    assert second["resumed_from"] == {first["fingerprint"]: first["packages"]}


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
@pytest.mark.parametrize("setting_added", [False, True])
def test_the_samples_resume_whole(tmp_path, computed, caplog, monkeypatch, sample, setting_added):
    shutil.copytree(sample, tmp_path / "saved")
    monkeypatch.setitem(package_versions(), "ehjax", "99.0")
    for settings in [_variants.SETTINGS, _rates.SETTINGS] * setting_added:
        monkeypatch.setitem(settings, "later", _variants.Setting("off", "", str))
    table = ehjax.sweep([0.2, 0.5], "zero-storage", checkpoint=tmp_path / "saved")
    assert not computed and ("later" in table.columns) == setting_added
    np.testing.assert_allclose(table["value"], [0.113593826, 0.321928095], atol=1e-9)
    np.testing.assert_allclose(table.params[1]["p_u"], [0.6, 0.4])  # the Z channel's optimum
    assert "another version of ehjax" in caplog.text
    discard(tmp_path / "saved", table.metadata)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_the_samples_serve_no_other_grid(tmp_path, computed, caplog, sample):
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    run(tmp_path, [0.2, 0.6])
    assert computed == [0, 1] and "the settings have changed (grid)" in caplog.text


def test_a_later_format_is_kept_and_named(tmp_path, computed, caplog):
    shutil.copytree(SAMPLES[1], tmp_path, dirs_exist_ok=True)
    (path,) = tmp_path.glob("*/settings.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 3}))
    path.parent.rename(tmp_path / "later")
    discard(tmp_path, run(tmp_path, [0.2, 0.5]).metadata)
    assert computed == [0, 1] and "versions 1 to 2, not 3" in caplog.text
    assert os.listdir(tmp_path) == ["later"]


def test_an_argument_that_a_release_adds_changes_no_digest(monkeypatch):
    def digest():
        return survey(ehjax.EnergyHarvestingChannel, Q[:2], [{}])[1]

    before, describe = digest(), _channels.describe
    monkeypatch.setattr(_channels, "describe", lambda c: describe(c) | {"later": None})
    assert digest() == before
    monkeypatch.setattr(_channels, "describe", lambda c: describe(c) | {"later": "on"})
    assert digest() != before


def test_the_order_of_ones_own_settings_is_noticed(tmp_path):
    def scaled(q, grid, b):
        return ehjax.EnergyHarvestingChannel(q * grid * b)

    run(tmp_path, 1, channel=scaled, grid=[0, 1], b=[0.5, 1])
    table = run(tmp_path, 1, channel=scaled, b=[0.5, 1], grid=[0, 1])
    assert table["value"] == pytest.approx([0, np.log2(1.25), 0, 1])


def format_1_digest(make, q, settings):
    return _checkpoint_1.grid_digest(Request(q, settings, make, [], None, 0, {}, True))[:12]


def test_every_kind_of_channel_has_the_digest_of_format_1():
    """The digests were written by release 0.1.0."""
    q, kernel = np.array([0.3, 0.6]), np.arange(1, 5).reshape(2, 2) / 10 * np.ones((2, 1, 1, 1))
    variants = {"crossover": [0, 0.16], "discharge": [0, 0.1], "burstiness": [0, 0.3]}
    variants |= {"battery": [1, 2], "harvest_first": [False, True], "alphabet": 3}
    variants |= {"strategies": ["all", "threshold"], "erasure": [0, 0.2], "miss": [0, 0.7]}
    digests = [
        format_1_digest(built_in_channel, q, combinations(setting_values(settings, built_in=True)))
        for settings in (variants, {"costs": [0, 2], "harvest_size": 2, "burstiness": 0.5})
    ]
    digests.append(format_1_digest(lambda q: ehjax.FiniteStateChannel(kernel), q, [{}]))
    assert digests == ["2c89acdbb7e9", "ab96be2aaf2d", "135314828a77"]
    modes = ehjax.HarvestProcess(np.eye(2), [[0.75, 0.25], [0.5, 0.5]])
    others = {
        "84024c80e361": ehjax.EnergyHarvestingChannel(1, harvest=ehjax.HarvestProcess([0.5, 0.5])),
        "56240910d96b": ehjax.EnergyHarvestingChannel(0.5, 2, harvest=modes),
        "4080b55ca86e": ehjax.MemorylessChannel(np.eye(2)),
        "4ee8871827b2": ehjax.MemorylessChannel(np.eye(2), [0, 1], 0.25),
    }
    assert [format_1_digest(lambda c=c: c, None, [{}]) for c in others.values()] == list(others)


def test_a_changed_harvest_process_or_budget_is_noticed():
    channels = [
        *(ehjax.EnergyHarvestingChannel(1, harvest=ehjax.HarvestProcess(u)) for u in np.eye(2)),
        *(ehjax.MemorylessChannel(np.eye(2), [0, 1], budget) for budget in (0.1, 0.2)),
    ]
    assert len({survey(lambda c=c: c, None, [{}])[1] for c in channels}) == 4


@pytest.mark.long
def test_a_released_gaussian_checkpoint_gives_the_rows_that_hold_for_a_real_output(
    tmp_path, computed, monkeypatch
):
    sample = SAMPLES[0].with_name("checkpoint-gaussian")
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    # Its digest covers the last bits of two matrices, which vary with the processor.
    released = {len(one): one for one in np.load(sample.with_suffix(".npz")).values()}
    quantised = _checkpoint_1._quantised

    def to_the_last_bit(noise):
        matrix = quantised(noise)
        np.testing.assert_allclose(matrix, released[len(matrix)], rtol=1e-12)
        return released[len(matrix)]

    monkeypatch.setattr(_checkpoint_1, "_quantised", to_the_last_bit)
    table = run(tmp_path, [0.3, 0.6], snr_db=3, alphabet=[2, 3], erasure=0.1)
    assert computed == [2, 3]  # with three symbols, the saved rows were a quantiser's
    assert table["upper"][0] == pytest.approx(0.031736, abs=1e-6)
