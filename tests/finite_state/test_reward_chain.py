"""The chain with rewards, against the limit of the powers of its matrix."""

import jax
import numpy as np
import pytest

from ehjax.finite_state.common._chain_judge import RewardChain, mean_reward, reward_bounds
from ehjax.finite_state.common._chain_solver import LongRun, Sweeps, long_run
from tests.core.test_chains import sparse_chain

REWARDS = np.random.default_rng(0).random((2, 3))


def chain_of(moves):
    return RewardChain(lambda _: REWARDS, lambda v: (moves @ v.ravel()).reshape(2, 3))


def gains(moves):
    return np.linalg.matrix_power((moves + np.eye(6)) / 2, 2**14) @ REWARDS.ravel()


@pytest.mark.parametrize("sweeps", [None, Sweeps(5000, 1e-13, 1e-12)], ids=["direct", "swept"])
def test_the_bounds_hold_from_every_state_and_meet_where_the_start_is_forgotten(sweeps):
    @jax.jit
    def solved(moves):
        _, *tables = long_run(chain_of(moves), LongRun.uniform((2, 3)), sweeps)
        gradient = jax.grad(lambda moves: mean_reward(chain_of(moves), *tables))(moves)
        return *reward_bounds(chain_of(moves), *tables), gradient

    forgetful = 0
    for seed in range(40):
        moves = sparse_chain(seed)
        (lower, upper, gradient), exact = solved(moves), gains(moves)
        assert lower <= exact.min() and exact.max() <= upper
        if np.ptp(exact) < 1e-9:
            forgetful += 1
            assert upper - lower < 1e-7
            towards = 1e-5 * (1 / 6 - moves)
            change = gains(moves + towards)[0] - exact[0]
            np.testing.assert_allclose(np.vdot(gradient, towards), change, rtol=0.01, atol=1e-9)
    assert 10 < forgetful < 40
