import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from ehjax import replay
from tests.throughput.programs import gaussian

ENERGY = np.random.default_rng(0).exponential(2, 40) * (np.arange(40) % 5 < 3)


@pytest.mark.parametrize("harvest_first", [False, True])
def test_agrees_with_a_plain_loop(harvest_first):
    def policy(available, harvest, step):
        return 0.4 * available + harvest * (step % 3 - 1)

    level, spent, levels = 0.0, [], []
    for step, harvest in enumerate(ENERGY):
        outside = harvest * harvest_first
        level = min(level + 0.8 * (harvest - outside), 2.5)
        spent.append(np.clip(policy(level + outside, harvest, step), 0, level + outside))
        level = min(level + min(outside - spent[-1], 0.8 * (outside - spent[-1])), 2.5)
        levels.append(level)
    result = replay(policy, ENERGY, 2.5, harvest_first=harvest_first, efficiency=0.8)
    np.testing.assert_allclose(result.params["power"], spent, atol=1e-14)
    np.testing.assert_allclose(result.params["level"], levels, atol=1e-14)
    assert result.converged and result.lower <= gaussian(np.array(spent)).mean() <= result.upper


def test_a_policy_may_keep_a_memory():
    def spend_the_last_harvest(available, harvest, step, memory):
        return memory, harvest

    result = replay(spend_the_last_harvest, ENERGY, np.inf, memory=0.0, rate=jnp.square)
    assert float(result) == pytest.approx((ENERGY[:-1] ** 2).sum() / len(ENERGY))


def test_slopes_against_differences_and_training_by_optax():
    @jax.jit
    @jax.value_and_grad
    def loss(point):
        share, battery, efficiency, scale = point
        return -replay(lambda x: share * x, scale * ENERGY, battery, efficiency=efficiency).value

    point = np.array([0.9, 3.0, 0.8, 1.1])
    differences = [(loss(point + h)[0] - loss(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(loss(point)[1], differences, atol=1e-8)

    optimizer, share = optax.sgd(1.0), point[0]
    state = optimizer.init(share)
    for _ in range(100):
        update, state = optimizer.update(loss(np.r_[share, point[1:]])[1][0], state)
        share = optax.apply_updates(share, update)
    tried = [loss(np.r_[other, point[1:]])[0] for other in np.linspace(0, 1, 101)]
    assert loss(np.r_[share, point[1:]])[0] < min(tried) + 1e-5 < loss(point)[0]


def test_a_policy_that_gives_nan_does_not_converge():
    assert not replay(lambda available: jnp.sqrt(available - 1), ENERGY, 2).converged


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([1, 2], "each of the 40 intervals"),
        (lambda: 1, r"must take \(available\)"),
        (lambda available: jnp.ones(2), "must give one spending"),
        (np.full(40, np.nan), "hold NaN"),
    ],
)
def test_bad_policies_are_refused(policy, message):
    with pytest.raises(ValueError, match=message):
        replay(policy, ENERGY, 2)
