"""The plan bound as a method of the general bracket."""

import numpy as np
from jaxtyping import Float

from ehjax.channels._views import View, every_action, every_action_shape
from ehjax.finite_state._method import (
    Candidate,
    Evidence,
    Method,
    Nats,
    Problem,
    clean_table,
    misfit_cost,
    rounding,
)
from ehjax.finite_state.dual._method import with_checkable_splits
from ehjax.finite_state.plans._judge import plan_bound
from ehjax.finite_state.plans._plans import Sends, every_plan
from ehjax.finite_state.plans._search import search_plans
from ehjax.finite_state.plans._sizes import plan_sizes

# With more actions than this, even plans of two slots are too many to list.
_MOST_ACTIONS = 64


class PlanBound(Method):
    name, end = "plans", "upper"

    def is_searched(self, problem: Problem) -> bool:
        return not problem.knows_outputs and problem.split is not None

    def search(self, problem: Problem, seconds: float) -> Candidate | None:
        if problem.split is None or every_action_shape(problem.channel)[1] > _MOST_ACTIONS:
            return None
        view = _view(problem)
        kernel = problem.kernel(view)
        if (sizes := plan_sizes(_sends(kernel), problem.states, problem.outputs, seconds)) is None:
            return None
        nats, proof = search_plans(kernel, np.asarray(problem.split.noise), sizes, problem.report)
        return Candidate(self.name, nats, view, proof, sizes.window)

    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if problem.feedback or (split := problem.split) is None:
            return np.nan
        kernel, window = problem.kernel(_view(problem)), candidate.sizes
        plans = every_plan(_sends(kernel), window.past + 1)
        bound = plan_bound(kernel, split.noise, plans, candidate.tables, window)
        return bound + misfit_cost(split) + rounding(candidate.tables.values)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        window = {"past": candidate.sizes.past, "noise_slots": candidate.sizes.noise}
        return Evidence(
            self.name, with_checkable_splits(candidate.tables) | clean_table(problem.split), window
        )


def _view(problem: Problem) -> View:
    return every_action(problem.channel)._replace(noiseless=True)


def _sends(kernel: Float[np.ndarray, "s u z s"]) -> Sends:
    return kernel.sum((0, 3)) > 0
