"""The window and delay bounds on a channel whose values are hidden."""

import jax
import numpy as np
import pytest

import ehjax
from ehjax.finite_state._effort import TRACED_EFFORTS
from ehjax.finite_state._method import Problem
from ehjax.finite_state.common._output_classes import output_classes
from ehjax.finite_state.common._q_graph import last_outputs
from ehjax.methods._table import METHODS
from experiments.kernels import swapping

DEFAULT = TRACED_EFFORTS[1]


def noisy(q, **variant):
    return ehjax.EnergyHarvestingChannel(q, noise=ehjax.symmetric_noise(0.1), **variant)


def trapdoor(share):
    """With a share of 0 it is the Ising channel."""
    kernel = share * swapping(True).kernel + (1 - share) * swapping(False).kernel
    return ehjax.FiniteStateChannel(kernel)


EVERY_SECOND_SLOT = ehjax.HarvestProcess([[0, 1], [1, 0]], [[0, 1], [1, 0]])
CHANNELS = {"window": trapdoor, "delay": noisy}


def bound(name, channel, period=1):
    method, problem = METHODS[name], Problem(channel, False, period=period)
    return method.judged(problem, method.searched_traced(problem, DEFAULT)).nats / np.log(2)


def clocked(erasure):
    noise = ehjax.erasure_noise(erasure)
    return ehjax.EnergyHarvestingChannel(1.0, noise=noise, harvest=EVERY_SECOND_SLOT)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "build", "point", "achieved", "width"),
    [
        ("window", trapdoor, 1.0, 0.5749319, 3e-4),
        ("delay", noisy, 0.5, 0.3144, 4e-3),
        ("delay", lambda q: noisy(q, battery=2), 0.5, 0.4152, 0.014),
        ("delay", lambda q: noisy(q, receiver_sees="harvest"), 0.5, 0.3904, 5e-4),
        ("delay", clocked, 0.5, 0.433901, 1e-3),
    ],
)
def test_a_traced_bound_lies_just_above_a_rate_that_is_achieved(
    name, build, point, achieved, width
):
    period = build(point)._period
    assert achieved < jax.jit(lambda at: bound(name, build(at), period))(point) < achieved + width


@pytest.mark.long
@pytest.mark.parametrize("name", CHANNELS)
def test_a_traced_bound_lowers_for_cuda_without_a_host_callback(name):
    program = jax.jit(jax.vmap(lambda point: bound(name, CHANNELS[name](point))))
    text = jax.export.export(program, platforms=["cuda"])(np.array([0.3, 0.6])).mlir_module()
    targets = [line for line in text.splitlines() if "custom_call" in line]
    assert "stablehlo.while" in text
    assert not [line for line in targets if "callback" in line or "lapack" in line]


@pytest.mark.parametrize("name", CHANNELS)
def test_nothing_is_searched_with_feedback(name):
    assert METHODS[name].searched_traced(Problem(CHANNELS[name](0.5), True), DEFAULT) is None


def test_a_transmitter_that_sees_the_state_gets_no_window_bound():
    assert METHODS["window"].searched_traced(Problem(noisy(0.5), False), DEFAULT) is None


def test_the_graph_remembers_the_last_outputs():
    successors = last_outputs(3, 26)
    assert successors.shape == (9, 3) and last_outputs(1, 4).shape == (1, 1)
    assert (successors[successors[:, 2], 1] == 2 * 3 + 1).all()


def test_traced_classes_are_those_of_the_host():
    kernel = np.random.default_rng(0).dirichlet(np.ones(24), (2, 2)).reshape(2, 2, 12, 2)
    traced = jax.jit(output_classes, static_argnums=1)(kernel, 4)
    np.testing.assert_array_equal(traced, output_classes(kernel, 4))
