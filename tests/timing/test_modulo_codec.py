import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel

COUNT, SLOTS, FRAME = 10_000, 120_000, 4
KEY = jax.random.key(0)


def message(p_u, alphabet):
    random = np.random.default_rng(0)
    return random.choice(len(p_u), COUNT, p=p_u), random.integers(1, alphabet, COUNT)


@pytest.mark.parametrize(("q", "alphabet"), [(0.15, 2), (0.6, 2), (1, 2), (0.4, 4)])
@pytest.mark.parametrize(
    ("encoder", "p_u"),
    [
        (ehjax.modulo_encoder, [0.4, 0.3, 0.2, 0.1]),
        (ehjax.extended_modulo_encoder, [0.3, 0.2, 0.1, 0.1, 0.1, 0.1, 0.1]),
    ],
)
def test_symbols_come_back_and_take_the_predicted_time(encoder, p_u, q, alphabet):
    channel = Channel(q, alphabet=alphabet)
    symbols, pulses = message(p_u, alphabet)
    transmitter = encoder(channel, symbols, FRAME, pulses)
    trace = jax.device_get(ehjax.simulate_battery(channel, transmitter, SLOTS, key=KEY))
    np.testing.assert_array_equal(
        ehjax.modulo_decode(trace.outputs, FRAME), (symbols % FRAME, pulses)
    )
    assert (trace.levels >= (trace.inputs > 0)).all()

    gaps, _ = ehjax.outputs_to_timings(trace.outputs)
    idle = np.diff(np.cumsum(trace.levels == 0)[gaps.cumsum() - 1], prepend=0)
    mapping = ehjax.modulo_mapping(FRAME)
    np.testing.assert_array_equal(gaps, idle + mapping(symbols, idle))
    predicted = ehjax.timing_law(channel, mapping, len(p_u), 256) @ np.arange(1, 257)
    excess = gaps - predicted[symbols]
    assert abs(excess.mean()) <= 4 * excess.std() / COUNT**0.5 + 1e-12


def test_the_best_modulo_code_runs_at_its_rate():
    channel = Channel(0.3)
    best = ehjax.modulo_rate(channel)
    p_u = np.asarray(best.params["p_u"])
    symbols, _ = message(p_u, 2)
    transmitter = ehjax.modulo_encoder(channel, symbols, best.params["frame"])
    outputs = ehjax.simulate_battery(channel, transmitter, SLOTS, key=KEY).outputs
    slots = ehjax.outputs_to_timings(outputs)[0].sum()
    assert -np.log2(p_u[symbols]).sum() / slots == pytest.approx(float(best.value), rel=0.03)


def test_costly_pulses_wait_for_their_energy_under_jit():
    channel = Channel(0.5, 3, 3, costs=[0, 1, 3], burstiness=0.5, discharge=0.05)
    symbols, pulses = (part[:100] for part in message([0.25] * 4, 3))

    @jax.jit
    def send(symbols, pulses):
        transmitter = ehjax.modulo_encoder(channel, symbols, FRAME, pulses)
        return ehjax.simulate_battery(channel, transmitter, 2000, key=KEY).outputs

    decoded = ehjax.modulo_decode(send(symbols, pulses), FRAME)
    np.testing.assert_array_equal(decoded, (symbols, pulses))
    with pytest.raises(Exception, match="from 0 to 3"):
        send(symbols + 1, pulses).block_until_ready()


def test_an_empty_message_is_silence():
    transmitter = ehjax.modulo_encoder(Channel(1), [], FRAME)
    outputs = ehjax.simulate_battery(Channel(1), transmitter, 10, key=KEY).outputs
    assert ehjax.modulo_decode(outputs, FRAME)[0].size == 0


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (([0, 4], 4), "from 0 to 3, got 4"),
        (([0.5], 4), "got 0.5"),
        (([0], 0), "frame"),
        (([0], 4, [2]), "pulses must be whole numbers from 1 to 1"),
        ((jnp.zeros(2), 4, [1]), "as many pulses"),
    ],
)
def test_bad_messages_are_refused(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        ehjax.modulo_encoder(Channel(0.5), *arguments)
