"""An output graph in layers, and sweeps over it, for the searches that run on the host.

An output graph is a finite summary of past outputs: from node n, output y leads to node
`successors[n, y]`. Beside the node there is something hidden, x: a belief for the dual bound, and
a state and a memory for a controller. A search keeps three tables:

    mass[n, x]         the long-run probability of being at n with x hidden
    arrivals[n, y, x]  the probability of leaving n by output y and arriving with x
    values[n, x]       the relative values of the long-run reward

Every node also knows its depth: for how many slots the quiet output, such as "no pulse", has
lasted. A quiet edge leads one layer deeper and every other edge back to depth 0. A sweep that
takes the layers in order (Gauss–Seidel) therefore crosses a whole silence at once, and scarce
energy needs no more sweeps than plentiful energy.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

# Kept on every hidden value of every node, so that each posterior exists and is positive.
LEAST_MASS = 1e-15
# Staying put for the rest of each sweep removes any period.
_MOVE = 0.8

Kernel = Float[np.ndarray, "s u y s"]
Table = Float[np.ndarray, "n x"]
Arrivals = Float[np.ndarray, "n y x"]
Nodes = Int[np.ndarray, " n"]
# The Bellman operator on the layer of some depth, from the values at the end of its edges.
Backward = Callable[[int, Arrivals], Table]
# A search calls this with the share of its work that is done.
Report = Callable[[float], None]


@dataclass(frozen=True)
class Graph:
    """Nodes are sorted by depth. The phase counts slots modulo the period of the channel."""

    successors: Int[np.ndarray, "n y"]
    depth: Nodes
    phase: Nodes
    quiet: int

    def __len__(self) -> int:
        return len(self.depth)

    @functools.cached_property
    def layers(self) -> list[slice]:
        starts = np.searchsorted(self.depth, np.arange(self.depth[-1] + 2))
        return [slice(*ends) for ends in itertools.pairwise(starts.tolist())]

    @functools.cached_property
    def inflows(self) -> list[tuple[scipy.sparse.csr_array, scipy.sparse.csr_array | None]]:
        """For each layer, the sums over its edges from the layer before and from all others."""
        ends = self.successors.ravel()
        ones = np.ones(ends.size, np.float32)
        onward = self.depth[ends] > np.repeat(self.depth, self.successors.shape[1])
        ahead, back = (
            scipy.sparse.csr_array(
                (ones[kept], (ends[kept], np.flatnonzero(kept))), (len(self), ends.size)
            )
            for kept in (onward, ~onward)
        )
        looping = (self.layers[0], self.layers[-1])
        return [(ahead[layer], back[layer] if layer in looping else None) for layer in self.layers]

    def subset(self, nodes: Nodes) -> "Graph":
        """The graph on these nodes, in this order. No edge may leave them."""
        names = np.zeros(len(self), int)
        names[nodes] = np.arange(len(nodes))
        return Graph(
            names[self.successors[nodes]], self.depth[nodes], self.phase[nodes], self.quiet
        )


class Outline(NamedTuple):
    """What a first graph for a channel is built from."""

    quiet: int
    deepest: int
    state_phase: Int[np.ndarray, " s"]

    @property
    def period(self) -> int:
        return int(self.state_phase.max()) + 1

    def graph(self, outputs: int) -> Graph:
        """The graph that knows the depth and the phase, and nothing else."""
        depth, phase = np.divmod(np.arange((self.deepest + 1) * self.period), self.period)
        deeper = np.minimum(depth + 1, self.deepest)[:, None] * (np.arange(outputs) == self.quiet)
        return Graph(
            deeper * self.period + (phase[:, None] + 1) % self.period, depth, phase, self.quiet
        )

    def live(self, graph: Graph) -> Bool[np.ndarray, "n s"]:
        """The pairs of a node and a state that are in step."""
        return graph.phase[:, None] == self.state_phase


def outline(kernel: Kernel, silences: float, most_layers: int) -> Outline:
    """Layers for `silences` times the mean silence that random inputs leave between outputs."""
    moves = kernel.mean(1)
    lazy = (moves.sum(1) + np.eye(len(kernel))) / 2
    chances = np.linalg.matrix_power(lazy, 4096).mean(0) @ moves.sum(2)
    loud = 1 - chances.max()
    deepest = min(math.ceil(silences / max(loud, 1e-9)), most_layers) if loud < 0.8 else 0
    return Outline(int(chances.argmax()), deepest if loud > 1e-9 else 0, _phases(moves.sum(1) > 0))


def _phases(possible: Bool[np.ndarray, "s s"]) -> Int[np.ndarray, " s"]:
    """Labels that every move raises by 1, modulo the largest period for which there are any."""
    time = np.full(len(possible), np.nan)
    while np.isnan(time).any():
        front = [int(np.isnan(time).argmax())]
        time[front[0]] = 0
        for state in front:
            for neighbours, step in ((possible[state], 1), (possible[:, state], -1)):
                fresh = np.flatnonzero(neighbours & np.isnan(time))
                time[fresh] = time[state] + step
                front.extend(fresh)
    slots = time.astype(int)
    return slots % np.gcd.reduce((slots[:, None] + 1 - slots)[possible])


class Residual(NamedTuple):
    """Tv − v − gain on the layers where it is not 0."""

    mean: float
    unrest: float  # the mean distance from that mean
    largest: float


def sweep_values(
    graph: Graph,
    values: Table,
    mass: Table,
    gain: float,
    back: Backward,
    live: Bool[np.ndarray, "n x"] | None = None,
) -> Residual:
    """One sweep of relative value iteration, in place.

    The first and the last layer are read before they are written, so only they keep a residual.
    """
    mean, unrest, largest = 0.0, 0.0, 0.0
    for depth, layer in reversed(list(enumerate(graph.layers))):
        fresh = back(depth, values[graph.successors[layer]]) - np.float32(gain)
        if 0 < depth < len(graph.layers) - 1:
            values[layer] = fresh
            continue
        residual = fresh - values[layer]
        values[layer] += _MOVE * residual
        drift = float(np.einsum("nx,nx->n", mass[layer], residual).sum())
        if live is not None:
            largest = max(largest, float(residual.max(initial=0, where=live[layer])))
        residual -= drift / float(mass[layer].sum())
        mean += drift
        unrest += float(np.einsum("nx,nx->n", mass[layer], np.abs(residual)).sum())
    total = float(mass.sum(1).sum(dtype=float))
    return Residual(_MOVE * mean / total, unrest / total, largest)


def settle_largest(
    graph: Graph,
    values: Table,
    mass: Table,
    gain: float,
    back: Backward,
    live: Bool[np.ndarray, "n x"],
    sweeps: int,
    tol: float,
) -> float:
    """Bring the largest entry of Tv − v down to within `tol` of the gain, in place, and give it.

    The error of a whole silence collects in the first layer. Late sweeps therefore raise the gain
    a little, which spreads that error over all the slots of the silence.
    """
    share, deepest, last = (
        float(mass[graph.layers[0]].sum()),
        len(graph.layers) - 1,
        graph.layers[-1],
    )
    for sweep in range(sweeps):
        # The last layer loops, so a sweep crosses only one slot of the silence there.
        for _ in range(deepest // 2):
            values[last] = back(deepest, values[graph.successors[last]]) - np.float32(gain)
        residual = sweep_values(graph, values, mass, gain, back, live)
        if not residual.largest > tol:
            break
        gain += residual.mean if 2 * sweep < sweeps else 0.3 * share * residual.largest
    return max(
        float(
            (back(depth, values[graph.successors[layer]]) - values[layer])[live[layer]].max(
                initial=-np.inf
            )
        )
        for depth, layer in enumerate(graph.layers)
    )


def sweep_mass(
    graph: Graph, mass: Table, arrivals: Arrivals, forward: Callable[[int, Table], Arrivals]
) -> None:
    """One sweep towards the stationary mass, in place. `forward(depth, mass)` gives arrivals."""
    edges = arrivals.reshape(-1, mass.shape[1])
    total = np.float32(mass.sum(1).sum(dtype=float))
    for depth, (layer, (onward, looping)) in enumerate(
        zip(graph.layers, graph.inflows, strict=True)
    ):
        if depth == 0:
            mass[layer] += _MOVE * (looping @ edges - mass[layer])
            mass[layer] /= total
        elif looping is None:
            mass[layer] = onward @ edges
        else:
            mass[layer] = onward @ edges + looping @ edges / total
        mass[layer] += LEAST_MASS
        arrivals[layer] = forward(depth, mass[layer])
