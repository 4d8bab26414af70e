"""The search for a good window bound: its sizes, its Q-graph, and the descent."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.core._checks import known_value, numpy_unless_traced
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES, Shape
from ehjax.finite_state.common._graph_judge import Kernel
from ehjax.finite_state.common._output_classes import output_classes
from ehjax.finite_state.common._q_graph import NOT_ZERO, Report, last_outputs, outline
from ehjax.finite_state.upper._process_judge import PerAction, PerOutput
from ehjax.finite_state.upper._process_search import Descent, descend
from ehjax.finite_state.upper.dual._search import search_dual
from ehjax.finite_state.upper.dual._sizes import DualSizes, splitting_seconds
from ehjax.finite_state.upper.window._judge import (
    Window,
    WindowProcess,
    WindowProof,
    window_process,
)


class WindowSizes(NamedTuple):
    window: Window
    nodes: int  # of the Q-graph of the outputs before the window
    evaluations: int  # at each temperature


class WindowCosts(NamedTuple):
    """Seconds for each unit of work, from which a budget's sizes follow.

    Attributes:
        choice: A state, a node and a window of inputs, in one sweep.
        move: Such a choice with a next state and node.
        context: A node, a window of classes and an output, in one evaluation.
        product: A term of the sums that lead from the contexts to the choices.
        entropy: A block of inputs and outputs in the table of entropies, which is built once.
        mixed_output: The share of `context` that an output takes in a `_Mixture`.
        overrun: If even the shortest window takes so many budgets, the search is left out.
    """

    choice: float = 1.8e-8
    move: float = 1e-9
    context: float = 1.2e-7
    product: float = 1e-9
    entropy: float = 5e-7
    mixed_output: float = 0.15
    overrun: float = 4


def search_window(
    kernel: Kernel, sizes: WindowSizes, report: Report | None
) -> tuple[Float[Array, ""], WindowProof]:
    """Gives the bound and its proof."""
    (window, nodes, evaluations), kernel = sizes, numpy_unless_traced(kernel)
    states, inputs, outputs, _ = kernel.shape
    classes, mixed = output_classes(kernel, window.classes), mixed_rows(kernel)
    successors = context_graph(kernel, classes, window.classes, nodes)
    process = window_process(kernel, classes, successors, window)
    if mixed is not None:
        process, outputs = _Mixture(**vars(process), rows=mixed), len(mixed)
    test = outputs, window.classes**window.past * len(successors)
    shape = states, len(successors), inputs**window.past
    found = descend(process, shape, test, Descent(evaluations, window.past), report)
    test = found.test if mixed is None else mixed.T @ found.test
    return found.bound, WindowProof._make((classes, successors, test, found.values))


def mixed_rows(kernel: Kernel) -> Float[Any, "row y"] | None:
    """The distinct p(y | s, u), if they are few. The best test distribution is their mixture."""
    rows = numpy_unless_traced(kernel).sum(3).reshape(-1, kernel.shape[2])
    if (known := known_value(rows)) is not None:
        rows = np.unique(known, axis=0)
    return rows + NOT_ZERO if kernel.shape[2] > max(8, 2 * len(rows)) else None


class _Mixture(WindowProcess):
    """The descent moves the weights of these rows, in place of a probability for each output."""

    rows: Float[Array, "row y"]

    def rewards(self, log_loss: PerOutput) -> PerAction:
        return super().rewards(-jnp.log(self.rows.T @ jnp.exp(-log_loss)))


def context_graph(kernel: Any, classes: Any, count: int, nodes: int) -> Int[np.ndarray, "n class"]:
    """The Q-graph that a quick dual search learns on the classes, if the kernel is concrete."""
    known, (states, inputs, *_) = known_value(kernel), kernel.shape
    sizes = DualSizes(nodes, beliefs=4 * states, rounds=12, settling=3)
    if known is None or splitting_seconds((states, inputs, count, states), sizes.beliefs) > 0.25:
        return last_outputs(count, nodes)
    coarse = np.einsum("suyt,yc->suct", known, np.eye(count)[classes])
    # Each layer needs several nodes, and the step is cautious since none is known to be stable.
    first = outline(coarse, nodes // 5)._replace(state_phase=np.zeros(states, int))
    graph = np.asarray(search_dual(coarse, first, sizes, 0.5, lambda _: None)[1].successors)
    # Copies of the last node let all kernels of one shape share a program.
    return np.pad(graph, ((0, max(nodes - len(graph), 0)), (0, 0)), "edge")


def window_sizes(
    shape: Shape, unifilar: bool, seconds: float, losses: Mapping[int, float], mixed: int | None
) -> WindowSizes | None:
    """The sizes that promise most within the budget; None if no window fits.

    `losses` holds the nats that each number of classes would lose of an output, and `mixed` the
    number of `mixed_rows`.
    """
    (states, inputs, outputs, _), costs = shape, WindowCosts()
    evaluations, slots = round(min(50 * seconds**0.3, 100)), range(1, 18)
    per_context = outputs if mixed is None else mixed + costs.mixed_output * outputs

    def cost(past: int, classes: int, nodes: int) -> float:
        choices, contexts = states * inputs ** (past + 1), per_context * classes**past
        sweeps = (past + 4) * choices * (costs.choice + costs.move * states * nodes)
        products = (past + 1) * states**2 * max(choices / states, contexts) * costs.product
        return 4 * evaluations * nodes * (sweeps + contexts * costs.context + products)

    def looseness(choice: tuple[int, int, int]) -> float:
        """In nats, as fitted on the dicode and EPR4 channels."""
        past, classes, nodes = choice
        memory = (past + 0.7 * math.log2(nodes / 4)) / math.sqrt(max(math.log2(states), 1))
        return 0.15 * losses[classes] + 0.04 * 0.3**memory

    if cost(*(least := (1, min(losses), 4))) > costs.overrun * seconds:
        return None
    # What many-valued outputs say about many states needs more nodes to be remembered.
    graphs = {4} if mixed is None else {4, min(max(2 * states, 4), 32)}
    choices = [(past, count, nodes) for count in losses for nodes in graphs for past in slots]
    fitting = [one for one in choices if cost(*one) <= seconds]
    past, classes, nodes = min(fitting, key=looseness, default=least)
    # On a unifilar channel the first state and the inputs leave nothing for earlier outputs to say.
    blocks = 0 if unifilar else min(seconds / costs.entropy, MOST_TABLE_ENTRIES / 2)
    noise = max([1] + [n for n in slots[: past + 1] if states * (inputs * outputs) ** n <= blocks])
    return WindowSizes(Window(past, noise, classes), nodes, evaluations)
