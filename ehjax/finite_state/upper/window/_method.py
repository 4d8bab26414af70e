"""The window bound as a method of the general bracket."""

import numpy as np

from ehjax.channels._views import View, viewed_kernel
from ehjax.core._checks import known_value
from ehjax.finite_state._effort import Effort, PowerLaw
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
)
from ehjax.finite_state.common._output_classes import lost_by_grouping, output_classes
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.upper.window._judge import window_bound
from ehjax.finite_state.upper.window._search import mixed_rows, search_window, window_sizes


class WindowSearch(Search):
    bins = PowerLaw(26, 0.25)

    def applies(self, problem: Problem) -> bool:
        return _holds(problem)

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return _search(problem, run.seconds, run.report)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        return _search(problem, (0.02, 3, 24, 200)[effort.level], None) if _holds(problem) else None


class WindowCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if not _holds(problem):
            return np.nan
        return window_bound(problem.channel.input_kernel, candidate.tables, candidate.sizes)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        window = {"past": candidate.sizes.past, "noise_slots": candidate.sizes.noise}
        return Evidence(candidate.name, candidate.tables._asdict(), window)


WINDOW = Method("window", WindowSearch(), WindowCertificate())


def _holds(problem: Problem) -> bool:
    """A message must be a fixed sequence of inputs."""
    return not (problem.feedback or problem.channel._sees_state)


def _search(problem: Problem, seconds: float, report: Report | None) -> Candidate | None:
    """Many outputs are grouped into classes, since the contexts grow as a power of their number."""
    kernel, outputs = viewed_kernel(problem.channel, View()), problem.outputs
    losses = {outputs if outputs <= 8 else 4 if outputs <= 16 else 8: 0.0}
    if (known := known_value(kernel)) is not None and outputs > 8:
        counts = (count for count in (4, 6, 8, 12, 16, 24) if count <= outputs)
        losses = {n: lost_by_grouping(known, output_classes(known, n)) for n in counts}
    unifilar, mixed = known is not None and is_unifilar(known), mixed_rows(kernel)
    sizes = window_sizes(
        kernel.shape, unifilar, seconds, losses, mixed if mixed is None else len(mixed)
    )
    if sizes is None:
        return None
    nats, proof = search_window(kernel, sizes, report)
    return Candidate(nats, View(), proof, sizes.window)
