"""The dual bound, in nats: max(Tv − v) over nodes n and beliefs β, where

    (Tv)(n, β) = max over u of  D(p(· | β, u) ‖ r(· | n)) + E v(n′, β′),

and each next belief β′ is split exactly over the listed ones. See docs/upper-bounds.md.
"""

import functools

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import (
    Ball,
    blocks,
    concatenate,
    contract,
    entropy,
    normalised,
    surprise,
)
from ehjax.proofs.checker._channel import Channel, every_action, every_map, sized
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._graph import read_graph
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._laws import MAX_NUMBERS
from ehjax.proofs.checker._reading import Unproved, afford, require, whole

_NODES_AT_ONCE = 64
_SLACK = 1e-12  # of a mixture, so that rounding does not spoil its fit


def dual_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    kernel = every_action(channel, channel.symbol_kernel())
    successors, live = read_graph(sized(kernel, evidence), evidence)
    return _largest_residual(kernel.ball, evidence, successors, live, [np.arange(len(live))])


def clocked_dual_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    """States and maps are those of one phase, and u stands for phase × maps + map."""
    if not isinstance(channel, Harvesting):
        raise Unproved("only a harvesting channel has a clock")
    period = whole(evidence.fields["period"], "period", 1, MAX_NUMBERS)
    members, kernel = channel.states_by_phase(period), channel.symbol_kernel()
    states, outputs = members.shape[1], channel.outputs
    maps = every_map(channel.feasible[members[0]], period * states**2 * outputs)
    by_phase = [
        kernel.ball[now[:, None], maps][..., later]
        for now, later in zip(members, np.roll(members, -1, 0), strict=True)
    ]
    evidence.sizes.update(s=states, u=period * maps.shape[1], y=outputs)
    successors, phases = (
        evidence.indices("successors", "ny", "n"),
        evidence.indices("phases", "n", period),
    )
    require((phases[successors] == (phases[:, None] + 1) % period).all(), "its graph skips a phase")
    nodes = [np.flatnonzero(phases == phase) for phase in range(period)]
    live = np.ones((len(phases), states), bool)
    return _largest_residual(concatenate(by_phase, 1), evidence, successors, live, nodes)


def _largest_residual(
    kernel: Ball, evidence: Evidence, successors: np.ndarray, live: np.ndarray, nodes: list
) -> arb:
    """`nodes` lists those of each phase, which take that phase's share of the inputs."""
    test_law, values = evidence.weights("test_law", "ny"), evidence.reals("values", "nb")
    beliefs, corners, weights, rest = read_splits(kernel, evidence, "y")
    n, b, s, u, y, k = (evidence.sizes[axis] for axis in "nbsuyk")
    u //= len(nodes)
    afford("the dual bound", max(u * y * k, b * y), b * u * y * n * (k + 4 + s // 8))
    noise = entropy(contract("suy,bs->buy", kernel.sum(3), beliefs), 2)
    support = (evidence.weights("beliefs", "bs") > 0).astype(float)

    residuals, output = [], np.arange(y)[:, None]
    step = max(min(_NODES_AT_ONCE, 2**22 // max(b * y, u * y * k)), 1)
    groups = [
        (slice(phase * u, (phase + 1) * u), own[first : first + step])
        for phase, own in enumerate(nodes)
        for first in range(0, len(own), step)
    ]
    for inputs, few in groups:
        ahead = surprise(test_law[few], 1)[..., None] + values[successors[few]]
        # Its weights below are not negative, so its upper end will do.
        ahead = np.ascontiguousarray(ahead.upper().transpose(1, 2, 0))
        in_step = support @ ~live[few].T == 0
        for some in blocks(b, u * y * k * step // 2 + 1):
            at = some, inputs
            gains = contract("buyk,buykn->bun", weights[at], ahead[output, corners[at]])
            gains += contract("buys,ysn->bun", rest[at], ahead[:, :s])
            residual = gains - noise[at][..., None] - values[few, some].T[:, None]
            if in_step[some].any():
                residuals.append(residual.largest(in_step[some, None]))
    return functools.reduce(arb.max, residuals)


def read_splits(
    kernel: Ball, evidence: Evidence, output: str
) -> tuple[Ball, np.ndarray, np.ndarray, Ball]:
    """The beliefs, and p(y, s′ | β, u) as corners, their weights, and weights on the states."""
    beliefs, axes = evidence.weights("beliefs", "bs"), f"bu{output}k"
    corners, weights = evidence.indices("corners", axes, "b"), evidence.weights("weights", axes)
    (b, u, y, k), s = corners.shape, beliefs.shape[1]
    afford("the splits", max(b, k) * u * y * s, b * u * y * 8 * k * s)
    require(np.array_equal(beliefs[:s], np.eye(s)), "the first beliefs are not the states")
    laws = normalised(beliefs, 1)
    joint = contract("suyt,bs->buyt", kernel, laws)
    rest = Ball(joint.mid.copy(), joint.rad.copy())
    for some in blocks(b, u * y * k * s):
        at = corners[some]
        weights[some], left = _split(joint[some], weights[some], laws[at], beliefs[at] > 0)
        rest.mid[some], rest.rad[some] = left.mid, left.rad
    return laws, corners, weights, rest


def _split(
    joint: Ball, weights: np.ndarray, corners: Ball, support: np.ndarray
) -> tuple[np.ndarray, Ball]:
    """Shrink a mixture until it surely fits under p(y, s′). What is left goes to the states."""
    used = ((weights > 0)[..., None] & support).any(3)
    mixture = contract("buyk,buykt->buyt", weights, corners)
    room = np.where(used, joint.lower() / mixture.upper(), np.inf).min(3, keepdims=True)
    weights = weights * np.clip(room * (1 - _SLACK), 0, joint.mid.sum(3, keepdims=True))
    rest = joint - contract("buyk,buykt->buyt", weights, corners)
    fits = (~used | (rest.lower() >= 0)).all(3, keepdims=True)
    weights = np.where(fits, weights, 0)
    return weights, joint - contract("buyk,buykt->buyt", weights, corners)
