import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel
from tests.reference import reference

POLICY = np.random.default_rng(0).dirichlet(np.ones(3), size=4)


def rate(q, policy=POLICY, alphabet=3):
    return ehjax.policy_rate(EnergyHarvestingChannel(q, alphabet=alphabet), policy)


def rate_by_listing_every_strategy(q, policy, alphabet, slots=400):
    chances, laws = [], []
    for waits in itertools.product(range(policy.shape[1]), repeat=len(policy)):
        attempts = [0]
        while (k := attempts[-1]) < slots:
            attempts.append(k + 1 + (waits[k] if k < len(policy) else 0))
        law = np.zeros(slots + 1)
        law[attempts[1:]] = -np.diff((1 - q) ** np.array(attempts))
        chances.append(policy[np.arange(len(policy)), waits].prod())
        laws.append(law)

    def entropy(p):
        return -(p * np.log2(np.where(p > 0, p, 1))).sum(-1)

    output = np.dot(chances, laws)
    information = entropy(output) - np.dot(chances, entropy(np.array(laws)))
    return (information + np.log2(alphabet - 1)) / (output @ np.arange(slots + 1))


@pytest.mark.parametrize("q", [0.13, 0.5, 0.97, 1.0])
def test_the_rate_against_a_list_of_every_strategy(q):
    result = rate(q)
    assert result.converged
    assert result.lower <= rate_by_listing_every_strategy(q, POLICY, 3) <= result.upper


def test_no_energy_carries_nothing():
    assert rate(0.0).value == 0


def test_the_gradient_in_q_and_the_logits():
    def value(point):
        return rate(point[0], ehjax.policy_from_logits(point[1:].reshape(4, 3))).value

    point = jnp.concatenate([jnp.array([0.4]), jnp.log(POLICY).ravel()])
    steps = 1e-6 * jnp.eye(len(point))
    many = jax.jit(jax.vmap(value))
    differences = (many(point + steps) - many(point - steps)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(value))(point), differences, atol=1e-8)


def test_waits_that_are_never_used_leave_the_gradient_finite():
    every_third_slot = jnp.zeros((4, 3)).at[:, 2].set(1)
    gradient = jax.jit(jax.grad(lambda q, policy: rate(q, policy).value, (0, 1)))
    assert all(np.isfinite(part).all() for part in gradient(0.5, every_third_slot))


@pytest.mark.long
def test_optimize_reaches_the_capacity():
    def objective(logits, q):
        return rate(q, ehjax.policy_from_logits(logits), alphabet=2)

    q, capacity = reference("capacity", 2)
    chosen = np.isin(q, [0.5, 0.8])
    best = ehjax.optimize(objective, jnp.zeros((20, 20)), q[chosen], steps=1000)
    assert (best.value <= capacity[chosen] + 1e-9).all()
    np.testing.assert_allclose(best.value, capacity[chosen], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rate(0.5, [0.5, 0.5]), "a row for each time"),
        (lambda: rate(0.5, [[0.5, 0.49]]), "row 0 of policy sums to 0.99"),
        (lambda: rate(0.5, np.full((1, 10**4), 1e-4)), "limit"),
        (lambda: ehjax.policy_from_logits([[0, np.nan]]), "NaN"),
        (lambda: ehjax.policy_rate(EnergyHarvestingChannel(0.5, 2), POLICY), "not battery 2"),
    ],
)
def test_bad_arguments_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
