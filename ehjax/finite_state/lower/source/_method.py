"""A Markov source as a method of the general bracket, judged on windows or through a filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ehjax.channels._channel import Channel
from ehjax.channels._source import MarkovSource, unchecked_source
from ehjax.channels._transmitter import Transmitter, source_transmitter
from ehjax.channels._views import (
    listed_inputs,
    searched_actions,
    viewed_kernel,
)
from ehjax.finite_state import _traced_effort
from ehjax.finite_state._effort import PowerLaw
from ehjax.finite_state._method import (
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
    rounding,
    searched_part,
)
from ehjax.finite_state.common._output_classes import lost_by_grouping, output_classes
from ehjax.finite_state.common._q_graph import Kernel
from ehjax.finite_state.lower.source._judge import Windows, mean_floor, source_floor
from ehjax.finite_state.lower.source._search import (
    climb_source,
    first_logits,
    floor_and_proof,
    highest_order,
)
from ehjax.finite_state.lower.source._sizes import (
    sizes_for_classes,
    source_sizes,
    within_limits,
)

# With more states than this a controller has too few memories, and a battery mixes slowly.
_FEW_STATES = 8
_LONGEST_BESIDE_A_CODEWORD = 0.25  # seconds; on a large battery, more would not catch up
# Added to the probabilities of the last source, so that its rarest inputs can come back.
_LIFT = 1e-3
# Many outputs shorten a window, so they are merged into the fewest classes that lose so few nats.
_CLASSES, _SLIGHT_LOSS = (8, 12, 16, 24, 32), 1e-3
_CLIMBING_CLASSES = 6  # the best source for so few is nearly the best for all
_MOST_FILTERED = 64  # outputs
_FEW_OUTPUTS = 4  # with no more, a window sees as far as a filter
_SIZES = "states", "outputs", "output_slots", "noise_slots"


class SourceSearch(Search):
    bins = PowerLaw(16, 0.1)

    def applies(self, problem: Problem) -> bool:
        return not problem.knows_outputs or problem.states > _FEW_STATES

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        has_codeword = problem.states > _FEW_STATES and problem.battery is not None
        if has_codeword and run.seconds > _LONGEST_BESIDE_A_CODEWORD:
            return None
        channel, view = problem.channel, searched_actions(problem.channel)
        view = view._replace(merged=_merged_outputs(problem.kernel(view)))
        kernel = problem.kernel(view)
        large_battery = channel._mean_energy is not None and problem.states > _FEW_STATES
        most = 0 if large_battery else highest_order(channel)
        coarse = kernel
        if kernel.shape[2] > _CLASSES[0]:
            classes = output_classes(kernel, _CLIMBING_CLASSES)
            coarse = np.einsum("suyt,yc->suct", kernel, _members(classes, _CLIMBING_CLASSES))
        order, climbing, judging, steps = sizes_for_classes(
            kernel.shape, coarse.shape[2], is_unifilar(kernel), run.seconds, most
        )
        last, histories = run.earlier.get("source"), kernel.shape[1] ** order
        if last is not None and len(last.tables.probs) <= histories:
            logits = np.log(last.tables.probs + _LIFT)
        else:
            logits = np.asarray(first_logits(channel, view.strategies))
        logits = np.tile(logits, (histories // len(logits), 1))
        probs = climb_source(coarse, logits, climbing, steps)[0]
        nats, proof = floor_and_proof(kernel, probs, judging)
        return Candidate(float(nats), view, jax.tree.map(np.asarray, proof), judging)

    def in_jax(self, problem: Problem, effort: _traced_effort.Effort) -> Candidate | None:
        channel, view = problem.channel, searched_actions(problem.channel)
        kernel = viewed_kernel(channel, view)
        order, climbing, judging, steps = source_sizes(
            kernel.shape, False, effort.source_seconds, most=highest_order(channel)
        )
        logits = jnp.tile(first_logits(channel, view.strategies), (kernel.shape[1] ** order, 1))
        probs = climb_source(kernel, logits, climbing, steps)[0]
        return Candidate(0, view, floor_and_proof(kernel, probs, judging)[1], judging)


class SourceCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        kernel = viewed_kernel(problem.channel, candidate.view._replace(noiseless=False))
        return source_floor(kernel, candidate.tables, candidate.sizes) - rounding(0.0)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = candidate.tables._asdict() | {"strategies": candidate.view.strategies}
        if candidate.view.merged is not None:
            tables["merged"] = candidate.view.merged.argmax(1)
        windows = {"output_slots": candidate.sizes.outputs, "noise_slots": candidate.sizes.noise}
        return Evidence(candidate.name, tables, windows)


class SourceScheme(Scheme):
    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        return mean_floor(viewed_kernel(channel, candidate.view), candidate.tables, candidate.sizes)

    def _source(self, channel: Channel, candidate: Candidate) -> MarkovSource:
        """Over all the listed inputs. One that the search left out has probability 0."""
        spread, probs = (
            np.eye(listed_inputs(channel))[channel._searched_rows],
            candidate.tables.probs,
        )
        histories = _histories(spread.argmax(0), len(spread), unchecked_source(probs).order)
        return unchecked_source(probs[histories] @ spread)

    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        """Lengths of arrays are known even under `jit`, so they hold the sizes for `rebuilt`."""
        states, _, outputs, _ = channel._symbol_shape
        sizes = dict(zip(_SIZES, (states, outputs, *candidate.sizes), strict=True))
        lengths: dict[str, Any] = {name: np.ones(size, bool) for name, size in sizes.items()}
        merged = candidate.view.merged
        lengths["classes"] = np.ones(outputs if merged is None else merged.shape[1], bool)
        lengths["class_of"] = np.arange(outputs) if merged is None else merged.argmax(1)
        return {self.name: self._source(channel, candidate), "source_sizes": lengths}

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        channel, source = problem.channel, params[self.name]
        states, outputs, *slots = (len(params["source_sizes"][name]) for name in _SIZES)
        inputs, view = listed_inputs(channel), searched_actions(channel)
        own = states, source.probs.shape[1], outputs
        check_fit("states, inputs and outputs", own, (problem.states, inputs, problem.outputs))
        histories = _histories(channel._searched_rows, inputs, source.order)
        probs = searched_part(source.probs[histories], channel, params)
        count, class_of = (params["source_sizes"][name] for name in ("classes", "class_of"))
        if len(count) < outputs:
            view = view._replace(merged=_members(class_of, len(count)))
        kernel = viewed_kernel(channel, view)
        windows = within_limits(Windows(*slots), kernel.shape, len(probs))
        proof = floor_and_proof(kernel, probs, windows)[1]
        return Candidate(0, view, proof, windows)

    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        return source_transmitter(candidate.tables.probs, np.array(candidate.view.strategies), key)


def _histories(inputs: np.ndarray, base: int, order: int) -> np.ndarray:
    """The rows of all histories of these inputs, in a source over `base` inputs."""
    histories = np.zeros(1, int)
    for _ in range(order):
        histories = (histories[:, None] * base + inputs).ravel()
    return histories


def _merged_outputs(kernel: Kernel) -> Float[np.ndarray, "y class"] | None:
    for count in (count for count in _CLASSES if 2 * count <= kernel.shape[2]):
        classes = output_classes(kernel, count)
        if lost_by_grouping(kernel, classes) < _SLIGHT_LOSS:
            return _members(classes, count)
    return None


def _members(classes: Any, count: int) -> Any:
    """Each output is in exactly one class, whatever the table holds."""
    return 1.0 * (classes[:, None] % count == np.arange(count))


SOURCE = Method("source", SourceSearch(), SourceCertificate(), SourceScheme("source"))
