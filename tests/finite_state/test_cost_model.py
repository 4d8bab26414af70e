"""The command that measures the cost model describes the searches that `effort` really runs."""

import jax
import numpy as np
import pytest

from ehjax.finite_state._effort import COSTS
from experiments import cost_model


def test_the_fit_recovers_the_costs_behind_exact_timings():
    rng = np.random.default_rng(0)
    costs = rng.uniform(0.2, 5, len(COSTS)) * COSTS
    works = rng.random((2 * len(COSTS), len(COSTS))) / COSTS
    fitted = cost_model.fit([cost_model.Run(work @ costs, work) for work in works])
    np.testing.assert_allclose(fitted, costs, rtol=1e-8)


@pytest.mark.parametrize("search", [cost_model.dual_search, cost_model.controller_search])
def test_the_sizes_spend_the_budget_by_the_model(search):
    with jax.enable_x64(True):
        run = search(cost_model.battery_kernel(0.5, 2))
    assert run.work @ COSTS == pytest.approx(cost_model.SECONDS, rel=0.1)
