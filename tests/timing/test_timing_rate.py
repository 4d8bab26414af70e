import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel

P_U = np.array([0.3, 0.25, 0.2, 0.15, 0.0, 0.1])
GRID = np.array([0, 0.05, 0.33, 0.87, 1])


def rate(q, frame=3, p_u=P_U, alphabet=2, **options):
    mapping = ehjax.modulo_mapping(frame)
    return ehjax.timing_rate(Channel(q, 1, alphabet), mapping, p_u, longest_wait=6, **options)


@pytest.mark.parametrize(("frame", "alphabet"), [(1, 2), (3, 2), (6, 2), (3, 3)])
def test_agrees_with_the_closed_form(frame, alphabet):
    result = rate(GRID, frame, alphabet=alphabet)
    exact = ehjax.modulo_objective(Channel(GRID, 1, alphabet), P_U, frame).value
    np.testing.assert_allclose(result.value, exact, atol=1e-9)
    assert result.converged.all() and result.value[0] == 0


def test_a_mapping_is_used_as_it_is_at_each_call():
    settings = {}

    def mapping(u, z):
        return ehjax.modulo_mapping(settings["frame"])(u, z)

    for settings["frame"] in 2, 3:
        result = ehjax.timing_rate(Channel(GRID), mapping, P_U, longest_wait=6)
        np.testing.assert_array_equal(result.value, rate(GRID, settings["frame"]).value)


def test_a_short_horizon_widens_the_bracket_and_keeps_the_truth():
    exact = ehjax.modulo_objective(Channel(GRID), P_U, 3).value
    results = [rate(GRID, horizon=horizon) for horizon in (1, 5, 20)]
    for result in results:
        assert ((result.lower <= exact + 1e-13) & (exact <= result.upper + 1e-13)).all()
        assert not result.converged[1]
    assert (np.diff([(r.upper - r.lower)[1:3] for r in results], axis=0) < 0).all()


def test_the_bracket_covers_long_waits_hidden_past_the_horizon():
    def mapping(u, z):
        return u + 1 if z < 5 else 300 - 100 * u

    short, full = (
        ehjax.timing_rate(Channel(0.3), mapping, [0.5, 0.5], longest_wait=300, horizon=horizon)
        for horizon in (5, None)
    )
    assert full.converged and short.lower <= full.lower <= full.upper <= short.upper


def test_gradients_match_finite_differences():
    slopes = jax.jit(jax.vmap(jax.grad(lambda q, p: rate(q, p_u=p).value, (0, 1)), (0, None)))
    in_q, in_p = slopes(GRID[1:], P_U)

    def exact(q, p):
        return ehjax.modulo_objective(Channel(q), p, 3).value

    q, step, move = GRID[1:], 1e-7, np.array([1.0, 0, 0, -1, 0, 0])
    expected = (exact(q, P_U) - exact(q - step, P_U)) / step
    # At q = 1 symbol 0 can first be mistaken for symbol 3, which is an infinite slope.
    np.testing.assert_allclose(in_q[:-1], expected[:-1], atol=1e-5)
    assert in_q[-1] > expected[-1]
    expected = (exact(q, P_U + step * move) - exact(q, P_U - step * move)) / (2 * step)
    np.testing.assert_allclose(in_p @ move, expected, atol=1e-6)


def test_finite_slope_at_certain_harvests():
    difference = (rate(1.0, 6).value - rate(1 - 1e-7, 6).value) / 1e-7
    assert jax.grad(lambda q: rate(q, 6).value)(1.0) == pytest.approx(float(difference), abs=1e-5)


def test_a_mapping_of_ones_own_against_the_simulated_battery():
    q, p_u, count = 0.45, np.array([0.5, 0.3, 0.2]), 2**16
    symbols = np.random.default_rng(1).choice(3, count, p=p_u)

    def send(memory, level):
        message, sent, charged_for = memory
        charged_for += level
        pulse = charged_for == message[sent] + 1
        return (message, sent + pulse, charged_for * ~pulse), pulse

    transmitter = ehjax.Transmitter(send, (symbols, 0, 0))
    trace = ehjax.simulate_battery(Channel(q), transmitter, 2 * count, key=jax.random.key(0))
    gaps = ehjax.outputs_to_timings(trace.outputs)[0]
    joint = np.zeros((3, gaps.max()))
    np.add.at(joint, (symbols[: gaps.size], gaps - 1), 1 / gaps.size)
    rows = joint / joint.sum(1, keepdims=True)

    def wait(u, z):
        return u + 1

    np.testing.assert_allclose(rows[:, :8], ehjax.timing_law(Channel(q), wait, 3, 8), atol=0.02)
    measured = ehjax.mutual_information(joint.sum(1), rows) / gaps.mean()
    predicted = ehjax.timing_rate(Channel(q), wait, p_u, longest_wait=3).value
    assert predicted == pytest.approx(float(measured), abs=0.004)


def test_float32_bracket_holds_and_bad_traced_values_are_flagged():
    exact = ehjax.modulo_objective(Channel(GRID), P_U, 3).value[2]
    with jax.enable_x64(False):
        run = jax.jit(rate)
        good, bad_q, too_long = jax.device_get([run(0.33, 3), run(1.5, 3), run(0.33, 7)])
    assert good.converged and good.lower <= float(exact) <= good.upper
    for bad in (bad_q, too_long):
        assert np.isnan(bad.value) and not bad.converged


def test_a_broken_promise_is_refused():
    with pytest.raises(ValueError, match="more than longest_wait=6"):
        rate(0.5, frame=7)
