"""The delay bound as a method of the general bracket."""

from typing import NamedTuple

import numpy as np

from ehjax.channels._views import (
    View,
    every_action,
    every_action_shape,
    members_of,
    viewed_kernel,
)
from ehjax.core._checks import known_value
from ehjax.finite_state._effort import Effort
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
    is_unifilar,
    misfit_cost,
)
from ehjax.finite_state.common._q_graph import Report, last_outputs, state_phases
from ehjax.finite_state.upper._process_search import Rounds
from ehjax.finite_state.upper.delay._judge import delay_bound
from ehjax.finite_state.upper.delay._search import DelaySizes, search_delay
from ehjax.finite_state.upper.dual._method import with_checkable_splits
from ehjax.finite_state.upper.window._judge import Window


class Budget(NamedTuple):
    """What one effort allows.

    Attributes:
        work: In a sweep, where a pair of a state and an action counts 1, and more if it has many
            next states.
        beliefs: Their number beside the states, if they span 2, 3, 4 or more dimensions.
        longest: The most slots k in the window.
        sweeps: Of a round. Plans get twice as many, with a shorter step, since they act late.
    """

    work: float
    beliefs: tuple[int, ...]
    longest: int
    sweeps: int


BUDGETS = (
    Budget(7e4, (), 8, 6),
    Budget(1e6, (16, 108, 192, 256), 5, 6),
    Budget(6e6, (24, 160, 288, 384), 9, 9),
    Budget(5e7, (40, 256, 512, 640), 12, 12),
)


class DelaySearch(Search):
    def applies(self, problem: Problem) -> bool:
        return not problem.knows_outputs and problem.split is not None

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return _search(problem, BUDGETS[run.effort], run.report)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        return _search(problem, BUDGETS[effort.level], None) if self.applies(problem) else None


class DelayCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if problem.feedback or (split := problem.split) is None:
            return np.nan
        proof, window = candidate.tables, candidate.sizes
        kernel = viewed_kernel(problem.channel, _view(problem, len(proof.beliefs), window))
        return delay_bound(kernel, split.noise, proof, window) + misfit_cost(split)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = with_checkable_splits(candidate.tables) | clean_table(problem.split)
        window = {"past": candidate.sizes.past, "plan_slots": candidate.sizes.noise}
        return Evidence("belief_delay", tables, window)


DELAY = Method("delay", DelaySearch(), DelayCertificate())


def _view(problem: Problem, beliefs: int, window: Window) -> View:
    """Where every belief is sure of the state, a map for one slot is no more than a symbol."""
    is_told = beliefs == problem.states and window.noise == 1
    return (View() if is_told else every_action(problem.channel))._replace(noiseless=True)


def _search(problem: Problem, budget: Budget, report: Report | None) -> Candidate | None:
    if (split := problem.split) is None:
        return None
    phases, known = np.zeros(problem.states, int), known_value(split.kernel)
    if known is None:
        # Its zeros are hidden, but a receiver that sees the harvests makes it unifilar.
        rank = 0 if problem.channel._seen_count > 1 else problem.states
        if problem.period > 1:
            phases = members_of(problem.channel, problem.period).argsort(None) * problem.period
            phases //= problem.states
    else:
        phases = state_phases(known.sum((1, 2)) > 0)
        rank, posteriors = 0 if is_unifilar(known) else len(known), known.reshape(-1, len(known))
        rank = np.linalg.matrix_rank(posteriors) if 0 < rank <= 64 else rank
    if (sizes := _sizes(problem, split.kernel.shape, rank, phases.max() + 1, budget)) is None:
        return None
    view = _view(problem, sizes.beliefs, sizes.window)
    kernel = viewed_kernel(problem.channel, view)
    nats, proof = search_delay(kernel, split.noise, phases, sizes, report)
    return Candidate(nats, view, proof, sizes.window)


def _sizes(
    problem: Problem, shape: tuple[int, ...], rank: int, period: int, budget: Budget
) -> DelaySizes | None:
    """The longest plans that fit, and then the longest window. None if nothing useful does.

    The beliefs span `rank` dimensions, which is 0 if the transmitter can follow the state.
    """
    (beliefs, maps, clean, _), outputs = shape, problem.outputs
    classes, work = min(outputs, max(clean, 6)), budget.work
    if rank == 0:
        work /= 7  # for all the sweeps that a descent takes
    elif not budget.beliefs or (maps := every_action_shape(problem.channel)[1]) > 64:
        return None
    else:
        beliefs += budget.beliefs[min(max(rank - 2, 0), 3)]
    counts = [1, maps]  # of the plans of each length
    # Beliefs of more dimensions gain more from a long window than from plans.
    while 0 < rank <= 2 and len(counts) <= 3 and counts[-1] < 256:
        counts.append(maps * counts[-1] ** clean)

    for slots in range(len(counts) - 1, 0, -1):
        pairs, nodes = counts[slots] * beliefs, len(last_outputs(clean, 9))
        if pairs * outputs**slots > 4 * work:
            continue  # the entropies would take longer than the sweeps
        per_window = pairs * (1 + counts[slots - 1] * beliefs / 150)
        for past in range(budget.longest, min(slots - 1, 1), -1):
            if period * nodes * (per_window * clean**past + outputs * classes**past) <= work:
                rounds = Rounds(sweeps=budget.sweeps)
                if slots > 1:
                    rounds = Rounds(sweeps=2 * budget.sweeps, step=0.3)
                return DelaySizes(Window(past, slots, classes), nodes, beliefs, rounds)
    return None
