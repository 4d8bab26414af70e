import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import HarvestProcess, offline_throughput, online_throughput, replay
from tests.throughput.programs import full_recharge, gaussian, online_on_a_lattice

LAW = HarvestProcess([0.6, 0.3, 0.1])
UNITS = np.array([[0.9, 0.1, 0], [0.2, 0.5, 0.3]])
MOVES = np.array([[0.9, 0.1], [0.1, 0.9]])
EITHER_ORDER = pytest.mark.parametrize("harvest_first", [False, True])


@functools.cache
def with_slopes(harvest_first):
    """One program for all processes of two modes: the result, and its slopes in each argument."""

    def solve(units, moves, battery, unit, efficiency):
        result = online_throughput(
            HarvestProcess(units, moves),
            battery,
            unit,
            harvest_first=harvest_first,
            efficiency=efficiency,
            cells=2048,
        )
        return result.value, result

    run = jax.jit(jax.grad(solve, range(5), has_aux=True))
    return lambda *arguments: run(*(np.asarray(a, float) for a in arguments))[::-1]


@pytest.mark.parametrize(
    ("chance", "battery"), [(0.1, 10), (0.25, 4), (0.25, 8), (0.5, 4), (0.83, 0.37), (1, 2.5)]
)
def test_a_full_recharge_has_its_closed_form(chance, battery):
    result = online_throughput(HarvestProcess([1 - chance, chance, 0]), battery, unit=battery)
    assert result.converged and result.upper - result.lower < 1e-6
    assert result.lower <= full_recharge(chance, battery) <= result.upper


def test_a_known_value_and_the_edges():
    assert float(online_throughput(LAW, 4)) == pytest.approx(0.2802453, abs=1e-7)
    for process, battery, expected in [
        (LAW, 0, 0),
        (HarvestProcess([1, 0, 0]), 4, 0),
        (HarvestProcess([0, 0, 1]), 5, gaussian(2)),
    ]:
        result = online_throughput(process, battery)
        assert result.converged and result.lower <= expected <= result.upper


def test_the_policy_earns_the_throughput_on_sampled_harvests():
    best = online_throughput(LAW, 4)
    energy = np.random.default_rng(0).choice(3, (40, 5000), p=LAW.units)
    earned = replay(best.params["policy"], energy, 4).value
    assert abs(earned.mean() - best.value) < 4 * earned.std() / np.sqrt(len(earned))


@pytest.mark.long
def test_a_known_value_with_modes():
    result, _ = with_slopes(False)(UNITS, MOVES, 4, 1, 1)
    assert result.converged and float(result) == pytest.approx(0.3049089, abs=1e-7)


@pytest.mark.long
@EITHER_ORDER
def test_agrees_with_trying_every_spending_on_a_lattice(harvest_first):
    random = np.random.default_rng(1)
    absorbing = [[1, 0], [0.5, 0.5]]
    for moves, battery, efficiency in [
        (random.dirichlet([1, 1], 2), 2.5, 0.75),
        (random.dirichlet([1, 1], 2), 0.5, 1),
        (absorbing, 1.5, 0.5),
        ([[0, 1], [1, 0]], 3, 0.875),
    ]:
        units = random.dirichlet([1, 1, 1], 2)
        result, _ = with_slopes(harvest_first)(units, moves, battery, 1, efficiency)
        floor = online_on_a_lattice(units, np.array(moves), battery, harvest_first, efficiency, 96)
        assert result.converged
        assert floor - 1e-8 <= result.upper < floor + 1e-5


@pytest.mark.long
@EITHER_ORDER
def test_slopes_against_differences(harvest_first):
    run, point = with_slopes(harvest_first), [0.9 * UNITS + 0.1 / 3, MOVES, 2.7, 1.3, 0.8]
    _, slopes = run(*point)
    directions = [UNITS[::-1] - UNITS, np.array([[-0.2, 0.2], [0.1, -0.1]]), 1, 1, 1]
    for weights in [(1, 1, 0, 0, 0), (0, 0, 3, -0.5, 1)]:
        move = [weight * direction for weight, direction in zip(weights, directions, strict=True)]
        up, down = (
            run(*(start + step * way for start, way in zip(point, move, strict=True)))[0].value
            for step in (1e-3, -1e-3)
        )
        slope = sum((own * way).sum() for own, way in zip(slopes, move, strict=True))
        assert float(slope) == pytest.approx(float(up - down) / 2e-3, abs=2e-5)


@pytest.mark.long
@EITHER_ORDER
def test_storage_that_keeps_nothing_and_bad_traced_values(harvest_first):
    run, at_once = with_slopes(harvest_first), UNITS.mean(0) @ gaussian(np.arange(3))
    for battery, efficiency in [(0, 1), (3, 0)]:
        result, _ = run(UNITS, MOVES, battery, 1, efficiency)
        assert result.converged and result.lower <= harvest_first * at_once <= result.upper
    for bad in [(MOVES, -1, 1, 1), (MOVES, 1, -1, 1), (MOVES, 1, 1, 2), (np.eye(2), 1, 1, 1)]:
        assert not run(UNITS, *bad)[0].converged


@pytest.mark.long
@pytest.mark.parametrize(("battery", "unit", "width"), [(300.5, 1, 1e-5), (4.3e4, 1e4, 2e-5)])
def test_large_batteries_and_strong_signals_settle_and_keep_their_slope(battery, unit, width):
    (result, slopes), (up, _), (down, _) = (
        with_slopes(False)([LAW.units] * 2, MOVES, battery, unit * (1 + step), 1)
        for step in (0, 0.01, -0.01)
    )
    assert result.upper - result.lower < width
    assert float(slopes[3]) == pytest.approx(float(up.value - down.value) / 0.02 / unit, rel=2e-4)


@pytest.mark.long
def test_a_policy_that_infers_its_mode_comes_between_a_blind_one_and_one_that_sees():
    units, moves = np.array([[0.9, 0.1, 0], [0.2, 0.3, 0.5]]), 0.96 * np.eye(2) + 0.02
    random = np.random.default_rng(2)
    modes = np.cumsum(random.random((40, 5000)) < 0.02, axis=1) % 2
    energy = (random.random((*modes.shape, 1)) > units.cumsum(1)[modes]).sum(-1)
    seeing, _ = with_slopes(False)(units, moves, 6, 1, 1)
    blind, _ = with_slopes(False)([units.mean(0)] * 2, moves, 6, 1, 1)
    inferring, guessing = (replay(r.params["policy"], energy, 6).value for r in (seeing, blind))
    error = inferring.std() / np.sqrt(len(inferring))
    assert (inferring > guessing).all()
    assert seeing.lower - 0.01 - 4 * error < inferring.mean() < seeing.upper + 4 * error


@pytest.mark.long
def test_a_certain_cycle_is_as_good_as_knowing_it_ahead():
    day, batteries = np.array([3, 0, 1, 0, 0]), np.array([0.7, 1.2, 1.5])
    options = {"harvest_first": True, "efficiency": 0.9}
    best = online_throughput(HarvestProcess.fit(day, period=5), batteries, cells=2048, **options)
    ahead = offline_throughput(np.tile(day, 8), batteries, **options)
    earned = replay(best.params["policy"], np.tile(day, 8), batteries, **options)
    assert best.converged.all() and (best.lower <= ahead.upper).all()
    np.testing.assert_allclose([best.upper, earned.value], [ahead.value] * 2, atol=1e-6)


@pytest.mark.long
def test_a_channel_as_the_rate_agrees_with_its_closed_form_on_a_lattice():
    def capacity(budget):
        ones = np.minimum(budget / 2, 0.5)
        return np.asarray(ehjax.binary_entropy(0.1 + 0.8 * ones) - ehjax.binary_entropy(0.1))

    channel = ehjax.MemorylessChannel(ehjax.symmetric_noise(0.1), [0, 2], 0.0)
    result = online_throughput(LAW, 2, rate=channel, cells=2048)
    floor = online_on_a_lattice(np.array([LAW.units]), np.eye(1), 2, False, 1, 256, capacity)
    assert result.converged and floor - 1e-8 <= result.upper < floor + 3e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"process": [0.5, 0.5]}, r"write HarvestProcess\(units\)"),
        ({"battery": np.inf}, "battery must be"),
        ({"unit": 0}, "unit must be"),
        ({"cells": 3}, "cells must be"),
        ({"battery": np.ones(2**17)}, "take fewer at once"),
        ({"rate": jnp.square}, "must be concave"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        online_throughput(**{"process": LAW, "battery": 2} | arguments)
