"""A Markov source and a hidden Markov source as methods of the general bracket."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ehjax.channels._channel import Channel
from ehjax.channels._source import (
    Source,
    SourceClass,
    for_each_letter,
    input_count,
    is_hidden,
    unchecked_source,
)
from ehjax.channels._transmitter import Transmitter, source_transmitter
from ehjax.channels._views import listed_inputs, searched_actions, viewed_kernel
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES, Effort, PowerLaw
from ehjax.finite_state._method import (
    ROUNDING,
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Scheme,
    Search,
    check_fit,
    is_unifilar,
    searched_part,
)
from ehjax.finite_state.common._output_classes import (
    class_members,
    lost_by_grouping,
    output_classes,
)
from ehjax.finite_state.lower.source._judge import Kernel, Windows, mean_rate, proved_rate
from ehjax.finite_state.lower.source._search import (
    climb_source,
    first_logits,
    highest_order,
    rate_and_proof,
)
from ehjax.finite_state.lower.source._sizes import (
    hidden_sizes,
    sizes_for_classes,
    source_sizes,
    within_limits,
)

_SIZES = "states", "outputs", "output_slots", "noise_slots"


class MarkovSourceSearch(Search):
    bins = PowerLaw(16, 0.1)
    # With more states a controller has too few memories, and a battery mixes slowly.
    few_states = 8
    # On a large battery, a source with more seconds would still not catch up with a codeword.
    most_seconds_beside_a_codeword = 0.25
    # Added to the probabilities of the last source, so that its rarest inputs can come back.
    lift = 1e-3
    # Many outputs shorten a window. The best source for so few classes is nearly the best for all.
    climbing_classes = 6

    def applies(self, problem: Problem) -> bool:
        return not problem.knows_outputs or problem.states > self.few_states

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        channel, is_large = problem.channel, problem.states > self.few_states
        if is_large and problem.battery and run.seconds > self.most_seconds_beside_a_codeword:
            return None
        if problem.states**2 * problem.outputs * len(channel._searched_rows) > MOST_TABLE_ENTRIES:
            return None
        view = searched_actions(channel)
        view = view._replace(merged=_merged_outputs(problem.kernel(view)))
        coarse = kernel = problem.kernel(view)
        if kernel.shape[2] > 8:
            classes = class_members(
                output_classes(kernel, self.climbing_classes), self.climbing_classes
            )
            coarse = np.einsum("suyt,yc->suct", kernel, classes)
        most = 0 if is_large and channel._mean_energy is not None else highest_order(channel)
        order, climbing, judging, steps = sizes_for_classes(
            kernel.shape, coarse.shape[2], is_unifilar(kernel), run.seconds, most
        )
        last, histories = run.earlier.get("source"), kernel.shape[1] ** order
        if last is not None and len(last.tables.probs) <= histories:
            logits = np.log(last.tables.probs + self.lift)
        else:
            logits = np.asarray(first_logits(channel, view.strategies))
        logits = np.tile(logits, (histories // len(logits), 1))
        probs = climb_source(coarse, logits, climbing, steps)[0]
        nats, proof = rate_and_proof(kernel, probs, judging)
        return Candidate(float(nats), view, jax.tree.map(np.asarray, proof), judging)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        channel, view = problem.channel, searched_actions(problem.channel)
        kernel = viewed_kernel(channel, view)
        order, climbing, judging, steps = source_sizes(
            kernel.shape, False, effort.seconds, most=highest_order(channel)
        )
        logits = SourceClass(order).first_logits(first_logits(channel, view.strategies))
        probs = climb_source(kernel, logits, climbing, steps)[0]
        return Candidate(0, view, rate_and_proof(kernel, probs, judging)[1], judging)


class HiddenSourceSearch(Search):
    """For a transmitter that sees a small state but not the outputs, as with a noisy battery."""

    # The memories and the seconds at each effort. Effort 0 is left to a Markov source.
    sizes = {1: (16, 1.5), 2: (32, 8.0), 3: (48, 24.0)}  # noqa: RUF012
    most_states, most_inputs, most_outputs = 8, 16, 4

    def applies(self, problem: Problem) -> bool:
        channel = problem.channel
        is_small = problem.states <= self.most_states and problem.outputs <= self.most_outputs
        if not (is_small and channel._sees_state) or problem.knows_outputs:
            return False
        return len(channel._searched_rows) <= self.most_inputs

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return self._climb(problem, run.effort)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        return self._climb(problem, effort.level) if self.applies(problem) else None

    def _climb(self, problem: Problem, effort: int) -> Candidate | None:
        if effort not in self.sizes:
            return None
        (memories, seconds), view = self.sizes[effort], searched_actions(problem.channel)
        kernel = viewed_kernel(problem.channel, view)
        _, climbing, judging, steps = hidden_sizes(kernel.shape, memories, seconds)
        iid = first_logits(problem.channel, view.strategies)
        logits = SourceClass(memories=memories).first_logits(iid)
        probs = climb_source(kernel, logits, climbing, steps)[0]
        nats, proof = rate_and_proof(kernel, probs, judging)
        return Candidate(nats, view, proof, judging)


class SourceCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        kernel = viewed_kernel(problem.channel, candidate.view._replace(noiseless=False))
        return proved_rate(kernel, candidate.tables, candidate.sizes) - 10 * ROUNDING

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = candidate.tables._asdict() | {"strategies": candidate.view.strategies}
        if candidate.view.merged is not None:
            tables["merged"] = candidate.view.merged.argmax(1)
        windows = {"output_slots": candidate.sizes.outputs, "noise_slots": candidate.sizes.noise}
        return Evidence(candidate.name, tables, windows)


class SourceScheme(Scheme):
    """`params` holds the source over all the listed inputs, beside the sizes of its windows."""

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        return mean_rate(viewed_kernel(channel, candidate.view), candidate.tables, candidate.sizes)

    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        """The lengths of arrays hold the sizes, since they are known under `jit` and in a file."""
        states, _, outputs, _ = channel._symbol_shape
        sizes = dict(zip(_SIZES, (states, outputs, *candidate.sizes), strict=True))
        lengths: dict[str, Any] = {name: np.ones(size, bool) for name, size in sizes.items()}
        merged = candidate.view.merged
        lengths["classes"] = np.ones(outputs if merged is None else merged.shape[1], bool)
        lengths["class_of"] = np.arange(outputs) if merged is None else merged.argmax(1)
        source = unchecked_source(candidate.tables.probs, self.name == "hidden_source")
        return {self.name: _over_listed_inputs(source, channel), f"{self.name}_sizes": lengths}

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        channel, source, sizes = problem.channel, params[self.name], params[f"{self.name}_sizes"]
        states, outputs, *slots = (len(sizes[name]) for name in _SIZES)
        inputs, view = listed_inputs(channel), searched_actions(channel)
        own = states, input_count(source), outputs
        check_fit("states, inputs and outputs", own, (problem.states, inputs, problem.outputs))
        probs = source.probs
        if not is_hidden(source):
            probs = probs[_histories(channel._searched_rows, inputs, source.order)]
        probs = searched_part(probs, channel, params).reshape(len(probs), -1)
        if len(sizes["classes"]) < outputs:
            view = view._replace(merged=class_members(sizes["class_of"], len(sizes["classes"])))
        kernel = viewed_kernel(channel, view)
        windows = within_limits(Windows(*slots), kernel.shape, len(probs))
        return Candidate(0, view, rate_and_proof(kernel, probs, windows)[1], windows)

    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        probs, symbols = candidate.tables.probs, jnp.array(candidate.view.strategies)
        return source_transmitter(probs, for_each_letter(symbols.T, probs).T, key)


SOURCE = Method("source", MarkovSourceSearch(), SourceCertificate(), SourceScheme("source"))
HIDDEN_SOURCE = Method(
    "hidden_source", HiddenSourceSearch(), SourceCertificate(), SourceScheme("hidden_source")
)


def _over_listed_inputs(source: Any, channel: Channel) -> Source:
    """An input that the search left out has probability 0."""
    spread = np.eye(listed_inputs(channel))[channel._searched_rows]
    if is_hidden(source):
        return unchecked_source((spread.T @ source.probs).reshape(source.memories, -1), True)
    histories = _histories(spread.argmax(0), len(spread), source.order)
    return unchecked_source(source.probs[histories] @ spread)


def _histories(inputs: np.ndarray, base: int, order: int) -> np.ndarray:
    """The rows of all histories of these inputs, in a source over `base` inputs."""
    histories = np.zeros(1, int)
    for _ in range(order):
        histories = (histories[:, None] * base + inputs).ravel()
    return histories


def _merged_outputs(kernel: Kernel | np.ndarray) -> Float[np.ndarray, "y class"] | None:
    """Many outputs shorten a window, so take the fewest classes that lose under 0.001 nats."""
    for count in (count for count in (8, 12, 16, 24, 32) if 2 * count <= kernel.shape[2]):
        classes = output_classes(kernel, count)
        if lost_by_grouping(np.asarray(kernel), classes) < 1e-3:
            return class_members(classes, count)
    return None
