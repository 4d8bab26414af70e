"""A finite-state encoder in front of a channel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel
from experiments.variants import half_duplex
from tests.test_export import assert_lowers

KEY, UNIFORM = jax.random.key(0), ehjax.MarkovSource([[0.5, 0.5]])
UNIT, BSC = EnergyHarvestingChannel(0.5), ehjax.symmetric_noise(0.1)


def random_tables(channel, memories=2, scale=1.0):
    """For two letters. They are differentiable in the scale of their logits."""
    rng, shape = np.random.default_rng(0), (2, memories, *channel.feasible.shape)
    send = jax.nn.softmax(scale * rng.normal(size=shape), where=channel.feasible)
    return send, jax.nn.softmax(scale * rng.normal(size=(*shape, memories)))


def test_the_kernel_predicts_what_the_encoder_does_in_simulate_battery():
    channel = EnergyHarvestingChannel(0.4, 2, noise=BSC, burstiness=0.3, discharge=0.1)
    (send, update), slots = random_tables(channel), 2**16
    letters = np.random.default_rng(1).integers(2, size=slots)

    def run(carried, level, state, output):
        slot, memory = carried
        first, second = jax.random.split(jax.random.fold_in(jax.random.key(1), slot))
        at = jnp.asarray(letters)[slot], memory, state
        symbol = jax.random.choice(first, 2, p=send[at])
        return (slot + 1, jax.random.choice(second, 2, p=update[at][symbol])), symbol

    trace = ehjax.simulate_battery(
        channel, ehjax.Transmitter(run, (0, 0), informed=True), slots, key=KEY
    )
    # The memory is private, so it shows in the letters and outputs of three slots together.
    pairs = 2 * letters + np.asarray(trace.outputs)
    counted = np.bincount(16 * pairs[:-2] + 4 * pairs[1:-1] + pairs[2:]) / (slots - 2)
    steps = ehjax.with_encoder(channel, send, update).kernel.reshape(12, 4, 12) / 2
    stationary = np.linalg.matrix_power(steps.sum(1), 200)[0]
    expected = np.einsum("s,sat,tbv,vcw->abc", stationary, steps, steps, steps).ravel()
    assert (abs(counted - expected) < 4.5 * np.sqrt(expected / slots)).all()


@pytest.mark.long
def test_an_encoder_that_counts_slots_since_its_last_pulse_has_the_timing_rate():
    """Modulo encoding: take a letter after each pulse, and try when the count has its residue."""
    frame, p_u = 3, np.array([0.45, 0.33, 0.22])
    send, update = np.zeros((frame, frame + 1, 2, 2)), np.zeros((frame, frame + 1, 2, 2, frame + 1))
    for letter, memory, charged in np.ndindex(send.shape[:3]):
        wait = memory - 1 if memory else letter
        pulse = int(charged and not wait)
        send[letter, memory, charged, pulse] = 1
        update[letter, memory, charged, 0, 1 + (wait - 1) % frame] = 1
        update[letter, memory, charged, 1, 0] = 1
    channel, source = ehjax.with_encoder(UNIT, send, update), ehjax.MarkovSource(p_u[None])
    exact = ehjax.timing_rate(UNIT, ehjax.modulo_mapping(frame), p_u, longest_wait=frame).value
    windows = ehjax.source_rate(channel, source)
    simulated = ehjax.information_rate(channel, source, key=KEY)
    assert windows.lower <= exact <= windows.upper < windows.lower + 0.02
    assert abs(simulated.value - exact) < 4 * simulated.stderr < 0.005


def test_shannon_strategies_are_an_encoder_without_memory():
    awgn = ehjax.GaussianNoise([0, 1], 0.5)
    noisy = EnergyHarvestingChannel(0.3, 2, noise=awgn, receiver_sees="harvest")
    for channel in (half_duplex(0.3), noisy):
        send = np.eye(2)[channel.strategies][:, None]
        encoded = ehjax.with_encoder(channel, send, np.ones((*send.shape, 1)))
        if channel is noisy:
            assert encoded.noise.sigma == 0.5
            channel, encoded = channel._through(BSC), encoded._through(BSC)
        np.testing.assert_allclose(encoded.kernel, channel._driven_kernel, atol=1e-15)
        assert encoded._first_states == channel._first_states


def test_tables_and_channels_may_be_batched_or_traced():
    def kernel(q, scale):
        return ehjax.with_encoder(
            EnergyHarvestingChannel(q), *random_tables(UNIT, scale=scale)
        ).kernel

    grid, scales = np.array([0.0, 0.3, 1.0]), np.array([1.0, 2.0])
    each = np.array([[kernel(q, scale) for q in grid] for scale in scales])
    tables = jax.vmap(lambda scale: random_tables(UNIT, scale=scale))(scales)
    both = ehjax.with_encoder(EnergyHarvestingChannel(grid), *(table[:, None] for table in tables))
    np.testing.assert_allclose(both.kernel, each, atol=1e-15)
    np.testing.assert_allclose(jax.jit(jax.vmap(kernel, (0, None)))(grid, 2.0), each[1], atol=1e-15)


@pytest.mark.long
def test_gradients_in_the_tables_the_harvests_and_the_amplitude():
    def rate(point):
        q, scale, amplitude = point
        noise = ehjax.GaussianNoise(jnp.array([0, amplitude]), 0.5, bins=4)
        channel = EnergyHarvestingChannel(q, noise=noise)
        encoded = ehjax.with_encoder(channel, *random_tables(channel, scale=scale))
        return ehjax.source_rate(encoded, UNIFORM, horizon=3)

    point = np.array([0.4, 2.0, 1.2])
    lower = jax.jit(jax.value_and_grad(lambda point: rate(point).value))
    steps = [(lower(point + h)[0] - lower(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(lower(point)[1], steps, rtol=1e-4)
    assert_lowers(lambda q: rate([q, 4 * q, 2 * q]))


def test_tables_that_the_transmitter_cannot_run_are_refused():
    send, update = random_tables(UNIT)
    eager = np.full(send.shape, 0.5)
    with pytest.raises(ValueError, match=r"memory 0, state 0 and symbol 1, .* not feasible"):
        ehjax.with_encoder(UNIT, eager, update)
    assert np.isnan(
        jax.jit(lambda table: ehjax.with_encoder(UNIT, table, update).kernel)(eager)
    ).all()
    with pytest.raises(ValueError, match=r"shape \(letters, memories\) \+ \(2, 2\)"):
        ehjax.with_encoder(UNIT, send, update[..., 0])
    with pytest.raises(ValueError, match="of update sums to 2"):
        ehjax.with_encoder(UNIT, send, 2 * update)
    blind = ehjax.FiniteStateChannel(UNIT.input_kernel)
    with pytest.raises(ValueError, match="read a hidden part"):
        ehjax.with_encoder(blind, send, update)
    with pytest.raises(ValueError, match="read a hidden part"):
        ehjax.with_encoder(blind, eager, update)
    with pytest.raises(ValueError, match="budget"):
        ehjax.with_encoder(ehjax.MemorylessChannel(BSC, [0, 1], 0.2), send, update)
