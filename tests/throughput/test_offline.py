import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ehjax
from ehjax import offline_throughput, replay
from tests.throughput.programs import gaussian, offline_by_cvxpy, offline_by_linear_program

SHORT = [3, 0, 0, 5, 1, 0, 0, 0]
SLOTS = 40
PIECES = [(0, 1), (0.3, 0.5), (1, 0.15), (1.9, 0)]
EITHER_ORDER = pytest.mark.parametrize("harvest_first", [False, True])


def broken_line(spending):
    return functools.reduce(jnp.minimum, [start + slope * spending for start, slope in PIECES])


def random_cases(count, seed=0):
    """Traces with nights and ties, and batteries and efficiencies that include their edges."""
    random = np.random.default_rng(seed)
    for case in range(count):
        energy = random.exponential(4, SLOTS) * (random.random(SLOTS) < random.uniform(0.1, 1))
        battery = random.choice([0, 1, 3, random.exponential(8), 1000])
        efficiency = random.choice([0, 1, 0.5, random.random()], p=[0.1, 0.3, 0.2, 0.4])
        yield energy.round() if case % 2 else energy, battery, efficiency


@pytest.mark.parametrize(
    ("battery", "options", "expected"),
    [
        (4, {}, 0.5),
        (2, {"harvest_first": True}, 0.5131810),
        (2, {"harvest_first": True, "efficiency": 0.8}, 0.4825517),
        (0, {}, 0.0),
        (0, {"harvest_first": True}, gaussian(np.array(SHORT)).mean()),
        (np.inf, {}, (3 * gaussian(1) + 5 * gaussian(1.2)) / 8),
    ],
)
def test_known_values(battery, options, expected):
    result = offline_throughput(SHORT, battery, **options)
    assert result.converged and result.upper - result.lower < 1e-9
    assert float(result) == pytest.approx(expected, abs=1e-7)


@EITHER_ORDER
def test_the_schedule_earns_the_lower_end_at_any_scale(harvest_first):
    for case, (energy, battery, efficiency) in enumerate(random_cases(120)):
        scale = 10.0 ** (3 * (case % 7) - 9)
        options = {"harvest_first": harvest_first, "efficiency": efficiency}
        best = offline_throughput(scale * energy, scale * battery, **options)
        earned = replay(best.params["power"], scale * energy, scale * battery, **options)
        assert best.converged, case
        assert float(earned) == pytest.approx(float(best), abs=1e-11)


@pytest.mark.long
@EITHER_ORDER
def test_agrees_with_cvxpy(harvest_first):
    for energy, battery, efficiency in random_cases(20, seed=1):
        ours = offline_throughput(
            energy, battery, harvest_first=harvest_first, efficiency=efficiency
        )
        theirs = offline_by_cvxpy(
            energy, battery, harvest_first=harvest_first, efficiency=efficiency
        )
        assert float(ours) == pytest.approx(theirs, abs=2e-7)


@pytest.mark.long
@EITHER_ORDER
def test_a_rate_with_kinks_agrees_with_a_linear_program(harvest_first):
    for energy, battery, efficiency in random_cases(30, seed=2):
        ours = offline_throughput(
            energy, battery, rate=broken_line, harvest_first=harvest_first, efficiency=efficiency
        )
        theirs = offline_by_linear_program(energy, battery, harvest_first, efficiency, PIECES)
        assert ours.converged
        assert ours.lower - 1e-11 <= theirs <= ours.upper + 1e-11


@pytest.mark.long
def test_a_channel_as_the_rate_earns_its_capacity_at_each_spending():
    noise = ehjax.symmetric_noise(0.1)
    channel = ehjax.MemorylessChannel(noise, [0, 1], 0.0)
    energy = np.array(SHORT) / 4
    # Without losses the best schedule is the same for every concave rate.
    ones = np.minimum(offline_throughput(energy, 0.5).params["power"], 0.5)
    expected = (ehjax.binary_entropy(0.1 + 0.8 * ones) - ehjax.binary_entropy(0.1)).mean()
    result = offline_throughput(energy, 0.5, rate=channel)
    assert result.converged and result.lower - 1e-12 <= expected <= result.upper + 1e-12


@pytest.mark.long
def test_a_real_output_is_bracketed_from_both_sides():
    channel = ehjax.MemorylessChannel(ehjax.GaussianNoise([0, 1, -1], 1.0), [0, 1, 1], 0.0)
    # Every interval can afford the inputs ±1, whose capacity Smith (1971) gives.
    result = offline_throughput([4, 0, 0, 5, 1, 0, 0, 0], 6, rate=channel)
    assert result.converged and result.lower < 0.4859442 < result.upper


@pytest.mark.long
@EITHER_ORDER
def test_slopes_against_differences(harvest_first):
    def value(point):
        gain = point[2]
        return offline_throughput(
            point[3:],
            point[0],
            rate=lambda spending: jnp.sqrt(1 + gain * spending),
            harvest_first=harvest_first,
            efficiency=point[1],
        ).value

    run, random = jax.jit(jax.value_and_grad(value)), np.random.default_rng(3)
    for battery in (0.7, 4.0, 300.0):
        point = np.r_[battery, random.uniform(0.5, 0.95), 1.3, random.exponential(2, 10) ** 2]
        steps = 1e-5 * np.eye(len(point))
        differences = [(run(point + step)[0] - run(point - step)[0]) / 2e-5 for step in steps]
        np.testing.assert_allclose(run(point)[1], differences, atol=1e-7)


def test_batch_axes_broadcast():
    energy, batteries = np.array([SHORT, SHORT[::-1]]), np.array([[0.5], [2], [9]])
    grid = offline_throughput(energy, batteries)
    assert grid.params["power"].shape == (3, 2, 8)
    expected = [[float(offline_throughput(row, size)) for row in energy] for (size,) in batteries]
    np.testing.assert_allclose(grid.value, expected, atol=1e-14)


def test_nothing_is_harvested_in_a_gap():
    assert float(offline_throughput([3, None, np.nan, 5, 1, 0, 0, 0], 4)) == pytest.approx(0.5)
    hours = pd.Series(SHORT, pd.date_range("2024-01-01", periods=8, freq="h"))
    with pytest.warns(UserWarning, match="gaps of 2 slots.*nothing is harvested"):
        assert float(offline_throughput(hours.iloc[[0, 3, 4, 5, 6, 7]], 4)) == pytest.approx(0.5)


def test_bad_traced_values_do_not_converge():
    run = jax.jit(lambda first, size: offline_throughput(jnp.append(first, 1), size).converged)
    assert run(1.0, 2.0)
    assert not any(run(*bad) for bad in [(-1.0, 2.0), (np.inf, 2.0), (1.0, -2.0), (1.0, np.nan)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"energy": [1, -2]}, "energy must be at least 0.* got -2 at position 1"),
        ({"energy": 3}, "one harvest for each interval"),
        ({"energy": []}, "energy"),
        ({"energy": "site.csv"}, "read a file with read_trace"),
        ({"energy": np.broadcast_to(1.0, 2**26)}, "limit"),
        ({"battery": -1}, "battery must be at least 0"),
        ({"battery": [1, 2], "efficiency": [1, 1, 1]}, "batch axes do not fit"),
        ({"efficiency": 80}, "efficiency must"),
        ({"rate": jnp.square}, "must be concave"),
        ({"rate": jnp.negative}, "must never fall"),
        ({"rate": np.log1p}, "written with jax.numpy"),
        ({"rate": ehjax.MemorylessChannel(np.eye(2))}, "needs costs"),
        ({"rate": ehjax.MemorylessChannel(np.eye(2), [1, 2], 1)}, "an input that costs 0"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        offline_throughput(**{"energy": SHORT, "battery": 2} | arguments)
