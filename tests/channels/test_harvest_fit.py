import itertools

import jax
import numpy as np
import pandas as pd
import pytest

from ehjax import HarvestProcess
from ehjax.channels.harvests import _process
from ehjax.channels.harvests._readings import starting_slot

pytestmark = pytest.mark.filterwarnings("error")

UNITS = np.array([[0.8, 0.2, 0, 0], [0.1, 0.2, 0.3, 0.4]])
MOVES = np.array([[0.95, 0.05], [0.15, 0.85]])
HOURS = pd.date_range("2024-01-01", periods=72, freq="h")
DAYLIGHT = pd.Series(np.where((HOURS.hour >= 6) & (HOURS.hour < 18), 2, 0), HOURS)


def sampled(units, moves, slots):
    """`units[phase, mode, k]` along one path of the modes."""
    random, mode, trace = np.random.default_rng(0), 0, []
    for slot, (move, size) in enumerate(random.random((slots, 2))):
        mode = np.searchsorted(moves[mode].cumsum(), move)
        trace.append(np.searchsorted(units[slot % len(units), mode].cumsum(), size))
    return trace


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


def test_fractions_of_a_unit_are_carried():
    np.testing.assert_allclose(HarvestProcess.fit([0, 0.4] * 50).units, [0.8, 0.2])
    energy = np.random.default_rng(0).exponential(20, 1000)
    fitted = HarvestProcess.fit(energy, unit=50.0)
    assert abs(50 * (fitted.units @ np.arange(len(fitted.units))) - energy.mean()) <= 25 / 1000


def test_a_unit_that_loses_the_energy_is_pointed_out():
    with pytest.warns(UserWarning, match="only 0.4 units in all, which are fitted as 0"):
        HarvestProcess.fit([0.1] * 4)


@pytest.mark.parametrize(
    "trace",
    [
        [1, None, 0, 2, 1],
        np.array([1, np.nan, 0, 2, 1]),
        np.ma.array([1, 7, 0, 2, 1], mask=[0, 1, 0, 0, 0]),
        pd.Series([1, None, 0, 2, 1], dtype="Int64"),
        pd.DataFrame({"power": [1, None, 0, 2, 1]}),
        [[1], [0, 2, 1]],
    ],
)
def test_a_gap_is_unobserved_and_keeps_the_phase(trace):
    expected = [[1 / 3, 2 / 3, 0], [0, 0, 1]]
    np.testing.assert_allclose(HarvestProcess.fit(trace, period=2).units, expected)


@pytest.mark.parametrize(
    "index",
    [HOURS, HOURS.astype(str), HOURS.to_period(), HOURS.tz_localize("UTC"), HOURS - HOURS[0]],
    ids=["times", "text", "periods", "zoned", "durations"],
)
def test_missing_nights_are_seen(index):
    days = DAYLIGHT.set_axis(index)[DAYLIGHT.to_numpy() > 0]
    with pytest.warns(UserWarning) as caught:
        fitted = HarvestProcess.fit(days, period=24)
    assert "gaps of 24 slots" in str(caught[0].message)
    assert "12 of the 24 phases were never observed" in str(caught[1].message)
    np.testing.assert_allclose(fitted.units @ np.arange(3), [2] * 12 + [0] * 12)


def test_business_days_and_mere_labels_are_unbroken():
    weekdays = pd.DatetimeIndex(list(pd.bdate_range("2024-01-01", periods=72)))
    expected = HarvestProcess.fit(DAYLIGHT, period=24).units
    assert (HarvestProcess.fit(DAYLIGHT.set_axis(weekdays), period=24).units == expected).all()
    with pytest.warns(UserWarning, match="taken as they come"):
        labelled = HarvestProcess.fit(DAYLIGHT.set_axis(HOURS.strftime("%Y-%m-%d")), period=24)
    assert (labelled.units == expected).all()


def test_stretches_with_times_keep_their_phase():
    fitted = HarvestProcess.fit([DAYLIGHT[:30], DAYLIGHT[41:]], period=24)
    np.testing.assert_allclose(fitted.units @ np.arange(3), DAYLIGHT[:24])


@pytest.mark.parametrize("years", [[1988, 1996, 1990], [2024] * 3, [2001, 2002, 2001]])
def test_typical_years_and_leap_days_have_no_gap(years):
    months = [pd.date_range(f"{y}-{m}", periods=24 * 31, freq="h") for m, y in enumerate(years, 1)]
    months[1] = months[1][: 24 * (29 if years[1] == 2024 else 28)]
    index = months[0].append(months[1:])
    fitted = HarvestProcess.fit(pd.Series(index.hour % 3, index), period=24)
    np.testing.assert_allclose(fitted.units @ np.arange(3), np.arange(24) % 3)


def test_the_minutes_of_a_day_can_be_the_period():
    day = (np.arange(1440) < 500).astype(int)
    fitted = HarvestProcess.fit(np.tile(day, 2), period=1440)
    np.testing.assert_array_equal(fitted.units[:, 1], day)
    assert float(fitted.mean) == pytest.approx(500 / 1440)


def test_the_mean_of_a_cycle_solves_only_one_phase(monkeypatch):
    solved, solve = [], _process.stationary_distribution
    monkeypatch.setattr(
        _process, "stationary_distribution", lambda chain: solved.append(len(chain)) or solve(chain)
    )
    units = np.eye(2)[[[0] * 12 + [1], [1] * 12 + [0]]]
    means = HarvestProcess(units, np.roll(np.eye(13), 1, 1)).mean
    np.testing.assert_allclose(means, [1 / 13, 12 / 13])
    assert solved == [1]


def test_likelihood_and_bic_of_a_law_by_hand():
    fitted = HarvestProcess.fit([0, 1, np.nan, 0, 2])
    assert fitted.log_likelihood == pytest.approx(-6)
    assert fitted.bic == pytest.approx(2 * np.log(4) + 12 * np.log(2))
    assert jax.tree.structure(fitted) == jax.tree.structure(HarvestProcess(fitted.units))
    with pytest.raises(AttributeError, match=r"only what HarvestProcess.fit returns"):
        _ = HarvestProcess(fitted.units).bic


def test_the_likelihood_of_hidden_modes_is_the_sum_over_their_paths():
    stretches = [[0, 0, 0, np.nan, 0, 2, 1, 2, 2], [1, 2, 2, 0, 0, 0]]
    fitted, total = HarvestProcess.fit(stretches, modes=2), 1.0
    units, moves = np.asarray(fitted.units), np.asarray(fitted.transitions)
    for stretch in stretches:
        paths = np.array(list(itertools.product([0, 1], repeat=len(stretch) + 1)))
        seen = [units[paths[:, t], int(k)] for t, k in enumerate(stretch, 1) if not np.isnan(k)]
        total *= moves[paths[:, :-1], paths[:, 1:]].prod(1) @ np.prod(seen, 0) / 2
    assert fitted.log_likelihood == pytest.approx(np.log2(total), abs=1e-9)


def test_the_bic_picks_the_model_behind_a_trace_with_gaps():
    trace = np.array(sampled(UNITS[None], MOVES, 20_000), float)
    trace[np.random.default_rng(1).random(len(trace)) < 0.3] = np.nan
    hidden = HarvestProcess.fit(trace, modes=2)
    np.testing.assert_allclose(hidden.transitions, MOVES, atol=0.02)
    assert hidden.bic < HarvestProcess.fit(trace).bic < HarvestProcess.fit(trace, period=24).bic


@pytest.mark.parametrize(
    ("trace", "options", "message"),
    [
        ([1, "2"], {}, "'2' at position 1, which is not a number"),
        ([0, 0, 0, -2], {}, "-2 at position 3, which is negative"),
        (pd.Series([1, -1], ["a", "b"]), {}, r"position 1 \(index b\), which is negative"),
        ([0, np.inf], {}, "position 1, which is past the limit"),
        ([0, 900.0], {}, "pass a larger unit"),
        ([], {}, "flat sequence"),
        ([np.nan], {}, "0 observed slots"),
        (pd.Series(1, HOURS[[0, 2, 1, 3]]), {}, "out of order at position 2"),
        (pd.DataFrame({"a": [1], "b": [1]}), {}, "2 columns; pick one"),
        ([1, 2], {"unit": 0}, "unit must be"),
        ([1, 2], {"period": 3}, "too few to fit 3 modes"),
    ],
)
def test_a_bad_trace_is_refused_by_position(trace, options, message):
    with pytest.raises(ValueError, match=message):
        HarvestProcess.fit(trace, **options)


@pytest.mark.parametrize(
    ("fitted", "other", "slot"),
    [
        ("2023-01-01 06:00", "2024-07-09 11:00", 5),
        ("2023-01-01 06:00", "2022-12-31 04:00", 22),
        ("2023-01-01 06:00+01:00", "2023-07-01 06:00+02:00", 23),
        ("2023-01-01 06:00", "2023-07-01 08:00-07:00", 2),
    ],
)
def test_a_fit_keeps_its_clock_and_places_another_trace_in_its_cycle(fitted, other, slot):
    def hours(start, freq="h"):
        return pd.Series(1.0, pd.date_range(start, periods=24, freq=freq))

    clock = HarvestProcess.fit(hours(fitted), period=24)._clock
    assert starting_slot(clock, hours(other)) % 24 == slot
    assert starting_slot(clock, np.ones(24)) == starting_slot(None, hours(other)) == 0
    with pytest.warns(UserWarning, match="seconds=3600"):
        starting_slot(clock, hours(other, "15min"))
