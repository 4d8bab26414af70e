"""The rate of a code with a memory of its own, in nats: the least entry of R + Pv − v, where

    R = E log Q(u | phase, z, n, this output, the classes of the next few) − E log p(u | phase, z).

Any guess Q will do. Here a level stands for level × flags + flag. docs/lower-bounds.md says why
it holds.
"""

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import Ball, ball, contract, entropy, normalised, surprise
from ehjax.proofs.checker._channel import Channel
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._parts import Parts
from ehjax.proofs.checker._reading import afford, require, whole

_MOST_SLOTS = 32


def codeword_rate(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    parts, slots = (
        Parts(channel, evidence),
        whole(evidence.fields["slots"], "slots", 1, _MOST_SLOTS),
    )
    flags = evidence.indices("flags", "lf", "f")
    policy = normalised(evidence.weights("policy", "czu"), 2)
    update = normalised(evidence.weights("update", "czuz"), 3)
    successors = normalised(evidence.weights("successors", "cnuyn"), 4)
    classes = normalised(evidence.weights("classes", "yk"), 1)
    evidence.sizes["s"] = flags.size
    weights = (
        evidence.weights("sending", "cmszux")
        * parts.feasible.repeat(flags.shape[1], 0)[:, None, None]
    )
    sending = normalised(weights, 5)
    mass, values = evidence.weights("mass", "cmszn"), evidence.reals("values", "cmszn")
    c, m, s, z, u, x, y, n, k = (evidence.sizes[axis] for axis in "cmszuxynk")
    require(c * m == parts.modes, "its phases do not hold the channel's modes")
    parts.states_by_phase(c)  # which tests the clock
    sequences = k ** (slots - 1)
    entries = c * z * u * max(max(m * s, n) * y * sequences, m * s * x * max(sequences // k, n))
    afford("the code", max(entries, c * u * x * n * n), entries * (n + z + max(x, y)) // 4)

    def after_sending(table: Ball) -> Ball:
        """The mean of [c, m, s, z, w] in the next slot, as [c, m, s, z, u, x, w]."""
        flag = np.arange(flags.shape[1])
        landing = parts.filled[..., None] * len(flag) + flags[parts.filled]
        afford("the code", table.mid.size * len(parts.units))
        arriving = table.reshape(c * m, s, -1)[:, landing].reshape(c * m, *parts.filled.shape, -1)
        ahead = parts.before_harvest(arriving).reshape(c, m, -1, z, table.shape[-1])
        stored = (parts.stored[:, None] * len(flag) + flag[:, None]).reshape(s, x)
        moved = contract("czup,cmkpw->cmkzuw", update, ahead)[:, :, stored]
        return Ball(np.moveaxis(moved.mid, 3, 5), np.moveaxis(moved.rad, 3, 5))

    noises = [contract("xy,yk->xk", parts.noise, classes)] * (slots - 1) + [parts.noise]
    outputs = contract("xy,cmszux->cmszuy", noises[0], sending)
    for noise in noises[1:]:
        later = after_sending(contract("czu,cmszuw->cmszw", policy, outputs))
        outputs = contract("xy,cmszuxw->cmszuyw", noise, sending[..., None] * later)
        outputs = outputs.reshape(c, m, s, z, u, -1)
    joint = policy[:, None, None, ..., None] * outputs
    surprises = surprise(np.einsum("cmszn,cmszuw->cznuw", mass, joint.mid, optimize=True), 3)
    rewards = entropy(policy, 2)[:, None, None, :, None] - contract(
        "cznuw,cmszuw->cmszn", surprises, joint
    )

    flows = (policy[:, None, None, ..., None] * sending)[..., None] * after_sending(ball(values))
    node_moves = contract("xy,cnuyp->cuxpn", parts.noise, successors)
    return (rewards + contract("cuxpn,cmszuxp->cmszn", node_moves, flows) - values).least()
