"""Results that are saved and loaded, alone or as the rows of a sweep."""

import collections
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import load_result, save_result

SAMPLES = Path(__file__).parents[1] / "samples"
EH = ehjax.EnergyHarvestingChannel


def holding(params):
    return ehjax.Result(np.float64(0.5), np.float64(0.5), np.float64(np.inf), 0.0, False, params)


def reloaded(result, directory):
    """Having checked that its structure, its types and every bit came back."""
    save_result(result, directory / "result.npz")
    loaded = load_result(directory / "result.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    for new, old in zip(*map(jax.tree.leaves, (loaded, result)), strict=True):
        np.testing.assert_array_equal(new, old, strict=True)
    return loaded


def test_containers_arrays_and_the_librarys_objects_come_back_as_they_were(tmp_path):
    params = {
        "z": [1, 2.5, np.nan, "text", None, (True, {3: ()})],
        "a.b": np.float32([1, 2]),
        "a": {"b": jnp.zeros((0, 3), jnp.uint8), "../c": np.array(1j)},
        "source": ehjax.MarkovSource([[0.1, 0.9]]),
        "hidden": ehjax.HiddenMarkovSource(np.full((2, 2, 2), 0.25)),
        "noise": ehjax.GaussianNoise([1, 1j], 0.5, bins=8),
        "process": ehjax.HarvestProcess(np.eye(2), [[0.75, 0.25], [0.5, 0.5]]),
        "start": datetime(2024, 6, 1, 12, 30, tzinfo=UTC),
        "inner": holding(None),
    }
    assert list(reloaded(holding(params), tmp_path).params) == list(params)
    assert np.load(tmp_path / "result.npz")["result.params.source.probs"].tolist() == [[0.1, 0.9]]
    channel = EH([0.2, 0.4], 2, noise=ehjax.symmetric_noise(0.25))
    save_result(holding(channel), tmp_path / "channel")
    np.testing.assert_array_equal(load_result(tmp_path / "channel").params.kernel, channel.kernel)


def test_the_sample_opens_whole():
    best = load_result(SAMPLES / "result.npz")
    assert isinstance(best, ehjax.Optimum) and best.history.tolist() == [0.25, 0.5]
    assert best.params["source"].order == 1 and best.params["hidden"].memories == 2
    assert best.params["noise"].points.tolist() == [1, 1j]
    assert best.params["process"].units.tolist() == [0.5, 0.5]
    assert best.params["channel"].battery == 2
    assert best.params["policy"].clock == (datetime(2024, 6, 1, tzinfo=UTC), 3600)


@pytest.mark.long
def test_the_policy_of_the_sample_spends_as_it_did():
    params = load_result(SAMPLES / "result.npz").params
    spent = ehjax.replay(params["policy"], [2, 0, 0, 1, 2, 0], 3.0).params["power"]
    np.testing.assert_allclose(spent, params["spent"], atol=1e-9)
    assert 0 < spent.sum() <= 5


class MarkovSource(eqx.Module):
    probs: float


@pytest.mark.parametrize(
    "part",
    [abs, MarkovSource(1.0), collections.OrderedDict(), np.array(["a"]), jnp.bfloat16, {1}],
    ids=type,
)
def test_what_cannot_be_kept_is_refused_by_its_place_and_the_old_file_stays(tmp_path, part):
    (path := tmp_path / "old.npz").write_text("old")
    with pytest.raises(ValueError, match=r"result\.params\.net\.0 is a \w+, which cannot"):
        save_result(holding({"net": [part]}), path)
    assert path.read_text() == "old"


def test_only_a_concrete_result_is_saved(tmp_path):
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda x: save_result(holding(x), tmp_path / "a"))(1.0)
    with pytest.raises(ValueError, match="use save_sweep"):
        save_result(ehjax.load_sweep(SAMPLES / "sweep.csv"), tmp_path / "a")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "format version 2"),
        ("ehjax-result", "another", "not written by save_result"),
        ('"MarkovSource"', '"capacity"', "does not know the 'capacity'"),
        ('"probs":', '"table":', "does not know the 'MarkovSource'"),
        ("result.value", "lost", "damaged"),
    ],
)
def test_a_file_of_another_kind_names_the_cause(tmp_path, old, new, cause):
    save_result(holding(ehjax.MarkovSource([[0.5, 0.5]])), path := tmp_path / "a.npz")
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"tree": arrays["tree"].item().replace(old, new)})
    with pytest.raises(ValueError, match=cause):
        load_result(path)


def test_a_cut_file_and_a_sweep_are_refused(tmp_path):
    save_result(holding(None), path := tmp_path / "a.npz")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        load_result(path)
    with pytest.raises(ValueError, match="use load_sweep"):
        load_result(SAMPLES / "sweep.json")


@pytest.mark.long
def test_a_batch_and_an_optimum_are_kept_whole(tmp_path):
    batch = reloaded(ehjax.modulo_rate(EH([0.3, 0.6])), tmp_path)
    assert ehjax.scheme_rate(EH(0.6), batch[1]).lower == pytest.approx(batch.lower[1], abs=1e-9)
    best = ehjax.optimize(lambda p: -((p["x"] - 1) ** 2).sum(), {"x": jnp.zeros(2)})
    assert isinstance(reloaded(best, tmp_path), ehjax.Optimum)


@pytest.mark.long
def test_a_loaded_policy_replays_as_it_did(tmp_path):
    found = ehjax.online_throughput(ehjax.HarvestProcess([0.5, 0.2, 0.3]), 3.0, tol=1e-3)
    policies = found.params["policy"], reloaded(found, tmp_path).params["policy"]
    first, second = (ehjax.replay(policy, [2, 0, 0, 1, 2, 0], 3.0) for policy in policies)
    assert first.value == second.value > 0


@pytest.mark.long
@pytest.mark.parametrize(("rate", "settings"), [("capacity", {"effort": 0}), ("markov1", {})])
def test_a_loaded_scheme_earns_its_rate_and_transmits(tmp_path, rate, settings):
    crossover, key = 0.1 * (rate == "capacity"), jax.random.key(0)
    channel = EH(0.5, noise=ehjax.symmetric_noise(crossover) if crossover else None)
    with ThreadPoolExecutor(1) as executor:
        table = ehjax.sweep(0.5, rate, crossover=crossover, executor=executor, **settings)
    ehjax.save_sweep(table, tmp_path / "table.json")
    (params,) = ehjax.load_sweep(tmp_path / "table.json").params
    batch = EH([0.5, 0.7], noise=channel.noise)
    found = (ehjax.capacity(batch, **settings) if crossover else ehjax.markov_rate(batch, 1))[0]
    assert table["lower"][0] == pytest.approx(float(found.lower), abs=1e-9)
    runs = []
    for scheme in (found, reloaded(found, tmp_path), params):
        assert ehjax.scheme_rate(channel, scheme).lower == pytest.approx(float(found), abs=1e-6)
        sender = ehjax.transmitter(channel, scheme, key=key)
        runs.append(ehjax.simulate_battery(channel, sender, 200, key=jax.random.key(1)))
    assert eqx.tree_equal(*runs)


def test_the_scheme_of_a_released_file_earns_its_rate():
    row = ehjax.load_sweep(SAMPLES / "sweep.json").select(q=0.5, rate="modulo")
    assert ehjax.scheme_rate(EH(0.5), row.params[0]).lower == pytest.approx(row["lower"][0])
