import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import HarvestProcess
from ehjax.channels._batching import check_channel
from ehjax.channels.harvests._process import has_one_closed_class

UNITS = np.array([[0.8, 0.2, 0, 0], [0.1, 0.2, 0.3, 0.4]])
MOVES = np.array([[0.95, 0.05], [0.15, 0.85]])
OTHERS = {"battery": 2, "discharge": 0.1, "harvest_first": True}


def bursts(q, correlation):
    return HarvestProcess(
        np.eye(2), (1 - correlation) * np.array([1 - q, q]) + correlation * np.eye(2)
    )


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


def test_reducibility_is_that_of_the_powers_of_the_chain():
    random, verdicts = np.random.default_rng(0), set()
    for _ in range(200):
        possible = (random.random((6, 6)) < 0.1) | np.eye(6, dtype=bool)[random.integers(6, size=6)]
        reached = np.linalg.matrix_power(possible + np.eye(6), 6) > 0
        verdicts.add(verdict := has_one_closed_class(possible))
        assert verdict == reached.all(0).any()
    assert verdicts == {True, False}
