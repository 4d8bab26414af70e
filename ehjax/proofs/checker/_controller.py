"""A lower bound on a controller's rate, in nats: min(Tv − v) over nodes n, states and memories m.

For any positive table c(u, m, y | n), a slot's reward is

    log c(u, m, y | n) − log Σ over u, m of  c(u, m, y | n) π(u | n, m) update(m′ | u, m, y).

Input 0 moves a memory one block of `heads` on. Every other move, and input 0 from the last block,
goes to the first block by `update`. docs/proofs.md says why the bound holds.
"""

import functools

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import (
    TINY,
    Ball,
    blocks,
    concatenate,
    contract,
    log,
    normalised,
    surprise,
)
from ehjax.proofs.checker._channel import Channel, driven_kernel, knows, merged
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._graph import read_graph
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._laws import Chances
from ehjax.proofs.checker._reading import afford, require


def controller_rate(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    needless = isinstance(channel, Harvesting) and channel.gains_nothing_from_feedback()
    heard = feedback or needless or knows(channel, np.arange(channel.outputs))
    require(heard, "it reads the outputs, which needs feedback")
    return _floor(driven_kernel(channel, channel.symbol_kernel(), evidence), evidence, blind=False)


def blind_controller_rate(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    kernel = merged(driven_kernel(channel, channel.symbol_kernel(), evidence), evidence)
    if "heard" in evidence.fields:
        labels = evidence.indices("heard", "y", channel.outputs)
        require(feedback or knows(channel, labels), "it hears what needs feedback")
    return _floor(kernel, evidence, blind=True)


def noiseless_controller_rate(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    """Noise costs at most the entropy of the clean outputs given the noisy ones."""
    clean, (noise, _), misfit = channel.split(evidence)
    lost = (noise * surprise(noise.mid, 0)).sum(1).largest() + misfit
    return _floor(driven_kernel(channel, clean, evidence), evidence, blind=False) - lost


def _floor(kernel: Chances, evidence: Evidence, blind: bool) -> arb:
    successors, live = read_graph(kernel, evidence)
    mass, values = evidence.weights("mass", "nsm"), evidence.reals("values", "nsm")
    if blind:
        policies, rows = evidence.weights("policy", "cum"), _clock(evidence, successors)
        if "heard" in evidence.fields:
            update = evidence.weights("update", "umgh")
            afford("the controller", update[:, :, 0].size * evidence.sizes["y"])
            update = update[:, :, evidence.indices("heard", "y", "g")]
        else:
            update = evidence.weights("update", "umh")[:, :, None]
    else:
        policies, rows = evidence.weights("policy", "num"), np.arange(len(live))
        update = evidence.weights("update", "umyh")
    n, s, u, y, m, h = (evidence.sizes[axis] for axis in "nsuymh")
    require(h <= m, "there are more heads than memories")
    per_node = m * (s * u + u * y + y * s) + s * u * y * h
    products = s * y * (u * h * (s + m) + m * (s + u))
    afford("the controller", max(per_node, u * m * y * h), n * (16 * per_node + products // 8))

    counting = m - h
    by_update = (np.arange(u)[:, None] > 0) | (np.arange(m) >= counting)
    update = normalised(update.repeat(y // update.shape[2], 2), 3) * by_update[..., None, None]
    outputs, surpluses = kernel.ball.sum(3), []
    for nodes in blocks(n, per_node // 4 + 1):
        policy = normalised(policies[rows[nodes]], 1)
        # Bayes' rule for `mass` makes the best c. It may be rounded, since any c is valid.
        c = np.einsum("nsm,suy->numy", _shares(mass[nodes]), outputs.mid, optimize=True) + TINY
        joint = policy[..., None] * c
        headed = contract("umyh,numy->nyh", update, joint)
        counted = Ball(*(part[:, 0, :counting].swapaxes(1, 2) for part in (joint.mid, joint.rad)))
        arriving = concatenate([headed, counted], 2)

        ahead = -log(arriving.upper())[:, :, None] + values[successors[nodes]]
        onto_heads = contract("suyt,nyth->nsuyh", kernel.ball, ahead[..., :h])
        gains = contract("umyh,nsuyh->nsum", update, onto_heads)
        gains += contract("suy,numy->nsum", outputs, log(c))
        surplus = contract("num,nsum->nsm", policy, gains) - values[nodes]
        if counting:
            onward = contract("syt,nytm->nsm", kernel.ball[:, 0], ahead[..., h:])
            early = surplus[..., :counting] + policy[:, None, 0, :counting] * onward
            surplus = concatenate([early, surplus[..., counting:]], 2)
        if live[nodes].any():
            surpluses.append(surplus.least(live[nodes, :, None]))
    return functools.reduce(arb.min, surpluses)


def _clock(evidence: Evidence, successors: np.ndarray) -> np.ndarray:
    """Each node's row of the policy, which the transmitter must know without the outputs."""
    clock = evidence.indices("clock", "n", "c")
    tick = np.zeros(evidence.sizes["c"], int)
    tick[clock] = clock[successors[:, 0]]
    require((clock[successors] == tick[clock, None]).all(), "its clock depends on the outputs")
    return clock


def _shares(mass: np.ndarray) -> np.ndarray:
    return mass / (mass.sum((1, 2), keepdims=True) + TINY)
