"""The plan bound as a method of the general bracket."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ehjax.channels._views import View, every_action, every_action_shape, viewed_kernel
from ehjax.core._checks import known_value
from ehjax.finite_state._effort import most_layers
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Search,
    clean_table,
    misfit_cost,
    rounding,
)
from ehjax.finite_state._traced_effort import Effort
from ehjax.finite_state.common._q_graph import Report, outline
from ehjax.finite_state.upper.dual._method import with_checkable_splits
from ehjax.finite_state.upper.plans._judge import Kernel, plan_bound
from ehjax.finite_state.upper.plans._plans import Sends, every_plan
from ehjax.finite_state.upper.plans._search import search_plans
from ehjax.finite_state.upper.plans._sizes import plan_sizes

# With more actions than this, even plans of two slots are too many to list.
_MOST_ACTIONS = 64


class PlanSearch(Search):
    def applies(self, problem: Problem) -> bool:
        return not problem.knows_outputs and problem.split is not None

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return self._descend(problem, run.seconds, run.report)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        return (
            None if problem.knows_outputs else self._descend(problem, effort.window_seconds, None)
        )

    def _descend(self, problem: Problem, seconds: float, report: Report | None) -> Candidate | None:
        if every_action_shape(problem.channel)[1] > _MOST_ACTIONS or problem.split is None:
            return None
        kernel, sends = _kernel_and_sends(problem)
        known = known_value(kernel)
        silence = 0 if known is None else outline(known, most_layers(seconds)).silence
        if (sizes := plan_sizes(sends, problem.states, problem.outputs, seconds, silence)) is None:
            return None
        nats, proof = search_plans(kernel, problem.split.noise, sends, sizes, report)
        return Candidate(nats, _view(problem), proof, sizes.window)


class PlanCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if problem.feedback or (split := problem.split) is None:
            return np.nan
        (kernel, sends), window = _kernel_and_sends(problem), candidate.sizes
        plans = every_plan(sends, window.past + 1)
        bound = plan_bound(kernel, split.noise, plans, candidate.tables, window)
        return bound + misfit_cost(split) + rounding(candidate.tables.values)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        window = {"past": candidate.sizes.past, "noise_slots": candidate.sizes.noise}
        return Evidence(
            candidate.name,
            with_checkable_splits(candidate.tables) | clean_table(problem.split),
            window,
        )


PLANS = Method("plans", PlanSearch(), PlanCertificate())


def _view(problem: Problem) -> View:
    return every_action(problem.channel)._replace(noiseless=True)


def _kernel_and_sends(problem: Problem) -> tuple[Kernel, Sends]:
    """The plans must branch on all that the kernel can send. It is NaN if they would not."""
    view = _view(problem)
    kernel = viewed_kernel(problem.channel, view)
    if (known := known_value(kernel)) is not None:
        return kernel, _sends(known)
    sends = _may_send(np.array(view.strategies), problem.channel.feasible.shape[1], kernel.shape[2])
    return jnp.where(((kernel != 0).any((0, 3)) <= sends).all(), kernel, jnp.nan), sends


def _may_send(strategies: Int[np.ndarray, "u s"], symbols: int, clean: int) -> Sends:
    """For any values. A clean output is a symbol, then what the receiver sees beside it."""
    return (strategies[..., None] == np.arange(clean) * symbols // clean).any(1)


def _sends(kernel: Float[np.ndarray, "s u z s"]) -> Sends:
    return kernel.sum((0, 3)) > 0
