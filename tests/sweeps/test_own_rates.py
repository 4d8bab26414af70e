"""A user's own functions as the rates of a sweep."""

import functools
import importlib
import logging
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax.sweeps._fingerprint import digest_of
from tests.sweeps.loopback import dask_cluster


@pytest.fixture
def sweep():
    with ThreadPoolExecutor(1) as executor:
        yield functools.partial(ehjax.sweep, executor=executor)


def packet(channel, blocklength):
    bits = blocklength * channel.q * channel.battery
    return ehjax.Result(bits, bits, bits + 1, 0.0, True, {"taps": [np.arange(2), 1j]})


def test_each_setting_goes_to_the_channel_or_to_the_functions_that_name_it(sweep):
    table = sweep([0.25, 0.5], ["zero-storage", packet], battery=2, blocklength=[64, 128])
    assert table.select(rate="packet")["value"].tolist() == [32, 64, 64, 128]
    assert table["blocklength"].tolist() == [64] * 4 + [128] * 4
    named = table.select(rate="zero-storage")
    np.testing.assert_equal(named.params[2:], named.params[:2])
    assert named["value"][[1, 3]] == pytest.approx([np.log2(1.25)] * 2)


def test_a_rate_is_computed_once_for_settings_that_it_ignores(sweep):
    calls = []
    rates = {"a": lambda x: calls.append("a") or x, "b": lambda x, y: calls.append("b") or x * y}
    table = sweep(rates=rates, x=[1, 2], y=[10, 20, 30])
    assert table["value"].tolist() == [1, 10, 1, 20, 1, 30, 2, 20, 2, 40, 2, 60]
    assert (calls.count("a"), calls.count("b")) == (2, 6)
    assert "q" not in table.columns and "battery" not in table.columns


def test_a_function_gets_the_keywords_that_it_names_and_keeps_its_defaults(sweep):
    got = {}

    def asking(channel, q, tol, feedback, alphabet, battery=7, effort=2, key=None, **rest):
        got.update(locals(), key=jax.random.key_data(key).tolist())
        return 0.0

    table = sweep(0.5, [asking, "zero-storage"], seed=3, feedback=True, miss=0.0, gain=4)
    expected = {"q": 0.5, "tol": None, "feedback": True, "alphabet": 2, "battery": 7, "effort": 2}
    assert got.items() >= (expected | {"key": [0, 3], "rest": {"gain": 4}}).items()
    assert table["feedback"].tolist() == [True, False]


def test_the_channel_function_may_build_anything_for_functions_of_ones_own(sweep):
    rates = {"total": lambda trace, scale: scale * trace.sum()}
    table = sweep(rates=rates, channel=lambda days: np.ones(days), days=[2, 3], scale=[1, 10])
    assert table["value"].tolist() == table["upper"].tolist() == [2, 20, 3, 30]


def test_a_number_that_is_not_finite_has_not_converged(sweep):
    assert not sweep(0.5, {"bad": lambda q: np.nan})["converged"].any()


@pytest.mark.parametrize("name", ["a.csv", "a.json"])
def test_files_and_figures_keep_the_rates_and_their_settings(sweep, tmp_path, name):
    from matplotlib.figure import Figure

    table = sweep([0.25, 0.5], {"Packet, 1e-3": packet}, blocklength=[64, 1024], miss=0.1)
    ehjax.save_sweep(table, tmp_path / name)
    loaded = ehjax.load_sweep(tmp_path / name)
    assert loaded.rows() == table.rows() and loaded["value"].max() == 512
    np.testing.assert_equal(loaded.params, table.params if "json" in name else None)
    ax = ehjax.plot_sweep(loaded, Figure().add_subplot())
    assert ax.lines[1].get_label().startswith("Packet, 1e-3, blocklength = 1024")


def test_params_that_are_no_numbers_are_left_out_with_a_warning(sweep, caplog):
    result = ehjax.Result(1.0, 1.0, 1.0, 0.0, True, {"a": 2, "f": abs, "key": jax.random.key(0)})
    assert sweep(0.5, {"own": lambda q: result}).params == [{"a": 2}]
    assert "['f', 'key']" in caplog.text


def test_a_checkpoint_resumes_until_what_the_function_reads_changes(sweep, tmp_path, caplog):
    def run():
        caplog.clear()
        with caplog.at_level(logging.INFO, "ehjax"):
            return sweep(0.5, {"own": lambda q: gain * q}, checkpoint=tmp_path)["value"].item()

    gain = 2
    assert run() == run() == 1 and "resuming with 1 of 1" in caplog.text
    gain = 4
    assert run() == 2 and "changed (the function own)" in caplog.text


def test_a_checkpoint_notices_the_order_of_the_settings_and_which_are_given(sweep, tmp_path):
    def values(**settings):
        rates = {"own": lambda channel, a, b, battery=100: 10 * a + b + battery}
        return sweep(0.5, rates, checkpoint=tmp_path, **settings)["value"].tolist()

    assert values(a=[1, 2], b=[3, 4]) == [113, 114, 123, 124]
    assert values(b=[3, 4], a=[1, 2]) == [113, 123, 114, 124]
    assert values(b=[3, 4], a=[1, 2], battery=1) == [14, 24, 15, 25]


SCRIPT = """
import dataclasses, functools, types, jax, numpy as np, pandas, equinox as eqx
snr, taps, unread = 10, np.array([1.0, 2.0]), 5
weights, key = jax.numpy.array([3.0]), jax.random.key(41)
frame = pandas.DataFrame({"power": [6.5]})
config = types.ModuleType("config"); config.name = "day"; config.level = 17
modes = {"slow", "fast"}

def helper(x, scale=11, *, shift=12):
    return [x * snr * scale for _ in taps] if x else helper(1)  # a comment

class Base:
    loss = 13
    @property
    def gain(self): return 14

class Link(Base):
    def __init__(self): self.length = 15
    def rate(self): return self.gain

class Network(eqx.Module):
    depth: int = eqx.field(static=True)
    def __call__(self): return 22

def closing(factor): return lambda: factor
method, closed, partial = Link().rate, closing(16), functools.partial(helper, 18)
compiled, gradient = jax.jit(lambda x: 19 * x), jax.grad(lambda x: 20 * x)
network, remembered = Network(21), functools.cache(lambda: 23)

def rate(channel):
    return (helper, weights, key, frame, config.name, modes, method, closed, partial, compiled,
            gradient, network, remembered, np.sin, channel.unread)
"""


def digest_of_script(text):
    exec(text, space := {"__name__": "__main__"})
    return digest_of(space["rate"])


def test_the_digest_follows_all_that_a_function_reads_and_nothing_else():
    first = digest_of_script(SCRIPT)
    for old, new in [("# a comment", "\n\n"), (", 5\n", ", 6\n")]:
        assert old in SCRIPT and digest_of_script(SCRIPT.replace(old, new)) == first
    numbers = [(str(number), "99") for number in [*range(10, 24), 2.0, 3.0, 41, 6.5]]
    for old, new in [
        *numbers,
        ("day", "dusk"),
        ("slow", "low"),
        ("sin", "cos"),
        ("x * s", "x + s"),
    ]:
        assert digest_of_script(SCRIPT.replace(old, new)) != first, old


@pytest.mark.parametrize("error", [ValueError("no luck"), KeyError("taps")])
def test_a_failing_point_names_itself_and_the_rows_under_way_are_kept(tmp_path, error):
    started = threading.Event()

    def fragile(channel, n):
        if channel.q == 0.6:
            started.wait()
            raise error
        started.set()
        time.sleep(0.2)
        return channel.q

    with ThreadPoolExecutor(2) as both, pytest.raises(type(error)) as caught:
        ehjax.sweep([0.2, 0.6], [fragile], n=8, executor=both, checkpoint=tmp_path)
    assert caught.match("fragile, q = 0.6, n = 8")
    assert caught.value.finished["value"].tolist() == [0.2]
    assert [path.name for path in tmp_path.glob("*/*.npz")] == ["0-0.npz"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"rates": [lambda c: 1]}, "a name of its own"),
        ({"rates": [functools.partial(packet)]}, "use a dict"),
        ({"rates": {"Capacity": packet}}, "a name that no built-in rate has"),
        ({"rates": {"mine": "capacity"}}, "must be a function"),
        ({"rates": {}}, "no rate was named"),
        ({}, r"calls packet\(channel\), but"),
        ({"blocklength": 8, "batery": 2}, "did you mean 'battery'"),
        ({"blocklength": 8, "feedback": True}, "only to capacity"),
        ({"blocklength": 8, "tol": 0.1}, "tol has no effect"),
        ({"blocklength": 8, "q": None}, "needs q"),
        ({"rates": {"a": lambda x: x}, "x": 1, "y": 2}, "no rate takes the setting 'y'"),
        ({"rates": {"a": lambda q: [q, q]}}, r"a, q = 0.5: .* got shape \(2,\)"),
        ({"rates": {"a": lambda q: None}}, "got NoneType"),
        ({"channel": lambda q: ehjax.EnergyHarvestingChannel(4 * q)}, "q = 0.5: q must"),
    ],
)
def test_bad_arguments_name_the_cause(sweep, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        sweep(**{"q": 0.5, "rates": [packet]} | arguments)


@pytest.mark.long
def test_workers_use_a_function_as_it_is_now(tmp_path, monkeypatch, caplog):
    (tmp_path / "link_budget.py").write_text("gain = 1\ndef rate(q): return gain * q\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("link_budget")
    monkeypatch.setitem(sys.modules, "link_budget", module)
    third, lock = jnp.array(1 / 3), threading.Lock()
    same = jax.jit(lambda x: jax.nn.relu(x))
    rates = {"own": lambda q: third * module.rate(q), "process": lambda q: same(os.getpid())}
    with jax.enable_x64(False):
        first = ehjax.sweep(0.5, rates, workers=1)["value"]
    assert first[0] == 1 / 6 and first[1] != os.getpid() and not caplog.text
    module.gain = 6
    table = ehjax.sweep([0.5, 1], rates | {"locked": lambda q: q + lock.locked()}, workers=1)
    assert table.select(rate=["own", "locked"])["value"].tolist() == [1, 0.5, 2, 1]
    assert caplog.text.count("this process computes") == 2


@pytest.mark.long
def test_a_worker_follows_a_class_that_changes_and_changes_back():
    class Link:
        gain = 0

    for gain in (1, 2, 1):
        Link.gain = gain
        assert ehjax.sweep(0.5, {"own": lambda q: Link.gain}, workers=1)["value"] == gain


@pytest.mark.long
def test_a_dask_worker_runs_a_function_of_ones_own(caplog):
    rates = {"own": lambda channel, n: n * channel.q, "process": lambda q: os.getpid()}
    with dask_cluster(workers=1) as client:
        table = ehjax.sweep(0.5, rates, n=[2, 4], executor=client.get_executor())
    frame = table.to_pandas().pivot(index="n", columns="rate", values="value")
    assert frame["own"].tolist() == [1, 2]
    assert os.getpid() not in frame["process"].tolist() and "computes" not in caplog.text
