from concurrent.futures import Executor

import jax
import numpy as np
import pytest

import ehjax
from ehjax.channels.noise import _constellations
from ehjax.sweeps._channels import built_in_channel, combinations, setting_values
from ehjax.sweeps._plan import Request, covering_rates, groups
from tests.quadrature import information
from tests.reference import reference


def channel(**settings):
    (chosen,) = combinations(setting_values(settings, built_in=True))
    return built_in_channel(0.5, **chosen)


def test_rows_run_over_settings_then_q_then_rates():
    q = reference("zero-storage", 2)[0]
    table = ehjax.sweep(q, ["zero-storage", "infinite-storage"], alphabet=[2, 3])
    values = table["value"].reshape(2, len(q), 2)
    for i, alphabet in enumerate([2, 3]):
        for j, rate in enumerate(["zero-storage", "infinite-storage"]):
            np.testing.assert_allclose(values[i, :, j], reference(rate, alphabet)[1], atol=1e-8)
            rows = table.select(alphabet=alphabet, rate=rate)
            np.testing.assert_array_equal(rows["value"], values[i, :, j])
            np.testing.assert_array_equal(rows["q"], q)
    assert table["converged"].all()
    assert table.metadata["settings"]["alphabet"] == [2, 3]


@pytest.mark.long
def test_a_small_q_gets_its_own_horizon_and_leaves_the_rest_alone():
    table = ehjax.sweep([0.5, 0.001, 0, 1], "leakage")
    np.testing.assert_allclose(table["value"], [0.616351061, 0.009085960, 0, 1], atol=1e-8)
    assert table["converged"].all()
    sizes = [max(array.size for array in params.values()) for params in table.params]
    assert sizes[1] > 8 * sizes[0]
    assert table["value"][0] == ehjax.sweep(0.5, "leakage")["value"][0]


@pytest.mark.parametrize("chunk_size", [1, 100, 10_000])
def test_the_chunk_size_changes_no_bit(chunk_size):
    q = np.linspace(0.05, 0.99, 301)
    usual, chunked = ehjax.sweep(q, "leakage"), ehjax.sweep(q, "leakage", chunk_size=chunk_size)
    assert usual.rows() == chunked.rows()
    np.testing.assert_equal(usual.params, chunked.params)


def test_batches_hold_every_row_once():
    q = np.random.default_rng(0).uniform(size=333) ** 3
    settings = combinations(setting_values({"alphabet": [2, 3]}, built_in=True))
    request = Request(q, settings, built_in_channel, ["leakage", "genie"], None, 0, {}, False)
    rows = np.concatenate([np.unique(group.rows) for group in groups(request)])
    np.testing.assert_array_equal(np.sort(rows), np.arange(request.size))


def test_a_second_grid_needs_no_second_compilation(caplog):
    ehjax.sweep([0.2, 0.3], "leakage")
    jax.config.update("jax_log_compiles", True)  # for all threads, unlike the context manager
    try:
        ehjax.sweep(np.linspace(0.1, 0.9, 77), "leakage")
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


def test_a_channel_of_ones_own_with_a_second_parameter():
    def erasing(q, slope):
        lost = slope * q
        return ehjax.FiniteStateChannel([[[[1 - lost], [0], [lost]], [[0], [1 - lost], [lost]]]])

    table = ehjax.sweep([0.2, 0.6], "genie", channel=erasing, slope=[0.5, 1.0])
    np.testing.assert_allclose(table["value"], [0.9, 0.7, 0.8, 0.4], atol=1e-8)
    assert table["slope"].tolist() == [0.5, 0.5, 1.0, 1.0]
    assert "battery" not in table.columns


def test_a_sweep_without_q():
    def erasing(loss):
        return ehjax.MemorylessChannel(ehjax.erasure_noise(loss))

    table = ehjax.sweep(rates="capacity", channel=erasing, loss=[0.1, 0.3, 1])
    assert "q" not in table.columns
    np.testing.assert_allclose(table["value"], [0.9, 0.7, 0], atol=1e-9)
    assert str(table).split()[:2] == ["loss", "capacity"]


@pytest.mark.long
def test_a_budget_leaves_only_the_capacity():
    def costly(budget):
        return ehjax.MemorylessChannel(np.eye(2), [0, 1], budget)

    table = ehjax.sweep(channel=costly, budget=[0.1, 0.3, 0.9])
    assert set(table["rate"]) == {"capacity"}
    np.testing.assert_allclose(table["value"], ehjax.binary_entropy([0.1, 0.3, 0.5]), atol=1e-9)


@pytest.mark.long
def test_constrained_channels_and_harvest_processes_by_name():
    plain = ehjax.MemorylessChannel(np.eye(2))
    channels = {
        "spaced": ehjax.constrained(plain, ehjax.run_length_graph(1)),
        "paper": ehjax.EnergyHarvestingChannel(1, harvest=ehjax.HarvestProcess([0.5, 0.5])),
    }
    table = ehjax.sweep(rates="genie", channel=lambda name: channels[name], name=list(channels))
    np.testing.assert_allclose(table["value"], np.log2((1 + 5**0.5) / 2), atol=1e-8)


def test_gaussian_brackets_hold_for_continuous_outputs():
    table = ehjax.sweep(1, "zero-storage", snr_db="0,6:12:6", bins=8)
    truth = np.array([information([0.5, 0.5], [0, 1], 10 ** (-db / 20)) for db in (0, 6, 12)])
    assert (table["lower"] < truth).all() and (truth < table["upper"]).all()
    assert (table["upper"] - table["lower"] < 0.05).all()
    assert table["converged"].all() and not table["quantised_only"].any()


@pytest.mark.long
def test_gaussian_rows_close_for_any_alphabet_and_any_rate():
    table = ehjax.sweep(1, "zero-storage,naive", snr_db=12, alphabet=3, erasure=0.25)
    # With a harvest in every slot the channel has no memory, and its best law is symmetric.
    laws = [[end, 1 - 2 * end, end] for end in np.linspace(0.3, 0.5, 401)]
    truth = 0.75 * max(information(law, [0, 0.5, 1], 10**-0.6) for law in laws)
    assert (table["lower"] < truth + 1e-6).all() and (truth < table["upper"]).all()
    assert (table["upper"] - table["lower"] < 1e-5).all()
    assert table["converged"].all() and not table["quantised_only"].any()


@pytest.mark.parametrize(
    ("name", "points", "sigma"),
    [("8-PSK", "psk 8", 0.05**0.5), ("16qam", "qam 16", 0.05**0.5), ("4pam", "pam 4", 0.1**0.5)],
)
def test_a_constellation_has_silence_and_the_ratio_of_its_energy_to_the_noise(name, points, sigma):
    kind, order = points.split()
    built = channel(constellation=name, snr_db=10)
    expected = getattr(_constellations, kind)(int(order))
    np.testing.assert_array_equal(built.noise.points, [0, *expected])
    assert built.noise.sigma == pytest.approx(sigma) and built.alphabet == int(order) + 1


@pytest.mark.long
def test_constellations_are_one_axis_and_meet_quadrature():
    """With a harvest in every slot the channel has no memory."""
    table = ehjax.sweep(1, "zero-storage", constellation="bpsk, qpsk", snr_db=0, bins=12)
    assert table["alphabet"].tolist() == [3, 5]
    assert table.to_xarray()["value"].dims == ("constellation", "q", "rate")
    # Silence is not worth sending at this ratio, and QPSK is BPSK on each axis at half the energy.
    truth = [information([0.5, 0.5], [-1, 1], 0.5**0.5), 2 * information([0.5, 0.5], [-1, 1], 1)]
    assert (table["lower"] <= truth).all() and (truth <= table["upper"]).all()
    assert (table["upper"] - table["lower"] < 0.1).all()  # 3 dB would move each by more


def test_float64_in_a_float32_program():
    with jax.enable_x64(False):
        value = ehjax.sweep(0.5, "zero-storage")["value"]
    np.testing.assert_allclose(value, np.log2(1.25), atol=1e-13)


@pytest.mark.parametrize("q", [1, np.float32(1), [1], (1.0,), np.ones(1), "1", range(1, 2)])
def test_q_in_any_form(q):
    assert ehjax.sweep(q, "zero-storage")["value"].tolist() == [1.0]


def test_optimisers_are_dropped_from_a_long_sweep():
    q = np.linspace(0.1, 0.9, 2001)
    assert ehjax.sweep(q, "zero-storage").params is None
    assert len(ehjax.sweep(q, "zero-storage", keep_params=True).params) == 2001


def test_default_rates_are_those_that_cover_the_channel():
    assert covering_rates(None, [channel()]) == [
        "genie",
        "leakage",
        "capacity",
        "extended",
        "modulo",
    ]
    assert covering_rates(None, [channel(), channel(battery=2)]) == ["genie", "capacity"]


def test_settings_build_the_channel_that_they_name():
    built = channel(
        battery=3,
        alphabet=3,
        costs="0,1,2",
        miss=0.1,
        crossover=0.2,
        erasure=0.3,
        harvest_size=2,
        burstiness=0.4,
        discharge=0.05,
        harvest_first=True,
        strategies="threshold",
    )
    noise = ehjax.z_noise(0.1, 3) @ ehjax.symmetric_noise(0.2, 3) @ ehjax.erasure_noise(0.3, 3)
    expected = ehjax.EnergyHarvestingChannel(
        0.5,
        3,
        3,
        noise,
        costs=[0, 1, 2],
        harvest_size=2,
        burstiness=0.4,
        discharge=0.05,
        harvest_first=True,
        strategies=ehjax.threshold_strategies(5, 3, [0, 1, 2]),
    )
    np.testing.assert_allclose(built.kernel, expected.kernel, atol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"q": -0.1}, r"\[0, 1\], got -0.1"),
        ({"q": [0.5, 1.5]}, r"\[0, 1\], got 1.5"),
        ({"q": 50}, r"\[0, 1\], got 50"),
        ({"q": np.nan}, r"\[0, 1\], got nan"),
        ({"q": []}, "empty"),
        ({"q": [[0.1, 0.2]]}, "flat list"),
        ({"q": "0.1:0.9:0"}, "step 0"),
        ({"q": range(10**12)}, "limit of 2,000,000"),
        ({"q": np.broadcast_to(0.5, 10**12)}, "limit of 2,000,000"),
        ({"q": np.full(10**6, 0.5), "rates": None}, "5,000,000 rows"),
        ({"battery": -1}, "battery .* got -1"),
        ({"battery": [1, 1.5]}, "battery .* got 1.5"),
        ({"battery": 10**6}, "battery .* limit"),
        ({"battery": range(10**9)}, "limit of 10,000"),
        ({"battery": []}, "empty"),
        ({"alphabet": 1}, "alphabet .* got 1"),
        ({"crossover": [0.1, 2]}, "crossover must lie in"),
        ({"costs": [0, 1.5]}, "whole number"),
        ({"strategies": "some"}, "'all' or 'threshold'"),
        ({"batery": 2}, "did you mean 'battery'"),
        ({"noise": np.eye(2)}, "pass a function"),
        ({"rates": "markov40"}, "limit of 8"),
        ({"rates": "markov8", "battery": 4}, "limit"),
        ({"rates": "leakage", "battery": [1, 2]}, "not cover battery 2; these do: genie, capacity"),
        ({"rates": "zero-storage", "burstiness": 0.5}, "not cover bursty"),
        ({"tol": 0}, "tol must be a positive"),
        ({"seed": -1}, "seed"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"feedback": True}, "only to capacity"),
        ({"channel": ehjax.EnergyHarvestingChannel(0.5)}, "must be a function"),
        ({"channel": lambda q: q}, "must return one"),
        ({"channel": lambda q: ehjax.EnergyHarvestingChannel([q, q])}, "a batch"),
        ({"q": None}, "needs q"),
        ({"channel": lambda snr: None, "snr": 1}, r"calls channel\(q, snr=...\)"),
        ({"q": None, "channel": lambda snr: None, "snr_db": 1}, r"takes \(snr\)"),
        ({"channel": lambda q: ehjax.MemorylessChannel(np.eye(2), [0, 1], q)}, "cost budget"),
        ({"constellation": "8psk"}, "no effect without snr_db"),
        ({"constellation": "psk", "snr_db": 0}, "a name such as qpsk"),
        ({"constellation": "8qam", "snr_db": 0}, "a square"),
        ({"constellation": "qpsk", "snr_db": 0, "alphabet": 4}, "5 symbols with silence"),
        ({"bins": 8}, "no effect without snr_db"),
        ({"snr_db": np.nan}, "snr_db must be a number"),
        ({"workers": 0}, "workers"),
        ({"executor": "127.0.0.1:8786"}, "must be a concurrent.futures.Executor"),
        ({"executor": Executor(), "workers": 2}, "workers has no effect"),
        ({"channel": ehjax.EnergyHarvestingChannel, "value": 1}, "cannot be called 'value'"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ehjax.sweep(**{"q": 0.5, "rates": "genie"} | arguments)
