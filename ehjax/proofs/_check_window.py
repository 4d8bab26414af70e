"""The window bound, in nats: max(Tv − v) over a state s and the next k inputs, with the reward

    E[−log r(Y_k | classes of Y_0 … Y_k−1) | s, u_0 … u_k] − H(Y_j | Y_0 … Y_j−1, s, u_0 … u_j).

In a flat index the newest symbol is the highest digit. docs/proofs.md says why the bound holds.
"""

import numpy as np
from flint import arb

from ehjax.proofs._check_balls import contract, surprise
from ehjax.proofs._check_channel import Bare, Channel, sized
from ehjax.proofs._check_evidence import Evidence
from ehjax.proofs._check_laws import block_laws, last_entropy
from ehjax.proofs._check_reading import afford, require, whole

_MAX_SLOTS = 32
_MAX_CLASSES = 1024


def window_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    require(not feedback, "it does not hold with feedback")
    require(isinstance(channel, Bare), "it does not hold for a transmitter that sees its battery")
    kernel = sized(channel.symbol_kernel(), evidence).ball
    past = whole(evidence.fields["past"], "past", 0, _MAX_SLOTS)
    noise_slots = whole(evidence.fields["noise_slots"], "noise_slots", 1, past + 1)
    c = whole(evidence.fields["class_count"], "class_count", 1, _MAX_CLASSES)
    s, u, y, _ = kernel.shape
    entries = s * max(u * max(u, c) ** past, (u * y) ** noise_slots, s * u * c)
    afford("the window", max(entries, y * c), entries * (past + 1) * (s * c + y) // 8)
    evidence.sizes.update(p=c**past, w=u**past)
    classes = evidence.indices("classes", "y", c)
    test_law, values = evidence.weights("test_law", "yp"), evidence.reals("values", "sw")

    by_class = contract("suyt,yc->suct", kernel, classes[:, None] == np.arange(c))
    rewards = contract("suy,yr->sru", kernel.sum(3), surprise(test_law, 0))
    for _ in range(past):
        rewards = contract("suct,tcr->sru", by_class, rewards.reshape(s, c, -1))
    noise = last_entropy(block_laws(kernel, noise_slots))
    rewards = rewards.reshape(s, -1, u**noise_slots) - noise[:, None]
    onward = contract("sut,tr->sru", kernel.sum(2), values)
    return (rewards.reshape(s, u, -1) + onward.reshape(s, u, -1) - values[:, None]).largest()
