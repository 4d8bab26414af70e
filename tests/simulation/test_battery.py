import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel

KEY = jax.random.key(0)
SLOTS = 2**16
GREEDY = ehjax.Transmitter(lambda memory, level: (memory, level > 0))
ALWAYS = ehjax.Transmitter(lambda memory, level: (memory, 1))

VARIANTS = {
    "unit": {},
    "battery 3, large harvests, Z noise": {
        "battery": 3,
        "harvest_size": 2,
        "noise": ehjax.z_noise(0.2),
    },
    "costs and erasures": {
        "battery": 2,
        "alphabet": 3,
        "costs": [0, 1, 2],
        "noise": ehjax.erasure_noise(0.3, 3),
    },
    "bursty": {"burstiness": 0.6},
    "discharge, thresholds": {
        "battery": 3,
        "discharge": 0.15,
        "strategies": ehjax.threshold_strategies(3),
    },
    "zero storage": {"battery": 0, "harvest_first": True},
    "everything": {
        "battery": 2,
        "alphabet": 3,
        "noise": ehjax.symmetric_noise(0.2, 3),
        "costs": [0, 1, 3],
        "harvest_size": 2,
        "burstiness": 0.4,
        "discharge": 0.2,
        "harvest_first": True,
        "strategies": ehjax.threshold_strategies(4, 3, [0, 1, 3]),
    },
}


def follow_table(memory, level):
    slot, table = memory
    return (slot + 1, table), table[slot, level]


@pytest.mark.parametrize("settings", VARIANTS.values(), ids=VARIANTS)
def test_simulated_transitions_follow_the_kernel(settings):
    channel = Channel(0.4, **settings)
    kernel = np.asarray(channel.kernel)
    inputs = np.random.default_rng(0).integers(kernel.shape[1], size=SLOTS)
    transmitter = ehjax.Transmitter(follow_table, (0, channel.strategies[inputs]))
    trace = jax.device_get(ehjax.simulate_battery(channel, transmitter, SLOTS, key=KEY))
    states = 2 * trace.levels + trace.harvests if "burstiness" in settings else trace.levels

    counts = np.zeros_like(kernel)
    np.add.at(counts, (states[:-1], inputs[:-1], trace.outputs[:-1], states[1:]), 1)
    expected = counts.sum((2, 3), keepdims=True) * kernel
    assert set(trace.levels) == set(range(channel.strategies.shape[1]))
    assert not counts[kernel == 0].any()
    assert (abs(counts - expected) <= 4.5 * np.sqrt(expected * (1 - kernel)) + 1).all()
    assert trace.harvests.mean() == pytest.approx(0.4, abs=0.015)


def test_a_harvest_process_gives_the_levels_that_the_kernel_predicts():
    process = ehjax.HarvestProcess([[0.9, 0.1, 0], [0.1, 0.3, 0.6]], [[0.9, 0.1], [0.3, 0.7]])
    channel = Channel(0.7, battery=3, harvest=process, discharge=0.1)
    trace = jax.device_get(ehjax.simulate_battery(channel, GREEDY, SLOTS, key=KEY))
    moves = np.asarray(channel.kernel)[:, -1].sum(1)  # the last strategy is the greedy one
    levels = np.linalg.matrix_power(moves, 500)[0].reshape(4, 2).sum(1)
    np.testing.assert_allclose(np.bincount(trace.levels) / SLOTS, levels, atol=0.012)
    assert trace.harvests.mean() == pytest.approx(0.7 * (0.75 * 0.1 + 0.25 * 1.5), abs=0.015)


def test_a_grid_agrees_with_jit_and_vmap():
    def outputs(q):
        return ehjax.simulate_battery(Channel(q), GREEDY, 50, key=KEY).outputs

    grid = np.array([0, 0.5, 1])
    plain = outputs(grid)
    np.testing.assert_array_equal(plain, jax.jit(jax.vmap(outputs))(grid))
    assert not plain[0].any() and 10 < plain[1].sum() < 40 and plain[2].all()


def test_overdrawing_is_an_error():
    with pytest.raises(ValueError, match=r"slot 0 .* symbol 1, which costs 1, at energy level 0"):
        ehjax.simulate_battery(Channel(0), ALWAYS, 50, key=KEY)


def test_traced_faults_are_errors():
    run = jax.jit(lambda q: ehjax.simulate_battery(Channel(q), ALWAYS, 50, key=KEY).outputs)
    assert run(1.0).all()
    for q in (0.5, 1.5):
        with pytest.raises(Exception, match="energy that was not there"):
            run(q).block_until_ready()


@pytest.mark.parametrize(
    ("symbol", "message"), [(2, "from 0 to 1"), (-1, "from 0 to 1"), (0.5, "integer")]
)
def test_unknown_symbols_are_refused(symbol, message):
    transmitter = ehjax.Transmitter(lambda memory, level: (memory, symbol))
    with pytest.raises(ValueError, match=message):
        ehjax.simulate_battery(Channel(1), transmitter, 5, key=KEY)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="Transmitter"):
        ehjax.simulate_battery(Channel(1), GREEDY.send, 5, key=KEY)
    with pytest.raises(ValueError, match="JAX key"):
        ehjax.simulate_battery(Channel(1), GREEDY, 5, key=0)
    with pytest.raises(ValueError, match="limit"):
        ehjax.simulate_battery(Channel(1), GREEDY, 10**12, key=KEY)
    with pytest.raises(ValueError, match="EnergyHarvestingChannel"):
        ehjax.simulate_battery(ehjax.FiniteStateChannel(jnp.ones((1,) * 4)), GREEDY, 5, key=KEY)


def test_an_informed_transmitter_is_told_the_state_and_the_last_output():
    noise = ehjax.symmetric_noise(0.3)
    channel = Channel(0.6, 2, noise=noise, burstiness=0.3, receiver_sees="battery")

    def send(memory, level, state, output):
        return memory, (level > 0) & ((3 * state + output) % 5 > 1)

    sender = ehjax.Transmitter(send, informed=True)
    trace = ehjax.simulate_battery(channel, sender, 500, key=jax.random.key(0))
    states, before = 2 * trace.levels + trace.harvests, np.append(-1, trace.outputs[:-1])
    assert 0.2 < trace.inputs.mean() < 0.6
    np.testing.assert_array_equal(trace.inputs, send(None, trace.levels, states, before)[1])


def test_a_transmitter_is_used_as_it_is_at_each_call_and_compiled_once(caplog):
    settings = {}

    def pulses():
        sender = ehjax.Transmitter(lambda memory, level: (memory, level > settings["reserve"]))
        return ehjax.simulate_battery(Channel(1), sender, 5, key=KEY).inputs.sum()

    def send(memory, level):
        return memory, level > settings["reserve"]

    for settings["reserve"], expected in [(0, 5), (1, 0)]:
        trace = ehjax.simulate_battery(Channel(1), ehjax.Transmitter(send), 5, key=KEY)
        assert trace.inputs.sum() == expected
    with jax.log_compiles():
        assert pulses() == 0
    assert "Compiling" not in caplog.text
