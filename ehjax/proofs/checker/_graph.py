"""An output graph: from node n, output y leads to node `successors[n, y]`."""

import numpy as np

from ehjax.proofs.checker._balls import blocks
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._laws import Chances
from ehjax.proofs.checker._reading import afford, require


def read_graph(kernel: Chances, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The successors, and the `live[n, s]` pairs, which no path can leave.

    Every state has a live node to start at, so an inequality need hold only at live pairs.
    """
    successors = evidence.indices("successors", "ny", "n")
    live = evidence.indices("live", "ns", 2) == 1
    require(live.any(0).all(), "some state has no live node")
    moves = kernel.possible.any(1).astype(float)
    afford("the graph", moves.size, len(live) * moves.size // 8)
    for nodes in blocks(len(live), moves[0].size):
        reached = np.tensordot(live[nodes], moves, 1) > 0
        require((reached <= live[successors[nodes]]).all(), "a path leaves the live pairs")
    return successors, live
