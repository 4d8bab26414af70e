"""A filtered Markov source as a method of the general bracket."""

from typing import Any

import numpy as np

from ehjax.channels._channel import Channel
from ehjax.channels._source import unchecked_source
from ehjax.channels._views import View, viewed_kernel
from ehjax.finite_state._effort import PowerLaw
from ehjax.finite_state._method import (
    Candidate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Scheme,
    Search,
    check_fit,
    is_unifilar,
    refusal,
)
from ehjax.finite_state.common._output_classes import class_members, output_classes
from ehjax.finite_state.lower.controller._method import BlindControllerCertificate, ControllerScheme
from ehjax.finite_state.lower.filtered._search import filter_sizes, search_filtered, source_of
from ehjax.finite_state.lower.source._search import first_logits, highest_order

_MOST_FILTERED = 64  # outputs
_FEW_OUTPUTS = 4  # with no more, a window sees as far as a filter


class FilteredSourceSearch(Search):
    """For many outputs, where the inputs and outputs fix the state, as with interference."""

    bins = PowerLaw(20, 0.2)

    def applies(self, problem: Problem) -> bool:
        if problem.channel._sees_state or problem.outputs <= _FEW_OUTPUTS:
            return False
        kernel = problem.kernel(View())
        return min(kernel.shape[:2]) > 1 and is_unifilar(kernel)

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        view = View()
        if problem.binning is None and problem.outputs > _MOST_FILTERED:
            # Each output would cost the graph nodes, and so more bins would give a lower rate.
            classes = np.unique(
                output_classes(problem.kernel(view), _MOST_FILTERED), return_inverse=True
            )[1]
            view = View(merged=class_members(classes, classes.max() + 1))
        kernel = problem.kernel(view)
        if (
            sizes := filter_sizes(kernel.shape, run.seconds, highest_order(problem.channel))
        ) is None:
            return None
        logits = np.tile(first_logits(problem.channel, None), (kernel.shape[1] ** sizes.order, 1))
        nats, proof = search_filtered(kernel, logits, sizes, run.report)
        return Candidate(nats, view, proof)


class FilteredSourceCertificate(BlindControllerCertificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        return super().judge(_as_viewed(problem, candidate.view), candidate)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = dict(super().evidence(_as_viewed(problem, candidate.view), candidate).tables)
        if candidate.view.merged is not None:
            tables["merged"] = candidate.view.merged.argmax(1)
        return Evidence("blind_controller", tables)


class FilteredSourceScheme(ControllerScheme):
    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        own: dict[str, Any] = {
            "filtered_markov_source": unchecked_source(source_of(candidate.tables))
        }
        if candidate.view.merged is not None:
            own["filtered_classes"] = candidate.view.merged.argmax(1)
        return super().params(channel, candidate) | own

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        if (classes := params.get("filtered_classes")) is None:
            return super().rebuilt(problem, params)
        if problem.channel._sees_state or problem.states == 1:
            raise refusal(self.name, Scheme.needs)
        check_fit("outputs", len(classes), problem.outputs)
        view = View(merged=class_members(classes, params[self.name]["successors"].shape[1]))
        return super().rebuilt(_as_viewed(problem, view), params)._replace(view=view)


FILTERED_SOURCE = Method(
    "filtered_source",
    FilteredSourceSearch(),
    FilteredSourceCertificate(),
    FilteredSourceScheme("filtered_source"),
)


def _as_viewed(problem: Problem, view: View) -> Problem:
    """Of a channel that is given by its kernel, and whose transmitter sees nothing."""
    if view.merged is None:
        return problem
    return Problem(problem.channel._with(kernel=viewed_kernel(problem.channel, view)), False)
