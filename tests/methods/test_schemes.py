"""The scheme behind each lower end: on its own channel, on others, and in the simulator."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import ehjax
from ehjax import EnergyHarvestingChannel as Battery
from ehjax import HarvestProcess, MemorylessChannel, symmetric_noise, z_noise
from tests.methods.test_general import simulated_directed_information

KEY, OTHER_KEY = jax.random.key(1), jax.random.key(2)
SLOTS, BATCHES = 200_000, 100
SIZES = np.array([0.2, 0.4, 0.3, 0.1])

FAMILIES = {
    "unit": lambda q: Battery(q, alphabet=3),
    "two": lambda q: Battery(q, 2),
    "noisy": lambda q: Battery(q, noise=symmetric_noise(0.002)),
    "seen": lambda q: Battery(q, receiver_sees="battery"),
    "none": lambda q: Battery(
        q, 0, 3, costs=[0, 1, 2], harvest_first=True, harvest=HarvestProcess(SIZES)
    ),
}
CAPACITY = functools.partial(ehjax.capacity, effort=0)
# A family, the function that finds the scheme, and its name if `capacity` has several.
CASES = {
    "zero storage": ("none", CAPACITY, None),
    "policy": ("unit", CAPACITY, None),
    "naive": ("unit", ehjax.naive_rate, None),
    "revealed": ("seen", ehjax.genie_bound, None),
    "modulo": ("two", CAPACITY, "modulo"),
    "controller": ("two", CAPACITY, "controller"),
    "source": ("noisy", CAPACITY, "source"),
    "blind": ("noisy", CAPACITY, "blind_controller"),
    "noiseless": ("noisy", CAPACITY, "noiseless_controller"),
}
SHORT = ["zero storage"]
EVERY_CASE = [one if one in SHORT else pytest.param(one, marks=pytest.mark.long) for one in CASES]
OWN, OTHER = 0.5, 0.7


@functools.cache
def solved(family, function):
    return function(FAMILIES[family](OWN))


def case(name):
    """The family, and a result whose lower end comes from this scheme."""
    family, function, method = CASES[name]
    result = solved(family, function)
    if method:
        rate = result.params["rates"][method]
        params = result.params | {"rates": {method: rate}}
        result = dataclasses.replace(result, lower=rate, params=params)
    return FAMILIES[family], result


def pulses_of_controller(kernel, sends, successors, policy, update, **_):
    """The share of slots with a pulse, from the long-run law of node, state and memory."""
    mass = np.ones((len(policy), len(kernel), policy.shape[2]))
    for _ in range(40):
        remembered = (mass[:, None] * policy[:, :, None])[:, :, None] @ update.swapaxes(1, 2)
        flows = (kernel.transpose(1, 2, 3, 0) @ remembered).sum(1)
        mass = 0 * mass
        np.add.at(mass, successors, flows)
    return np.einsum("nsm,num,us", mass, policy, sends) / mass.sum()


def pulses_of_source(kernel, sends, probs):
    histories = len(probs)
    shifts = np.eye(histories)[np.arange(probs.size).reshape(probs.shape).T % histories]
    update = np.repeat(shifts[:, :, None], kernel.shape[2], 2)
    successors = np.zeros((1, kernel.shape[2]), int)
    return pulses_of_controller(kernel, sends, successors, probs.T[None], update)


def pulses_of_attempts(q, policy, frame):
    """From the mean time that is still to pass after each attempt that fails."""
    waits = np.arange(1, policy.shape[1] + 1)
    still = np.full(sum(policy.shape) + 1, frame / (1 - (1 - q) ** frame))
    for time in reversed(range(len(policy))):
        still[time] = policy[time] @ (waits + (1 - q) ** waits * still[time + waits])
    return 1 / still[0]


def predicted_pulses(name, channel, params):
    params, q = jax.tree.map(np.asarray, params), float(channel.q)
    if name == "zero storage":
        sends = np.array(list(itertools.product(range(2), range(3)))) > 0
        return q * params["p_u"] @ sends @ [SIZES[1], SIZES[2:].sum()]
    if name == "policy":
        return pulses_of_attempts(q, params["policy"], 1)
    if name == "modulo":
        return pulses_of_attempts(q, params[name]["p_u"][None], params[name]["frame"])
    if name == "revealed":
        return 1 / (1 / q + 1 / params["p_x"][1, 1] - 1)
    kernel = np.asarray((Battery(q) if name == "noiseless" else channel).kernel)
    if name in ("naive", "source"):
        return pulses_of_source(kernel, channel.strategies > 0, params["source"].probs)
    return pulses_of_controller(kernel, channel.strategies > 0, **params[CASES[name][2]])


def assert_pulses(channel, result, expected):
    sender = ehjax.transmitter(channel, result, key=KEY)
    inputs = ehjax.simulate_battery(channel, sender, SLOTS, key=OTHER_KEY).inputs
    shares = (np.asarray(inputs) > 0).reshape(BATCHES, -1).mean(1)
    stderr = shares.std() / BATCHES**0.5
    assert stderr < 2e-3 and abs(shares.mean() - expected) < 4 * stderr


@pytest.mark.parametrize("name", EVERY_CASE)
def test_a_scheme_has_its_lower_end_and_a_slope_elsewhere(name):
    family, result = case(name)
    own = ehjax.scheme_rate(family(OWN), result)
    assert own.converged
    assert_allclose(own.value, result.lower, rtol=0, atol=2e-11)

    def rate(q):
        return ehjax.scheme_rate(family(q), result).value

    value, slope = jax.jvp(rate, (OTHER,), (1.0,))
    assert value > own.value
    assert_allclose(slope, (rate(OTHER + 2e-3) - rate(OTHER - 2e-3)) / 4e-3, atol=1e-4)


@pytest.mark.parametrize("name", EVERY_CASE)
def test_the_transmitter_sends_the_pulses_predicted(name):
    family, result = case(name)
    assert_pulses(family(OTHER), result, predicted_pulses(name, family(OTHER), result.params))


@pytest.mark.long
def test_scarce_energy_falls_back_on_a_uniform_frame():
    scarce, plentiful = FAMILIES["unit"](1e-7), Battery(OTHER, 2, 3)
    result = CAPACITY(scarce)
    assert result.params["uniform_frame"] > 1e6
    assert_allclose(ehjax.scheme_rate(scarce, result).value, result.lower, rtol=1e-12)
    # A larger battery must ignore what a pulse leaves in it.
    short = dataclasses.replace(result, params=result.params | {"uniform_frame": np.float64(5)})
    assert_pulses(plentiful, short, 1 / (1 / OTHER + (5 - 1) / 2))


def test_a_memoryless_law_keeps_to_the_budget():
    def channel(miss, budget):
        return MemorylessChannel(z_noise(miss), [0, 1], budget)

    result = ehjax.capacity(channel(0.1, 0.2))
    assert_allclose(ehjax.scheme_rate(channel(0.1, 0.2), result).value, result.lower, atol=1e-12)
    other = ehjax.scheme_rate(channel(0.3, 0.5), result)
    expected = ehjax.binary_entropy(0.2 * 0.7) - 0.2 * ehjax.binary_entropy(0.3)
    assert_allclose([other.lower, other.upper], expected, atol=1e-9)
    with pytest.raises(ValueError, match="budget that it meets"):
        ehjax.scheme_rate(channel(0.1, 0.19), result)
    traced = jax.jit(lambda budget: ehjax.scheme_rate(channel(0.1, budget), result))(0.19)
    assert np.isnan(traced.value) and not traced.converged


def test_a_law_is_rated_on_the_real_output():
    even = ehjax.capacity(MemorylessChannel(np.eye(2), [0, 1], 0.5))
    rate = ehjax.scheme_rate(MemorylessChannel(ehjax.GaussianNoise([-1, 1], 1.0)), even)
    assert rate.lower < 0.4859442 < rate.upper < rate.lower + 1e-5  # Smith (1971)


def test_behind_a_lower_end_of_0_stands_silence():
    """A candidate that is not legal is listed with the rate 0 too."""
    zero, useless = np.zeros(()), Battery(0.5, noise=symmetric_noise(0.5))
    params = {"rates": {"revealed": zero}, "revealed": {"policy": np.eye(2)}}
    result = ehjax.Result(zero, zero, zero, zero, np.True_, params)
    rate = ehjax.scheme_rate(useless, result)
    assert rate.converged and rate.value == 0
    assert ehjax.transmitter(useless, result, key=KEY).send(None, 1) == (None, 0)


def test_what_is_no_scheme_for_the_channel_is_named():
    law = ehjax.modulo_objective(Battery(0.5), [0.5, 0.5])
    for channel, result, message in [
        (Battery(0.5), law.value, "expected a Result"),
        (Battery(0.5), dataclasses.replace(law, params={"p_t": law.value}), "holds no scheme"),
        (Battery(0.5), jax.tree.map(lambda leaf: leaf[None], law), "needs a channel of that shape"),
        (FAMILIES["noisy"](0.5), law, "noiseless unit battery"),
        (Battery(0.5), case("zero storage")[1], "battery=0"),
        (Battery(0.5, 0, harvest_first=True), case("zero storage")[1], "another shape"),
    ]:
        for function in ehjax.scheme_rate, functools.partial(ehjax.transmitter, key=KEY):
            with pytest.raises(ValueError, match=message):
                function(channel, result)
    with pytest.raises(ValueError, match="runs on an EnergyHarvestingChannel"):
        ehjax.transmitter(MemorylessChannel(np.eye(2)), law, key=KEY)


@pytest.mark.long
def test_a_scheme_that_reads_noisy_outputs_needs_feedback():
    result, noisy = case("controller")[1], Battery(OTHER, 2, noise=symmetric_noise(0.1))
    with pytest.raises(ValueError, match="takes feedback"):
        ehjax.scheme_rate(noisy, result)
    with pytest.raises(ValueError, match="takes feedback"):
        ehjax.transmitter(noisy, result, key=KEY)
    with pytest.raises(ValueError, match="another shape"):
        ehjax.scheme_rate(Battery(OWN, 3), result)
    with pytest.raises(ValueError, match="other strategies"):
        ehjax.scheme_rate(ehjax.FiniteStateChannel(noisy.kernel), result, feedback=True)
    with pytest.raises(ValueError, match="both sides can follow"):
        ehjax.scheme_rate(Battery(OWN), case("revealed")[1])

    found_with_feedback = dataclasses.replace(result, params=result.params | {"feedback": True})
    rate = ehjax.scheme_rate(noisy, found_with_feedback)
    kernel, controller = jax.tree.map(np.asarray, (noisy.kernel, result.params["controller"]))
    simulated, stderr = simulated_directed_information(kernel, controller, chains=100, slots=200)
    assert rate.converged and 0.8 * simulated < rate.value < simulated + 3.3 * stderr
    assert_pulses(noisy, found_with_feedback, predicted_pulses("controller", noisy, result.params))


@pytest.mark.long
def test_optax_tunes_a_design_through_a_traced_result():
    """A larger harvester costs in proportion. The result is an argument, so it is traced too."""
    result, optimizer = solved("two", CAPACITY), optax.sgd(0.5)

    @jax.jit
    @jax.value_and_grad
    def loss(q, result):
        return 0.5 * q - ehjax.scheme_rate(Battery(q, 2), result).value

    q, state = np.float64(OWN), optimizer.init(OWN)
    assert_allclose(0.5 * OWN - loss(q, result)[0], result.lower, rtol=0, atol=1e-12)
    for _ in range(12):
        updates, state = optimizer.update(loss(q, result)[1], state)
        q = np.float64(q + updates)
    assert all(loss(q, result)[0] < loss(q + step, result)[0] for step in (-0.01, 0.01))


@pytest.mark.long
def test_each_point_of_a_grid_keeps_its_own_scheme():
    """The points have controllers of different sizes, which are padded to one."""
    grid = Battery([OWN, 0.9], 2)
    result = CAPACITY(grid)
    assert_allclose(ehjax.scheme_rate(grid, result).value, result.lower, rtol=0, atol=1e-9)
    padded = ehjax.scheme_rate(Battery([OTHER, OTHER], 2), result)
    alone = ehjax.scheme_rate(Battery(OTHER, 2), solved("two", CAPACITY))
    assert padded.converged.all() and abs(padded.value[0] - alone.value) < 1e-6
