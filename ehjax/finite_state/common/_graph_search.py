"""Learning an output graph, as k-means learns its centres.

Any graph gives true bounds. A good one has nodes that stand for clusters of the receiver's
posterior about what is hidden. `_layered_graph` names the tables. `worth[n, x]` says how welcome
it is to arrive at node n with x hidden: the higher, the better for the bound.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ehjax.finite_state.common._layered_graph import LEAST_MASS, Arrivals, Graph, Nodes, Table

_EDGES_AT_ONCE = 2048  # bounds the table of scores of edges against nodes
_LEAST_MISFIT = 1e-12  # an edge that fits better than this gets no node of its own


class Regraphed(NamedTuple):
    graph: Graph
    parents: Nodes  # the old node whose settings each new one takes over
    mass: Table
    arrivals: Arrivals


def regraph(
    graph: Graph, mass: Table, arrivals: Arrivals, worth: Table, wanted: int, renewed: float
) -> Regraphed:
    """Redirect the edges, drop the share `renewed` of the nodes, and grow to `wanted` nodes."""
    ends = _redirected(
        graph,
        arrivals.reshape(-1, mass.shape[1]),
        worth,
        round((1 - renewed) * min(wanted, len(graph))),
    )
    graph = Graph(ends.reshape(graph.successors.shape), graph.depth, graph.phase, graph.quiet)
    kept = np.flatnonzero(_reachable(graph, mass))
    graph, arrivals = graph.subset(kept), arrivals[kept]
    graph, parents = _grown(graph, arrivals, wanted - len(graph))
    arrivals = arrivals[parents] / np.bincount(parents)[parents, None, None].astype(np.float32)
    return Regraphed(graph, kept[parents], _carried_mass(graph, arrivals), arrivals)


def _carried_mass(graph: Graph, arrivals: Arrivals) -> Table:
    """What the edges carry into each node."""
    return graph.inflow @ arrivals.reshape(-1, arrivals.shape[2]) + LEAST_MASS


def _rivals(graph: Graph) -> Iterator[tuple[Nodes, Int[np.ndarray, " e"]]]:
    """Each set of nodes of one depth and phase, with the edges that end in it."""
    kind = graph.depth * (graph.phase.max() + 1) + graph.phase
    end_kind = kind[graph.successors.ravel()]
    for one in np.unique(end_kind):
        yield np.flatnonzero(kind == one), np.flatnonzero(end_kind == one)


def _redirected(
    graph: Graph, edges: Float[np.ndarray, "e x"], worth: Table, most: int
) -> Int[np.ndarray, " e"]:
    """Send each edge where what it carries is worth most, among the `most` useful nodes."""
    best = graph.successors.ravel().copy()
    second, margin = best.copy(), np.full(len(best), np.inf)
    for nodes, group in _rivals(graph):
        if len(nodes) == 1:
            continue
        relative = worth[nodes] - worth[nodes].mean(0)
        for some in np.array_split(group, -(-len(group) // _EDGES_AT_ONCE)):
            scores, rows = edges[some] @ relative.T, np.arange(len(some))
            first = scores.argmax(1)
            top = scores[rows, first]
            scores[rows, first] = -np.inf
            runner_up = scores.argmax(1)
            best[some], second[some] = nodes[first], nodes[runner_up]
            margin[some] = top - scores[rows, runner_up]

    missed = np.bincount(best, margin, len(graph))
    in_use = np.flatnonzero(np.bincount(best, minlength=len(graph)))
    gone, needed = np.zeros((2, len(graph)), bool)
    for node in in_use[np.argsort(missed[in_use])][: max(len(in_use) - most, 0)]:
        heirs = second[best == node]
        if np.isfinite(missed[node]) and not needed[node] and not gone[heirs].any():
            gone[node] = needed[heirs] = True
    return np.where(gone[best], second, best)


def _reachable(graph: Graph, mass: Table) -> Bool[np.ndarray, " n"]:
    """The nodes that can be reached from the heaviest one. No edge leaves this set."""
    reached = np.zeros(len(graph), bool)
    front = np.array([mass.sum(1).argmax()])
    while len(front):
        reached[front] = True
        ends = np.unique(graph.successors[front])
        front = ends[~reached[ends]]
    return reached


def _misfits(graph: Graph, arrivals: Arrivals) -> Float[np.ndarray, " e"]:
    """How much each edge carries, times how far its posterior is from that of its end."""
    ends, edges = graph.successors.ravel(), arrivals.reshape(-1, arrivals.shape[2])
    centres = _carried_mass(graph, arrivals)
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
    count = min(count, len(graph), int((misfit > _LEAST_MISFIT).sum()))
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
