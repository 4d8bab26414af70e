"""Changing the length of an interval, or reading a meter, keeps the energy."""

import numpy as np
import pandas as pd
import pytest

NAN = np.nan
HOURS = pd.date_range("2024-06-01", periods=72, freq="h")
POWER = pd.Series(np.maximum(6 - abs(HOURS.hour - 12), 0) * 1.5, HOURS, name="P")


def energy(trace):
    return np.nansum(trace.values) * trace.seconds / 3600


@pytest.mark.parametrize("seconds", [900, 1000, 2400, 3600, 5400, 7000, 10_800, 86_400])
@pytest.mark.parametrize("rows", [POWER, POWER[POWER > 0], POWER.where(POWER > 0)])
def test_any_interval_keeps_the_energy_with_or_without_the_nights(read, rows, seconds):
    assert energy(read(rows, seconds=seconds)[0]) == pytest.approx(POWER.sum(), rel=1e-9)


def test_a_reading_is_held_but_not_across_a_gap(read):
    trace, warning = read(POWER.iloc[[8, 9, 10, 12]], seconds=1800)
    np.testing.assert_array_equal(trace, np.repeat([3, 4.5, 6, NAN, 9], 2))
    assert "held" in warning and "1 missing row" in warning


def test_a_clock_that_jitters_keeps_its_readings_apart(read):
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(-5, 5, 72), unit="s")
    rows = POWER.set_axis(HOURS + jitter).drop((HOURS + jitter)[11])
    expected = POWER.mask(HOURS[11] == HOURS)
    np.testing.assert_array_equal(read(rows, seconds=3600)[0], expected)


def test_uneven_rows_leave_no_holes(read):
    trace, _ = read("time (s),P\n0,1\n2,2\n4,3\n9,4\n11,5\n", seconds=2)
    np.testing.assert_array_equal(trace, [1, 2, 3, 3, 3.5, 4, 5])


@pytest.mark.parametrize(
    ("name", "meter"),
    [
        ("Total energy (Wh)", 5000 + POWER.cumsum()),
        ("E (J)", 3600 * POWER.cumsum()),
        ("Yield today", POWER.groupby(HOURS.day).cumsum()),
        ("ch3", POWER.cumsum()),
    ],
)
def test_a_meter_is_asked_about_and_gives_its_power(read, name, meter):
    text = meter.rename(name).to_csv()
    with pytest.raises(ValueError, match="cumulative=True"):
        read(text, name)
    np.testing.assert_allclose(read(text, cumulative=True)[0], POWER[1:])
    np.testing.assert_allclose(read(text, cumulative=False)[0], meter)
    for seconds in (900, 86_400):
        trace, _ = read(text, cumulative=True, seconds=seconds)
        assert energy(trace) == pytest.approx(POWER.sum())


@pytest.mark.parametrize("glitch", [0, NAN, 123_456])
def test_a_meters_glitch_adds_no_energy(read, glitch):
    meter = (5000 + POWER.cumsum()).mask(HOURS[12] == HOURS, glitch)
    trace, warning = read(meter, cumulative=True)
    assert energy(trace) == pytest.approx(POWER.sum()) and "spread evenly" in warning


def test_energy_for_each_row_and_a_morning_are_no_meters(read):
    assert not read(POWER.rename("Energy (Wh)"))[1]
    assert not read(POWER[:12].rename("Total power (W)"))[1]
    with pytest.raises(ValueError, match="leave out cumulative="):
        read(POWER, cumulative=True)
    with pytest.raises(ValueError, match="seconds="):
        read("Wh\n1\n2\n4\n", cumulative=True)
