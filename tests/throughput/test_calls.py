"""What a script meets when it calls again and again, with functions and arrays of its own."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehjax import HarvestProcess, offline_throughput, online_throughput, replay
from tests.throughput.programs import gaussian

SHORT = np.array([3.0, 0, 0, 5, 1, 0, 0, 0])
SETTINGS = {}


def rate(spending):
    return jnp.log2(1 + SETTINGS["snr"] * spending) / 2


@dataclasses.dataclass
class Spender:
    share: float

    def __call__(self, available):
        return self.share * available


@contextlib.contextmanager
def nothing_compiles():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "mlir" in event or "backend_compile" in event]


def test_a_rate_is_used_as_it_is_at_the_call():
    for SETTINGS["snr"] in (1.0, 10.0, 100.0):
        with nothing_compiles() if SETTINGS["snr"] > 1 else contextlib.nullcontext():
            best = offline_throughput(SHORT, 4, rate=rate)
            earned = replay(np.ones(8), SHORT, 4, rate=lambda spending: rate(spending))
        assert [float(best), float(earned)] == pytest.approx([gaussian(SETTINGS["snr"])] * 2)


@pytest.mark.long
def test_a_rate_is_used_as_it_is_online():
    for SETTINGS["snr"] in (1.0, 10.0):
        result = online_throughput(HarvestProcess([0, 1]), 2, rate=rate, cells=64)
        assert result.lower <= gaussian(SETTINGS["snr"]) <= result.upper < result.lower + 1e-3


def test_a_policy_is_used_as_it_is_at_the_call():
    policy = Spender(1.0)
    replay(policy, SHORT, 4)
    with nothing_compiles():
        for policy.share in (0.5, 0.25):
            for form in (policy, policy.__call__, lambda available: policy(available)):
                assert np.asarray(replay(form, SHORT, 4).params["power"])[0] == 3 * policy.share


def test_traces_of_nearly_the_same_length_share_a_program():
    offline_throughput(SHORT, 4)
    with nothing_compiles():
        for length in range(9, 60):
            result = offline_throughput(np.r_[4, np.zeros(length - 1)], 4)
            assert result.params["power"].shape == (length,)
            assert float(result) == pytest.approx(gaussian(4 / length))


def test_a_rate_is_asked_at_0():
    def step(spending):
        return jnp.where(spending > 0, 1.0, 0.0)

    assert float(replay(lambda a: a, [3, 0, 0, 0, 0, 0, 0, 0], 4, rate=step)) == pytest.approx(
        1 / 8
    )
    with pytest.raises(ValueError, match="jumps at a spending of 0"):
        offline_throughput(SHORT, 4, rate=step)


@pytest.mark.long
def test_a_long_replay_in_float32_holds_the_true_rate():
    def earned(energy):
        return replay(lambda a, e, step: jnp.where(step >= 900_000, 0.01, 0), energy, np.inf)

    energy = np.tile([1e-3, 0, 0, 2e-3], 250_000)
    with jax.enable_x64(False):
        rough = jax.jit(earned)(energy.astype(np.float32))
    exact = float(earned(energy))
    assert exact == pytest.approx(5.38384e-4, abs=1e-9)
    assert rough.value.dtype == np.float32 and float(rough.lower) <= exact <= float(rough.upper)


def test_a_column_is_one_trace():
    assert float(offline_throughput(SHORT[:, None], 4)) == pytest.approx(0.5)
    assert float(replay(np.ones((8, 1)), SHORT[:, None], 4)) == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["energy", "battery", "gains", "leak"])
def test_a_limit_is_tested_before_any_copy(name):
    arguments = {"energy": SHORT, "battery": 1, name: np.broadcast_to(0.0, (2**40, 8))}
    with pytest.raises(ValueError, match="past the limit"):
        offline_throughput(**arguments)


@pytest.mark.long
def test_the_online_ends_stay_within_what_is_possible():
    result = online_throughput(HarvestProcess([0.5, 0.5, 0]), 1e30)
    assert 0 <= result.lower <= gaussian(0.5) <= result.upper <= gaussian(0.5) + 1e-12
