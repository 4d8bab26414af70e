"""The delay bounds, in nats: max(Tv − v) over a window of k clean outputs z and a node n.

In `delay_bound` the transmitter knows the state s, and the symbol x earns

    E[−log r(Y_k | n, classes of Y_0 … Y_k−1) | z_0 … z_k−1, s, x] − H(Y | s, x).

In `belief_delay_bound` it has a belief β and a plan for j − 1 slots in place of s. An action
extends the plan to p, and the entropy is that of p's last output, given p, β and its other outputs.

In a flat index the newest z is the highest digit. docs/upper-bounds.md says why the bounds hold.
"""

import functools
import itertools

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import blocks, contract, entropy
from ehjax.proofs.checker._channel import Channel, every_action
from ehjax.proofs.checker._dual import read_splits
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._plans import every_plan, plan_entropies
from ehjax.proofs.checker._reading import afford, require, whole
from ehjax.proofs.checker._window import clean_costs, read_contexts


def delay_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    require(not feedback, "it does not hold with feedback")
    (kernel, _), (noise, _), misfit = channel.split(evidence)
    (s, x, z, _), y = kernel.shape, noise.shape[1]
    evidence.sizes.update(s=s, y=y)
    past, _, members, successors, costs = read_contexts(evidence)
    n, c = successors.shape
    entries = n * s * max(x, z, c) * max(z, c) ** past
    afford("the delay bound", entries, entries * (x * s + y + c * past))
    evidence.sizes.update(w=z**past)
    values = evidence.reals("values", "wns")

    by_class, costs = clean_costs(noise, members, costs, past)
    ahead = contract("oc,wnct->wont", by_class, values[:, successors]).reshape(z, -1, n, s)
    gains = contract("sxzt,zwnt->wnsx", kernel, ahead + costs.reshape(z, -1, n, 1))
    entropies = entropy(contract("sxz,zy->sxy", kernel.sum(3), noise), 2)
    return (gains - entropies - values[..., None]).largest() + misfit


def belief_delay_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    require(not feedback, "it does not hold with feedback")
    kernel, (noise, _), misfit = channel.split(evidence)
    (s, _, z, _), y = kernel.possible.shape, noise.shape[1]
    evidence.sizes.update(s=s, z=z, y=y)
    slots = whole(evidence.fields["plan_slots"], "plan_slots", 1, 8)
    support = evidence.weights("beliefs", "bs") > 0
    # Where every belief is sure of the state, a map for one slot is no more than a symbol.
    if slots > 1 or len(support) > s:
        kernel = every_action(channel, kernel)
    past, _, members, successors, costs = read_contexts(evidence)
    require(past > 0, "its window is empty")
    b, u, (n, c) = len(support), kernel.possible.shape[1], successors.shape
    lists = every_plan(kernel.ball, np.ones((u, z), bool), slots)
    (action, onward, prefix, _), w = lists[-1], n * z**past
    evidence.sizes.update(u=u, q=len(lists[-2].action), w=w)
    beliefs, corners, weights, rest = read_splits(kernel.ball, evidence, "z")
    values, k, block = evidence.reals("values", "qbw"), corners.shape[3], max(y, z) ** slots
    # A step in Python takes as long as a few thousand entries.
    work = len(action) * z * (b * ((k + s) * w + 64 * block) + 8192)
    afford(
        "the delay bound",
        max(values.size * max(z, c), k * w, b * block, n * max(z, c) ** (past + 1)),
        work,
    )

    live = evidence.indices("live", "ns", 2) == 1
    reached = live @ kernel.possible.any((1, 2))
    require(live.any(0).all(), "some state has no live node")
    require((reached[:, None] <= live[successors]).all(), "a path leaves the live pairs")
    in_step = np.tile(~(support @ ~live.T), z**past)

    by_class, costs = clean_costs(noise, members, costs, past)
    ahead = contract("oc,qbrnc->qbron", by_class, values.reshape(-1, b, w // n, n)[..., successors])
    # Its weights below are not negative, so its upper end will do.
    ahead = (ahead.reshape(-1, b, z, w) + costs.reshape(z, w)).upper()
    entropies, residuals = plan_entropies(lists, beliefs, noise, slots), []
    for plan, some in itertools.product(range(len(action)), blocks(b, k * w)):
        gains = -entropies[plan, some, None] - values[prefix[plan], some]
        for clean, later in enumerate(onward[plan]):
            at, after = (some, action[plan], clean), ahead[later, :, clean]
            gains += contract("bk,bkw->bw", weights[at], after[corners[at]])
            gains += contract("bs,sw->bw", rest[at], after[:s])
        if in_step[some].any():
            residuals.append(gains.largest(in_step[some]))
    return functools.reduce(arb.max, residuals) + misfit
