"""The leak, load, circuit, peak and gains of a sensor node, and the least battery for its load."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehjax import HarvestProcess, least_battery, offline_throughput, online_throughput, replay
from tests.throughput.programs import (
    gaussian,
    node_by_loop,
    node_on_a_lattice,
    offline_by_cvxpy,
    radio_by_search,
)

SHORT, GAINS = [3, 0, 0, 5, 1, 0, 0, 0], [1, 0.2, 2, 0.5, 1, 3, 0.1, 1]
ENERGY = np.random.default_rng(0).exponential(2, 40) * (np.arange(40) % 7 < 3)
FADING = np.random.default_rng(1).exponential(1, 40)
IDLE = {"efficiency": 1, "leak": 0, "load": 0, "circuit": 0, "peak": np.inf}
UNITS, GAIN_LAW = np.array([0.5, 0.2, 0.3]), np.array([0.3, 0.7])
EITHER_ORDER = pytest.mark.parametrize("harvest_first", [False, True])


def in_one_program(function, *arguments, gains, harvest_first=False, rate=None, **options):
    """As batches of one, so that options which play no part need no program of their own."""
    options = {name: [value] for name, value in (IDLE | options).items()}
    return function(*arguments, gains=gains, harvest_first=harvest_first, rate=rate, **options)[0]


def random_nodes(count):
    random = np.random.default_rng(1)
    for case in range(count):
        energy = random.exponential(4, 40) * (random.random(40) < random.uniform(0.1, 1))
        options = {
            "efficiency": random.choice([0, 1, 0.5, *random.random(2)]),
            "leak": random.choice([0, 1, 0.01, *random.random(2) / 5]),
            "load": random.choice([0, 0.25, 1, random.exponential(0.5)]),
            "circuit": random.choice([0, 0.5, random.exponential(2)]),
            "peak": random.choice([0, 1, 1000, *random.exponential(4, 3)]),
            "gains": random.exponential(1, 40) * (random.random(40) < 0.9) if case % 3 else 1.0,
        }
        battery = random.choice([0, 1, 3, *random.exponential(8, 2), 1000])
        yield energy.round() if case % 2 else energy, battery, options


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"leak": 0.1}, 0.448848),
        ({"circuit": 0.5}, 0.334649),
        ({"peak": 0.8}, 0.423999),
        ({"load": 0.3}, 0.382767),
        ({"gains": GAINS}, 0.546486),
        ({"gains": GAINS, "leak": 0.1, "circuit": 0.5, "peak": 1.5, "load": 0.1}, 0.356726),
    ],
)
def test_known_values(options, expected):
    result = in_one_program(offline_throughput, SHORT, 4, **{"gains": 1.0} | options)
    assert result.converged and float(result) == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
@EITHER_ORDER
def test_offline_agrees_with_cvxpy_and_its_schedule_obeys_the_node(harvest_first):
    for case, (energy, battery, options) in enumerate(random_nodes(150)):
        options["harvest_first"] = harvest_first
        best = in_one_program(offline_throughput, energy, battery, **options)
        power, on = np.asarray(best.params["power"]), np.asarray(best.params["duty_cycle"])
        sent = np.divide(power, on, out=np.zeros(40), where=on > 0) - options["circuit"]
        assert best.converged and on.max() <= 1 and sent.max() <= options["peak"] + 1e-12
        earned = on * gaussian(options["gains"] * np.maximum(sent, 0))
        assert earned.mean() == pytest.approx(float(best), abs=1e-11)

        storage = {name: options[name] for name in ("harvest_first", "efficiency", "leak", "load")}
        ours = node_by_loop(lambda *seen, plan=power: plan[seen[2]], energy, battery, **storage)
        silent = node_by_loop(lambda *_: 0, energy, battery, **storage)
        np.testing.assert_allclose(ours[:2], [power, silent[1]], atol=1e-10)
        assert best.params["outage"] == pytest.approx((silent[1] < options["load"] - 1e-9).mean())
        if case < 25:
            assert float(best) == pytest.approx(
                offline_by_cvxpy(energy, battery, **options), abs=1e-6
            )


@pytest.mark.long
def test_a_rate_that_is_infinitely_steep_at_0_still_closes():
    for energy, battery, options in random_nodes(80):
        assert in_one_program(
            offline_throughput, energy, battery, rate=jnp.sqrt, **options
        ).converged


@pytest.mark.long
@EITHER_ORDER
def test_offline_derivatives_against_differences(harvest_first):
    def value(point):
        options = dict(zip(IDLE, point[1:6], strict=True))
        energy, gains = ENERGY + point[6], FADING ** point[7]
        return offline_throughput(
            energy, point[0], harvest_first=harvest_first, gains=gains, **options
        ).value

    run = jax.jit(jax.value_and_grad(value))
    for load in (0.07, 0.53):  # without outages, and with
        point = np.array([3.1, 0.83, 0.04, load, 0.31, 1.27, 0.11, 0.9])
        differences = [(run(point + h)[0] - run(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(8)]
        np.testing.assert_allclose(run(point)[1], differences, atol=1e-6)


def test_replay_agrees_with_a_plain_loop():
    storage = {"harvest_first": True, "efficiency": 0.8, "leak": 0.05, "load": 0.3}

    def policy(available, harvest, step, gain):
        return 0.3 * gain * available + 0.1 * harvest * (step % 3)

    def within_peak(available, harvest, step):
        return min(policy(available, harvest, step + 2, FADING[step]), 1.4)

    result = replay(policy, ENERGY, 2.5, circuit=0.4, peak=1, gains=FADING, phase=2, **storage)
    spent, paid, levels = node_by_loop(within_peak, ENERGY, 2.5, **storage)
    np.testing.assert_allclose(result.params["power"], spent, atol=1e-14)
    np.testing.assert_allclose(result.params["level"], levels, atol=1e-14)
    assert 0 < result.params["outage"] == pytest.approx((paid < 0.3).mean())
    assert float(result) == pytest.approx(radio_by_search(spent, FADING, 0.4, 1).mean(), abs=2e-5)


@pytest.mark.long
def test_the_least_battery_is_where_the_outages_fall_to_the_share():
    storage = {"harvest_first": True, "efficiency": 0.9, "leak": 0.02}

    def outage(battery):
        return (node_by_loop(lambda *_: 0, ENERGY, battery, load=0.2, **storage)[1] < 0.2).mean()

    with pytest.warns(UserWarning, match="no battery is enough"):
        found = least_battery(ENERGY, [0.2, 0.2, 0.2, 9], [0, 0.1, 1, 0.5], **storage)
    for share, one in zip([0, 0.1], found, strict=False):
        assert one.converged and outage(one.upper) == one.params["outage"] <= share
        assert outage(one.lower) > share
    assert found.value[2:].tolist() == [0, np.inf] and found.converged[2:].tolist() == [True, False]


@pytest.mark.long
def test_the_least_battery_for_one_night_and_its_derivatives():
    def exact(load, leak):
        return sum(load / (1 - leak) ** dark for dark in range(4))

    def found(load, leak):
        return least_battery([9, 0, 0, 0], load, leak=leak).value

    ours, theirs = (jax.value_and_grad(f, (0, 1))(0.7, 0.1) for f in (found, exact))
    np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(theirs), rtol=1e-8)


@functools.cache
def online_with_derivatives():
    """In the battery, the options, a gain, the price and the harvests' probabilities."""

    def solve(point):
        result = online_throughput(
            HarvestProcess(UNITS + point[8] * np.array([1, -1, 0])),
            point[0],
            gains=jnp.append(point[6], 1.6),
            gain_law=GAIN_LAW,
            outage_price=point[7],
            **dict(zip(IDLE, point[1:6], strict=True)),
        )
        return result.value, result

    return jax.jit(jax.grad(solve, has_aux=True))


@pytest.mark.long
def test_online_agrees_with_a_lattice_and_with_its_policy_on_sampled_harvests():
    node = {"efficiency": 0.75, "leak": 0.0, "load": 0.25, "circuit": 0.25, "peak": 0.75}
    _, best = online_with_derivatives()(np.array([3, *node.values(), 0.5, 2, 0]))
    lattice = node_on_a_lattice(
        UNITS, 3, 64, GAIN_LAW, 2, harvest_first=False, gains=[0.5, 1.6], **node
    )
    assert best.converged and lattice - 1e-7 <= best.upper < lattice + 5e-5

    node = {"efficiency": 0.9, "leak": 0.03, "load": 0.31, "circuit": 0.2, "peak": 1.1}
    random, outages = np.random.default_rng(0), []
    energy, gains = (
        random.choice(3, (20, 5000), p=UNITS),
        random.choice([0.5, 1.6], (20, 5000), p=GAIN_LAW),
    )
    for price in (0.5, 3):
        _, best = online_with_derivatives()(np.array([4.1, *node.values(), 0.5, price, 0]))
        run = replay(best.params["policy"], energy, 4.1, gains=gains, **node)
        held = np.minimum(0.97 * run.params["level"][:, :-1] + 0.9 * energy[:, 1:], 4.1)
        unpaid = np.maximum(1 - held / 0.31, 0).mean(1)
        assert best.converged
        for ours, seen in [
            (best.value, run.value - price * unpaid),
            (best.params["unpaid"], unpaid),
        ]:
            assert abs(ours - seen.mean()) < 4 * seen.std() / np.sqrt(len(seen))
        outages.append(run.params["outage"].mean())
    assert outages[1] < outages[0] / 2
    assert not online_with_derivatives()(np.array([4.1, *node.values(), 0.5, 0.1, 0]))[1].converged


@pytest.mark.long
def test_online_derivatives_against_differences():
    run, point = online_with_derivatives(), np.array([4.1, 0.9, 0.03, 0.31, 0.2, 1.1, 0.5, 3, 0])
    for move in ([0, 0, 0, 1, 0, 0, 0, 0, 0], [9, 1, -0.2, 0, -1, 9, 5, -9, -0.2]):
        up, down = (run(point + step * np.array(move))[1].value for step in (5e-4, -5e-4))
        assert float(run(point)[0] @ np.array(move)) == pytest.approx(
            float(up - down) / 1e-3, rel=1e-3
        )


@pytest.mark.long
def test_a_price_that_would_starve_the_load_is_refused():
    with pytest.raises(ValueError, match=r"outage_price must be at least 0\.3606"):
        online_throughput(HarvestProcess(UNITS), 2, load=0.5, outage_price=0.3, cells=16)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (offline_throughput, {"leak": 5}, "leak must lie in"),
        (offline_throughput, {"load": -1}, "load must be at least 0"),
        (offline_throughput, {"gains": [1, 2]}, "each of the 8 intervals"),
        (offline_throughput, {"peak": [1, 2], "circuit": [0, 1, 2]}, "batch axes do not fit"),
        (online_throughput, {"gains": [1, 2]}, "probabilities as gain_law"),
        (online_throughput, {"gain_law": [0.5, 0.5]}, "needs gains="),
        (online_throughput, {"gains": [1, 2], "gain_law": [1]}, "each of the 2 gains"),
    ],
)
def test_bad_options_are_refused(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(SHORT if function is offline_throughput else HarvestProcess(UNITS), 2, **options)
