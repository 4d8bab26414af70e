"""Q-graphs: the checks of a user's, and how the searches on the host sweep and learn their own.

A Q-graph is a finite summary of past outputs: from node n, output y leads to node
`successors[n, y]`. Beside the node there is something hidden, x: a belief for the dual bound, and
a state and a memory for a controller. A search keeps three tables:

    distribution[n, x]  the long-run probability of being at n with x hidden
    arrivals[n, y, x]   the probability of leaving n by output y and arriving with x
    values[n, x]        the relative values of the long-run reward

Every node also knows its depth: for how many slots the quiet output, such as "no pulse", has
lasted, modulo the number of layers. A quiet edge leads one layer deeper, and every other edge back
to depth 0. A sweep that takes the layers in order (Gauss–Seidel) therefore crosses a whole silence
at once, and scarce energy needs no more sweeps than plentiful energy. For a kernel that is folded
by a clock, the layers are its phases instead, and every edge leads on to the next.

Any graph gives true bounds. A good one has nodes that stand for clusters of the receiver's
posterior about x, so `regraph` learns it as k-means learns its centres.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._checks import ROW_SUM_TOLERANCE, float_array, known_value

# Kept on every hidden value of every node, so that each posterior exists and is positive.
LEAST_MASS = 1e-15
# Staying put for the rest of each sweep removes any period.
MOVE = 0.8
NOT_ZERO = 1e-300  # keeps a division or a logarithm finite in float64

Kernel = Float[np.ndarray, "s u y s"]
Table = Float[np.ndarray, "n x"]
Arrivals = Float[np.ndarray, "n y x"]
Nodes = Int[np.ndarray, " n"]
# The Bellman operator on the layer of some depth, from the values at the end of its edges.
Backward = Callable[[int, Arrivals], Table]
# A search calls this with the share of its work that is done.
Report = Callable[[float], None]


def checked_graph(graph: Any, outputs: int) -> tuple[Int[Array, "n y"], Float[Array, ""]]:
    """A user's Q-graph as integers, and a factor for the result: 1, or NaN if it does not fit.

    A concrete graph that does not fit raises ValueError instead, which names the node.
    """
    for node, edges in enumerate(graph if isinstance(graph, list | tuple) else ()):
        if np.shape(edges) != (outputs,):
            raise ValueError(
                f"node {node} of the graph needs a next node for each of the channel's {outputs} "
                f"outputs, got {edges!r:.60}"
            )
    table = float_array(graph, "graph")
    if table.shape[1:] != (outputs,):
        raise ValueError(
            f"graph[n, y] is the node after node n and output y, so node 0 and every other needs "
            f"an entry for each of the channel's {outputs} outputs; got shape {table.shape}"
        )
    fits = (table >= 0) & (table < len(table)) & (table == table.round())
    if (known := known_value(table)) is not None:
        for node, output in np.argwhere(~np.asarray(fits)):
            raise ValueError(
                f"from node {node} the output {output} leads to {known[node, output]:g}, but the "
                f"graph's nodes are 0 to {len(table) - 1}. An output that cannot occur there may "
                "lead to any of them"
            )
    return jnp.where(fits, table, 0).astype(int), jnp.where(fits.all(), 1.0, jnp.nan)


def checked_at_nodes(table: Any, name: str, shape: tuple[int, ...]) -> Float[Array, "n k *rest"]:
    """A user's table of this shape, with a distribution along axis 1 at each node of a Q-graph.

    A concrete table that does not fit raises ValueError, which names the node. A traced one is NaN.
    """
    table = float_array(table, name)
    if table.shape != shape:
        lacking = table.shape[1:] == shape[1:] and len(table) < shape[0]
        raise ValueError(
            f"{name} must have the shape {shape}, with a row for each of the graph's nodes 0 to "
            f"{shape[0] - 1}; got {table.shape}"
            + (f", which lacks node {len(table)}" if lacking else "")
        )
    sums = table.sum(1, keepdims=True)
    fits = (table >= 0) & (abs(sums - 1) <= ROW_SUM_TOLERANCE)
    if (known := known_value(table)) is not None:
        for node, _, *rest in np.argwhere(~np.asarray(fits)):
            raise ValueError(
                f"{name} at node {node} must be probabilities that sum to 1, got "
                f"{known[node, :, *rest].tolist()!r:.80}"
            )
    return jnp.asarray(table) / jnp.where(fits.all(), sums, jnp.nan)


def last_outputs(outputs: int, nodes: int) -> Int[np.ndarray, "n y"]:
    """The de Bruijn graph of at most so many nodes. The newest output is a node's lowest digit."""
    count = 1
    while count < count * outputs <= nodes:
        count *= outputs
    return np.arange(count * outputs).reshape(count, outputs) % count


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
    def inflow(self) -> "scipy.sparse.csr_array":
        """The matrix that adds up the edges into each node."""
        ends = self.successors.ravel()
        entries = (np.ones(ends.size, np.float32), (ends, np.arange(ends.size)))
        return scipy.sparse.csr_array(entries, (len(self), ends.size))

    @functools.cached_property
    def inflows(self) -> list["scipy.sparse.csr_array"]:
        return [self.inflow[layer] for layer in self.layers]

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
    silence: float  # the mean number of slots from one other output to the next
    state_phase: Int[np.ndarray, " s"]
    clock: int = 1  # the phases of a folded kernel

    @property
    def period(self) -> int:
        return max(int(self.state_phase.max()) + 1, self.clock)

    @property
    def layers(self) -> int:
        return max(self.deepest + 1, self.clock)

    def graph(self, outputs: int) -> Graph:
        """The graph that knows the depth and the phase, and nothing else."""
        if self.clock > 1:
            phase = np.arange(self.clock)
            return Graph(np.tile(np.roll(phase, -1)[:, None], outputs), phase, phase, self.quiet)
        depth, phase = np.divmod(np.arange((self.deepest + 1) * self.period), self.period)
        deeper = (depth[:, None] + 1) % (self.deepest + 1) * (np.arange(outputs) == self.quiet)
        return Graph(
            deeper * self.period + (phase[:, None] + 1) % self.period, depth, phase, self.quiet
        )

    def live(self, graph: Graph) -> Bool[np.ndarray, "n s"]:
        """The pairs of a node and a state that are in step."""
        return (graph.phase[:, None] == self.state_phase) | (self.clock > 1)


def outline(kernel: Kernel, most_layers: int, clock: int = 1) -> Outline:
    """Layers for a few times the mean silence that random inputs leave between outputs."""
    moves = kernel.mean(1)
    lazy = (moves.sum(1) + np.eye(len(kernel))) / 2
    chances = np.linalg.matrix_power(lazy, 4096).mean(0) @ moves.sum(2)
    loud = 1 - chances.max()
    silence, quiet = 1 / max(loud, 1e-9), int(chances.argmax())
    if clock > 1:
        return Outline(quiet, 0, min(silence, most_layers + 1), np.zeros(len(kernel), int), clock)
    # With two states the depth is most of what the receiver knows. With three, the deepest layers
    # cost more time than they gain. Without a likely quiet output, layers are of no use.
    silences = {2: 4, 3: 2}.get(len(kernel), 3) * (1e-9 < loud < 0.8)
    deepest = min(math.ceil(silences * silence), most_layers)
    return Outline(quiet, deepest, min(silence, most_layers + 1), state_phases(moves.sum(1) > 0))


def state_phases(possible: Bool[np.ndarray, "s s"]) -> Int[np.ndarray, " s"]:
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


def first_tables(live: Bool[np.ndarray, "n x"], outputs: int) -> tuple[Table, Arrivals, Table]:
    """A distribution that is uniform where `live`, and arrivals and values of 0."""
    distribution = (live / live.sum()).astype(np.float32)
    return (
        distribution,
        np.zeros((len(live), outputs, live.shape[1]), np.float32),
        np.zeros_like(distribution),
    )


def centre_values(values: Table, distribution: Table) -> None:
    """Bring the mean value to 0 in place, where float32 resolves the differences best."""
    values -= np.vdot(distribution, values) / distribution.sum()


def normalised(weights: Float[np.ndarray, "..."], axis: int) -> Float[np.ndarray, "..."]:
    """Distributions along this axis, or 0 where there is no weight."""
    return weights / (weights.sum(axis, keepdims=True) + NOT_ZERO)


class Residual(NamedTuple):
    """Tv − v − gain on the first layer, as a share of all the slots."""

    mean: float
    unrest: float  # the mean distance from that mean
    largest: float


def sweep_values(
    graph: Graph,
    values: Table,
    distribution: Table,
    gain: float,
    back: Backward,
    live: Bool[np.ndarray, "n x"] | None = None,
) -> Residual:
    """One sweep of relative value iteration, in place.

    Only the first layer is read before it is written, so only it keeps a residual.
    """
    for depth, layer in reversed(list(enumerate(graph.layers))[1:]):
        values[layer] = back(depth, values[graph.successors[layer]]) - np.float32(gain)
    first = graph.layers[0]
    residual = back(0, values[graph.successors[first]]) - np.float32(gain) - values[first]
    values[first] += MOVE * residual
    largest = 0.0 if live is None else float(residual.max(initial=0, where=live[first]))
    drift = float(np.einsum("nx,nx->n", distribution[first], residual).sum())
    residual -= drift / float(distribution[first].sum())
    unrest = float(np.einsum("nx,nx->n", distribution[first], np.abs(residual)).sum())
    total = float(distribution.sum(1).sum(dtype=float))
    return Residual(MOVE * drift / total, unrest / total, largest)


def settle_largest(
    graph: Graph,
    values: Table,
    distribution: Table,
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
    share = float(distribution[graph.layers[0]].sum())
    for sweep in range(sweeps):
        residual = sweep_values(graph, values, distribution, gain, back, live)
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
    graph: Graph, distribution: Table, arrivals: Arrivals, forward: Callable[[int, Table], Arrivals]
) -> None:
    """One sweep towards the stationary distribution, in place. `forward` gives the arrivals."""
    edges = arrivals.reshape(-1, distribution.shape[1])
    total = np.float32(distribution.sum(1).sum(dtype=float))
    for depth, (layer, inflow) in enumerate(zip(graph.layers, graph.inflows, strict=True)):
        if depth == 0:
            distribution[layer] += MOVE * (inflow @ edges - distribution[layer])
            distribution[layer] /= total
        else:
            distribution[layer] = inflow @ edges
        distribution[layer] += LEAST_MASS
        arrivals[layer] = forward(depth, distribution[layer])


class Regraphed(NamedTuple):
    graph: Graph
    parents: Nodes  # the old node whose settings each new one takes over
    distribution: Table
    arrivals: Arrivals


def regraph(
    graph: Graph,
    distribution: Table,
    arrivals: Arrivals,
    scores: Table,
    wanted: int,
    renewed: float,
) -> Regraphed:
    """Redirect the edges, drop the share `renewed` of the nodes, and grow to `wanted` nodes.

    `scores[n, x]` is higher the better it is for the bound to arrive at node n with x hidden.
    """
    ends = _redirected(
        graph,
        arrivals.reshape(-1, distribution.shape[1]),
        scores,
        round((1 - renewed) * min(wanted, len(graph))),
    )
    graph = Graph(ends.reshape(graph.successors.shape), graph.depth, graph.phase, graph.quiet)
    kept = np.flatnonzero(_reachable(graph, distribution))
    graph, arrivals = graph.subset(kept), arrivals[kept]
    graph, parents = _grown(graph, arrivals, wanted - len(graph))
    arrivals = arrivals[parents] / np.bincount(parents)[parents, None, None].astype(np.float32)
    return Regraphed(graph, kept[parents], _carried(graph, arrivals), arrivals)


def _carried(graph: Graph, arrivals: Arrivals) -> Table:
    """What the edges carry into each node."""
    return graph.inflow @ arrivals.reshape(-1, arrivals.shape[2]) + LEAST_MASS


def _rivals(graph: Graph) -> Iterator[tuple[Nodes, Int[np.ndarray, " e"]]]:
    """Each set of nodes of one depth and phase, with the edges that end in it."""
    kind = graph.depth * (graph.phase.max() + 1) + graph.phase
    end_kind = kind[graph.successors.ravel()]
    for one in np.unique(end_kind):
        yield np.flatnonzero(kind == one), np.flatnonzero(end_kind == one)


def _redirected(
    graph: Graph, edges: Float[np.ndarray, "e x"], scores: Table, most: int
) -> Int[np.ndarray, " e"]:
    """Send each edge where what it carries scores most, among the `most` useful nodes."""
    best = graph.successors.ravel().copy()
    second, margin = best.copy(), np.full(len(best), np.inf)
    for nodes, group in _rivals(graph):
        if len(nodes) == 1:
            continue
        relative = scores[nodes] - scores[nodes].mean(0)
        for some in np.array_split(group, -(-len(group) // 2048)):  # to bound the memory
            totals, rows = edges[some] @ relative.T, np.arange(len(some))
            first = totals.argmax(1)
            top = totals[rows, first]
            totals[rows, first] = -np.inf
            runner_up = totals.argmax(1)
            best[some], second[some] = nodes[first], nodes[runner_up]
            margin[some] = top - totals[rows, runner_up]

    missed = np.bincount(best, margin, len(graph))
    in_use = np.flatnonzero(np.bincount(best, minlength=len(graph)))
    gone, needed = np.zeros((2, len(graph)), bool)
    for node in in_use[np.argsort(missed[in_use])][: max(len(in_use) - most, 0)]:
        heirs = second[best == node]
        if np.isfinite(missed[node]) and not needed[node] and not gone[heirs].any():
            gone[node] = needed[heirs] = True
    return np.where(gone[best], second, best)


def _reachable(graph: Graph, distribution: Table) -> Bool[np.ndarray, " n"]:
    """The nodes that can be reached from the heaviest one. No edge leaves this set."""
    reached = np.zeros(len(graph), bool)
    front = np.array([distribution.sum(1).argmax()])
    while len(front):
        reached[front] = True
        ends = np.unique(graph.successors[front])
        front = ends[~reached[ends]]
    return reached


def _misfits(graph: Graph, arrivals: Arrivals) -> Float[np.ndarray, " e"]:
    """How much each edge carries, times how far its posterior is from that of its end."""
    ends, edges = graph.successors.ravel(), arrivals.reshape(-1, arrivals.shape[2])
    centres = _carried(graph, arrivals)
    centres /= centres.sum(1, keepdims=True)
    weight = edges.sum(1)
    posteriors = edges / (weight[:, None] + LEAST_MASS**2)
    apart = np.sqrt(posteriors) - np.sqrt(centres)[ends]
    misfit = weight * np.einsum("ex,ex->e", apart, apart)
    # The heaviest edge into a node stays, or the node would only be renamed.
    order = np.lexsort((weight, ends))
    misfit[order[np.append(np.diff(ends[order]) > 0, True)]] = 0
    return misfit


def _grown(graph: Graph, arrivals: Arrivals, count: int) -> tuple[Graph, Nodes]:
    """Give the edges that fit worst a copy of their end, and of the silence that follows it."""
    misfit = _misfits(graph, arrivals)
    count = min(count, len(graph), int((misfit > 1e-12).sum()))
    if count <= 0:
        return graph, np.arange(len(graph))
    chosen = np.argsort(-misfit)[:count]
    chances = arrivals.sum(2) + LEAST_MASS**2
    stays_quiet = chances[:, graph.quiet] / chances.sum(1)
    onward = graph.successors[:, graph.quiet]
    stays_quiet *= graph.depth[onward] > graph.depth

    # Row i holds the nodes along the silence after edge i, and the misfit that reaches each.
    paths, needs = [graph.successors.ravel()[chosen]], [misfit[chosen]]
    while needs[-1].max() > needs[0][-1]:
        needs.append(needs[-1] * stays_quiet[paths[-1]])
        paths.append(onward[paths[-1]])
    path, need = np.stack(paths, 1), np.stack(needs, 1)
    copied = need >= np.sort(need, axis=None)[-count]
    names = len(graph) + np.cumsum(copied).reshape(copied.shape) - 1

    parents = np.concatenate([np.arange(len(graph)), path[copied]])
    successors = graph.successors[parents]
    linked = copied[:, 1:]
    successors[names[:, :-1][linked], graph.quiet] = names[:, 1:][linked]
    successors.ravel()[chosen[copied[:, 0]]] = names[copied[:, 0], 0]
    order = np.argsort(graph.depth[parents], kind="stable")
    grown = Graph(successors, graph.depth[parents], graph.phase[parents], graph.quiet)
    return grown.subset(order), parents[order]
