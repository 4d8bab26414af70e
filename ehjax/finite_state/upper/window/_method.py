"""The window bound as a method of the general bracket."""

import numpy as np

from ehjax.channels._views import View, viewed_kernel
from ehjax.finite_state._effort import PowerLaw
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Search,
    is_unifilar,
    rounding,
)
from ehjax.finite_state._traced_effort import Effort
from ehjax.finite_state.common._output_classes import lost_by_grouping, output_classes
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.upper.window._judge import window_bound
from ehjax.finite_state.upper.window._search import mixed_laws, search_window
from ehjax.finite_state.upper.window._sizes import class_counts, window_sizes


class WindowSearch(Search):
    bins = PowerLaw(26, 0.25)

    def applies(self, problem: Problem) -> bool:
        return _holds(problem)

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        kernel = problem.kernel(View())
        counts = class_counts(problem.outputs)
        losses = {n: lost_by_grouping(kernel, output_classes(kernel, n)) for n in counts}
        return self._descend(problem, is_unifilar(kernel), run.seconds, losses, run.report)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        """The zeros of the kernel cannot be seen, so it may not be unifilar."""
        return self._descend(problem, False, effort.window_seconds) if _holds(problem) else None

    def _descend(
        self,
        problem: Problem,
        unifilar: bool,
        seconds: float,
        losses: dict[int, float] | None = None,
        report: Report | None = None,
    ) -> Candidate | None:
        kernel = viewed_kernel(problem.channel, View())
        mixed = None if (laws := mixed_laws(kernel)) is None else len(laws)
        if (sizes := window_sizes(kernel.shape, unifilar, seconds, losses, mixed)) is None:
            return None
        nats, proof = search_window(kernel, sizes, report)
        return Candidate(nats, View(), proof, sizes.window)


class WindowCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if not _holds(problem):
            return np.nan
        bound = window_bound(problem.channel.input_kernel, candidate.tables, candidate.sizes)
        return bound + rounding(candidate.tables.values)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        window = {"past": candidate.sizes.past, "noise_slots": candidate.sizes.noise}
        return Evidence(candidate.name, candidate.tables._asdict(), window)


WINDOW = Method("window", WindowSearch(), WindowCertificate())


def _holds(problem: Problem) -> bool:
    """A message must be a fixed sequence of inputs."""
    return not (problem.feedback or problem.channel._sees_state)
