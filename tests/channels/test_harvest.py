import jax
import numpy as np
import pandas as pd
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import HarvestProcess
from ehjax.channels._batching import check_channel

UNITS = np.array([[0.8, 0.2, 0, 0], [0.1, 0.2, 0.3, 0.4]])
MOVES = np.array([[0.95, 0.05], [0.15, 0.85]])
OTHERS = {"battery": 2, "discharge": 0.1, "harvest_first": True}


def bursts(q, correlation):
    return HarvestProcess(
        np.eye(2), (1 - correlation) * np.array([1 - q, q]) + correlation * np.eye(2)
    )


def sampled(units, moves, slots):
    """`units[phase, mode, k]` along one path of the modes."""
    random, mode, trace = np.random.default_rng(0), 0, []
    for slot, (move, size) in enumerate(random.random((slots, 2))):
        mode = np.searchsorted(moves[mode].cumsum(), move)
        trace.append(np.searchsorted(units[slot % len(units), mode].cumsum(), size))
    return trace


@pytest.mark.parametrize(
    ("q", "process", "released"),
    [
        (0.3, HarvestProcess([0, 1]), {}),
        (0.6, HarvestProcess([0.5, 0, 0.5]), {"harvest_size": 2}),
        (1.0, bursts(0.3, 0.7), {"burstiness": 0.7}),
    ],
    ids=["the paper's harvests", "larger harvests", "bursts"],
)
def test_released_variants_are_special_cases(q, process, released):
    general, special = Channel(q, harvest=process, **OTHERS), Channel(0.3, **released, **OTHERS)
    np.testing.assert_allclose(general.kernel, special.kernel, atol=1e-15)
    np.testing.assert_allclose(check_channel(general).kernel, special.kernel, atol=1e-15)
    np.testing.assert_allclose(general.mean_harvest, special.mean_harvest)


@pytest.mark.long
def test_the_exact_methods_recognise_a_unit_battery_behind_a_process():
    channel = Channel(0.8, harvest=HarvestProcess([0.375, 0.125, 0.5]))
    assert float(ehjax.modulo_rate(channel).value) == pytest.approx(
        float(ehjax.modulo_rate(Channel(0.5)).value), abs=1e-12
    )


def test_the_kernel_entry_by_entry_with_strategies_that_see_the_mode():
    strategies = np.array([[0] * 6, [0, 0, 0, 1, 1, 1], [0, 0, 1, 0, 0, 1]])
    channel = Channel(0.7, 2, harvest=HarvestProcess(UNITS, MOVES), strategies=strategies)
    expected = np.zeros((3, 2, 3, 2, 3, 2))
    for level, mode, u, after, k, captured in np.ndindex(3, 2, 3, 2, 4, 2):
        sent = strategies[u, 2 * level + mode]
        chance = MOVES[mode, after] * UNITS[after, k] * (0.7 if captured else 0.3)
        expected[level, mode, u, sent, min(level - sent + k * captured, 2), after] += chance
    np.testing.assert_allclose(channel.kernel, expected.reshape(6, 3, 2, 6), atol=1e-15)
    assert float(channel.mean_harvest) == pytest.approx(0.7 * (0.75 * 0.2 + 0.25 * 2))


@pytest.mark.long
def test_slopes_in_the_process_against_differences():
    def bound(shift):
        process = HarvestProcess(
            UNITS + shift * (UNITS[::-1] - UNITS), MOVES + shift * (1 - 2 * MOVES)
        )
        return ehjax.genie_bound(Channel(0.4, 2, harvest=process)).value

    run = jax.jit(jax.value_and_grad(bound))
    difference = (run(0.1001)[0] - run(0.0999)[0]) / 2e-4
    assert float(run(0.1)[1]) == pytest.approx(float(difference), abs=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: HarvestProcess([0.5, 0.4]), "units sums to 0.9"),
        (lambda: HarvestProcess(UNITS), "needs transitions"),
        (lambda: HarvestProcess(UNITS, np.eye(3)), r"got \(2, 4\) and \(3, 3\)"),
        (lambda: HarvestProcess(UNITS, np.eye(2)), "transitions is reducible"),
        (lambda: HarvestProcess(np.full(300, 1 / 300)), "larger units"),
        (lambda: Channel(1, harvest=[0.5, 0.5]), r"write HarvestProcess\(units\)"),
        (lambda: Channel(1, harvest=bursts(0.5, 0), harvest_size=2), "leave out harvest_size"),
    ],
)
def test_bad_processes_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "container", [list, np.array, pd.Series, lambda x: pd.Series(x, dtype="Int64")]
)
def test_one_mode_and_a_cycle_are_fitted_by_counting(container):
    trace = container([0, 2, 0, 1, 0, 2, 1, 2])
    np.testing.assert_allclose(HarvestProcess.fit(trace).units, [3 / 8, 2 / 8, 3 / 8])
    daily = HarvestProcess.fit(trace, period=2)
    np.testing.assert_allclose(daily.units, [[0.75, 0.25, 0], [0, 0.25, 0.75]])
    np.testing.assert_array_equal(daily.transitions, [[0, 1], [1, 0]])


def test_hidden_modes_are_recovered():
    fitted = HarvestProcess.fit(sampled(UNITS[None], MOVES, 20_000), modes=2)
    np.testing.assert_allclose(fitted.units, UNITS, atol=0.02)
    np.testing.assert_allclose(fitted.transitions, MOVES, atol=0.015)


@pytest.mark.long
def test_weather_on_top_of_a_daily_cycle_is_recovered():
    units = np.stack([UNITS, [[1, 0, 0, 0]] * 2, [[0.6, 0.4, 0, 0], [0, 0.1, 0.8, 0.1]]])
    fitted = HarvestProcess.fit(sampled(units, MOVES, 60_000), modes=2, period=3)
    np.testing.assert_allclose(fitted.units, units.reshape(6, 4), atol=0.025)
    np.testing.assert_allclose(fitted.transitions, np.kron(np.eye(3)[[1, 2, 0]], MOVES), atol=0.015)


HOURS = pd.date_range("2024-01-01", periods=6, freq="h")


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        ([1, 0, None, -1], "None at position 2, which is a gap"),
        ([1, "2"], "position 1, which is a gap or not a number"),
        (np.array([1, np.nan]), "position 1, which is a gap"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "position 1, which is a gap"),
        (
            pd.Series([1, None], ["a", "b"], dtype="Int64"),
            r"position 1 \(index b\), which is a gap",
        ),
        (pd.Series(1, HOURS.delete(3)), "gap or is out of order at position 3"),
        (pd.Series(1, HOURS.to_period().delete(2)), "gap or is out of order at position 2"),
        ([0, 0, 0, -2], "-2 at position 3, which is negative"),
        ([0, 1.5], "1.5 at position 1, which is not a whole number"),
        ([0, np.inf], "position 1, which is past the limit"),
        ([[0], [1]], r"flat sequence .* shape \(2, 1\)"),
        ([], "flat sequence"),
    ],
)
def test_a_bad_trace_is_refused_by_position(trace, message):
    with pytest.raises(ValueError, match=message):
        HarvestProcess.fit(trace)
