"""Channels and sources that did not come straight from their constructor."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import FiniteStateChannel, HarvestProcess, MarkovSource, MemorylessChannel
from ehjax.channels._batching import check_channel, each_q, grid_shape, over_q

KEY = jax.random.key(0)
UNIFORM = MarkovSource([[0.5, 0.5]])
LEVELS = np.array([0.1, 0.6])


def flips(level):
    return jnp.array([[1 - level, level], [level, 1 - level]])


MAKERS = {
    "discharge": lambda level: Channel(0.5, discharge=level),
    "burstiness": lambda level: Channel(0.5, burstiness=level),
    "noise": lambda level: Channel(0.5, noise=flips(level)),
    "harvest": lambda level: Channel(0.5, harvest=HarvestProcess(np.eye(2), flips(level))),
    "kernel": lambda level: FiniteStateChannel(flips(level)[None, :, :, None]),
    "matrix": lambda level: MemorylessChannel(flips(level)),
    "a grid of q inside": lambda level: Channel([0.2, 0.7], discharge=level),
}

WITH_SOURCE = {
    "information_rate": lambda channel, source: ehjax.information_rate(channel, source, key=KEY),
    "log_likelihood": lambda channel, source: ehjax.log_likelihood(channel, source, [0, 1]),
    "simulate_channel": lambda channel, source: ehjax.simulate_channel(channel, source, 2, key=KEY),
    "source_rate": ehjax.source_rate,
}
SILENT = ehjax.Transmitter(lambda memory, level: (memory, 0))
HALVES = [0.5, 0.5]
MAPPING = ehjax.modulo_mapping(2)
ON_A_CHANNEL = {
    **{name: functools.partial(function, source=UNIFORM) for name, function in WITH_SOURCE.items()},
    "capacity": ehjax.capacity,
    "extended_modulo_rate": ehjax.extended_modulo_rate,
    "genie_bound": ehjax.genie_bound,
    "infinite_storage_capacity": ehjax.infinite_storage_capacity,
    "leakage_bound": ehjax.leakage_bound,
    "leakage_objective": lambda channel: ehjax.leakage_objective(channel, [0.25, 0.25, 0.5]),
    "markov_rate": ehjax.markov_rate,
    "modulo_objective": lambda channel: ehjax.modulo_objective(channel, HALVES),
    "modulo_rate": ehjax.modulo_rate,
    "naive_rate": ehjax.naive_rate,
    "policy_rate": lambda channel: ehjax.policy_rate(channel, [HALVES]),
    "simulate_battery": lambda channel: ehjax.simulate_battery(channel, SILENT, 2, key=KEY),
    "timing_law": lambda channel: ehjax.timing_law(channel, MAPPING, 2, 8),
    "timing_rate": lambda channel: ehjax.timing_rate(channel, MAPPING, HALVES, longest_wait=2),
    "zero_storage_capacity": ehjax.zero_storage_capacity,
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_channel_built_under_vmap_is_the_stack_of_its_members(make):
    stack = jax.vmap(make)(LEVELS)
    expected = np.stack([make(level).kernel for level in LEVELS])
    assert grid_shape(stack) == expected.shape[:-4]
    np.testing.assert_allclose(stack.kernel, expected, atol=1e-15)
    np.testing.assert_allclose(over_q(lambda single: single.kernel, stack), expected, atol=1e-15)


def test_batch_axes_broadcast_as_in_numpy():
    channel = Channel(LEVELS[:, None], discharge=LEVELS, noise=ehjax.z_noise(LEVELS))
    seen = each_q(lambda c: jnp.stack([c.q, c.discharge, c.noise[1, 0]]), channel)
    np.testing.assert_allclose(seen, [[[q, d, d] for d in LEVELS] for q in LEVELS])
    assert check_channel(Channel(0.5, discharge=[0, 0])).q.shape == (2,)
    with pytest.raises(ValueError, match=r"q has \(3,\), discharge has \(2,\)"):
        Channel([0.1, 0.2, 0.3], discharge=LEVELS)


@pytest.mark.long
def test_a_batch_of_discharges_gives_a_bound_for_each():
    stack = jax.vmap(lambda level: Channel(0.5, discharge=level))(jnp.array([0, 0.9]))
    np.testing.assert_allclose(ehjax.genie_bound(stack).value, [0.6942, 0.5129], atol=1e-4)


@pytest.mark.parametrize("function", ON_A_CHANNEL.values(), ids=ON_A_CHANNEL)
def test_every_function_refuses_an_edited_channel(function):
    edited = eqx.tree_at(lambda c: c.noise, Channel(0.5, noise=np.eye(2)), 1.5 * np.eye(2))
    with pytest.raises(ValueError, match=r"row 0 of noise sums to 1\.5"):
        function(edited)


@pytest.mark.long
@pytest.mark.parametrize("function", ON_A_CHANNEL.values(), ids=ON_A_CHANNEL)
def test_every_function_takes_a_python_float_for_q_beside_a_batch(function):
    edited = eqx.tree_at(lambda c: c.q, Channel(0.2, discharge=[0, 0]), 0.5)
    ours, plain = (jax.tree.leaves(function(c))[0] for c in (edited, Channel([0.5, 0.5])))
    np.testing.assert_allclose(ours, plain, rtol=1e-12, strict=True)


@pytest.mark.parametrize("function", WITH_SOURCE.values(), ids=WITH_SOURCE)
def test_a_source_stepped_by_an_optimiser_is_refused(function):
    stepped = optax.apply_updates(UNIFORM, jax.tree.map(lambda p: p / 10, UNIFORM))
    with pytest.raises(ValueError, match=r"row 0 of probs sums to 1\.1.*optimise logits"):
        function(Channel(0.5), stepped)


def test_a_bad_traced_edit_reaches_q_as_nan():
    def edited_q(level):
        return check_channel(eqx.tree_at(lambda c: c.discharge, MAKERS["discharge"](0), level)).q

    np.testing.assert_array_equal(jax.jit(edited_q)(np.array([0.5, 1.5])), [0.5, np.nan])


def test_python_floats_lists_and_float32_become_float64():
    channel = Channel(0.5, noise=np.eye(2), discharge=0.0)
    edits = 0.25, [[1, 0], [0.5, 0.5]], jnp.float32(0.125)
    edited = check_channel(eqx.tree_at(lambda c: (c.q, c.noise, c.discharge), channel, edits))
    assert [leaf.dtype for leaf in jax.tree.leaves(edited)] == [np.float64] * 3


@pytest.mark.long
def test_float32_leaves_give_a_true_bracket():
    with jax.enable_x64(False):
        channel = jax.device_put(Channel(1.0, noise=ehjax.symmetric_noise(0.125)))
        result = ehjax.genie_bound(channel)
    assert channel.noise.dtype == np.float32 and result.converged
    assert result.lower <= 1 - ehjax.binary_entropy(0.125) <= result.upper


def test_dataclasses_replace_checks_and_keeps_the_strategies():
    channel = Channel(0.5, 3, strategies=ehjax.threshold_strategies(3))
    copy = dataclasses.replace(channel, q=0.25)
    assert copy.q == 0.25 and len(copy.strategies) == 4
    assert len(dataclasses.replace(Channel(0.5), battery=3).strategies) == 8
    with pytest.raises(ValueError, match="q must lie in"):
        dataclasses.replace(channel, q=2)
    with pytest.raises(ValueError, match="unclear how batch axes"):
        dataclasses.replace(jax.vmap(MAKERS["a grid of q inside"])(LEVELS), battery=2)
    with pytest.raises(TypeError, match="unexpected keyword argument 'batery'"):
        Channel(0.5, batery=2)


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        (np.eye(2), r"write MemorylessChannel\(matrix\)"),
        ([[1, 0], [0, 1]], r"write MemorylessChannel\(matrix\)"),
        (np.ones((1, 1, 1, 1)), r"write FiniteStateChannel\(kernel\)"),
        ([0.2, 0.5], r"write EnergyHarvestingChannel\(q\)"),
    ],
)
def test_a_bare_array_gets_advice_for_its_shape(given, advice):
    with pytest.raises(ValueError, match=advice):
        ehjax.capacity(given)
