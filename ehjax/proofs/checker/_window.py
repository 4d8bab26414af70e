"""The window bound, in nats: max(Tv − v) over a state s, a node n and k inputs, with the reward

    E[−log r(Y_k | n, classes of Y_0 … Y_k−1) | s, u_0 … u_k] − H(Y_j | Y_0 … Y_j−1, s, u_0 … u_j).

In a flat index the newest symbol is the highest digit, and n the lowest. docs/upper-bounds.md says
why the bound holds.
"""

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import Ball, contract, surprise
from ehjax.proofs.checker._channel import Channel, sized
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._laws import block_laws, last_entropy
from ehjax.proofs.checker._reading import afford, require, whole

_MAX_SLOTS = 32


def window_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    require(not feedback, "it does not hold with feedback")
    require(
        not channel.sees_state, "it does not hold for a transmitter that sees its battery or state"
    )
    kernel = sized(channel.symbol_kernel(), evidence).ball
    past, noise_slots, members, successors, costs = read_contexts(evidence)
    (s, u, y, _), (n, c) = kernel.shape, successors.shape
    entries = s * max(n * c * u * max(u, c) ** past, (u * y) ** noise_slots, s * u * c)
    afford("the window", entries, entries * (past + 1) * (s + y) // 8)
    evidence.sizes.update(w=u**past)
    values = evidence.reals("values", "snw")

    by_class = contract("suyt,yc->suct", kernel, members)
    rewards = contract("suy,yr->sru", kernel.sum(3), costs)
    for _ in range(past):
        rewards = contract("suct,tcr->sru", by_class, rewards.reshape(s, c, -1))
    noise = last_entropy(block_laws(kernel, noise_slots))
    rewards = rewards.reshape(s, -1, u**noise_slots) - noise[:, None]
    onward = contract("suct,tncr->snru", by_class, values[:, successors])
    gains = rewards.reshape(s, n, u, -1) + onward.reshape(s, n, u, -1)
    return (gains - values[:, :, None]).largest()


def read_contexts(evidence: Evidence) -> tuple[int, int, np.ndarray, np.ndarray, Ball]:
    """k, j + 1, whether each output is in each class, the graph on the classes, and −log r."""
    past = whole(evidence.fields["past"], "past", 0, _MAX_SLOTS)
    noise_slots = whole(evidence.fields.get("noise_slots", 1), "noise_slots", 1, past + 1)
    successors = evidence.indices("successors", "nc", "n")
    nodes, count = successors.shape
    afford("the window", evidence.sizes["y"] * count * max(nodes * count ** max(past - 1, 0), 1))
    evidence.sizes.update(p=nodes * count**past)
    members = evidence.indices("classes", "y", count)[:, None] == np.arange(count)
    return past, noise_slots, members, successors, surprise(evidence.weights("test_law", "yp"), 0)


def clean_costs(noise: Ball, members: np.ndarray, costs: Ball, past: int) -> tuple[Ball, Ball]:
    """Given clean outputs z: the distribution of the class, and E[−log r | z_0 … z_k, n]."""
    by_class = contract("xy,yc->xc", noise, members)
    costs = contract("xy,yr->xr", noise, costs)
    for slot in range(1, past + 1):
        costs = costs.reshape(noise.shape[0] ** slot, members.shape[1], -1)
        costs = contract("xc,acr->axr", by_class, costs)
    return by_class, costs
