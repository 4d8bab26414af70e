"""Both ends for a receiver that knows the state, in nats. With K = p(y, s′ | x, s) they are

    the largest  D(K(· | x, s) ‖ r(· | s)) + E[v(S′) − v(s) | x, s]  of an input that can recur, and
    the least    I(X; Y, S′ | s) + E[v(S′) − v(s) | s]  of a state that recurs under a policy.

The first bounds every capacity. The second is achievable if both sides do know the state.
"""

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import Ball, ball, contract, entropy, normalised, surprise
from ehjax.proofs.checker._channel import Channel, sized
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._laws import reachable
from ehjax.proofs.checker._reading import MAX_STEPS, require


def genie_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    kernel, possible = sized(channel.symbol_kernel(), evidence)
    test_law = evidence.weights("test_law", "sys")
    divergences = contract("syt,sxyt->sx", surprise(test_law, (1, 2)), kernel)
    advantages = divergences - entropy(kernel, (2, 3)) + _drifts(kernel, evidence)
    return advantages.largest(_lasting(possible, channel.feasible))


def revealed_rate(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    kernel, possible = sized(channel.symbol_kernel(), evidence)
    weights = evidence.weights("policy", "su") * channel.feasible
    require(weights.any(1).all(), "its policy has no feasible input in some state")
    used = possible & (weights > 0)[..., None, None]
    require((used.any(1).sum(2) <= 1).all(), "the outputs do not reveal the state")
    known = feedback or channel.sees_state or (used.any(2).sum(2) <= 1).all()
    require(known, "the transmitter does not know the state without feedback")

    policy = normalised(weights, 1)
    outcomes = entropy(contract("sx,sxyt->syt", policy, kernel), (1, 2))
    rest = contract("sx,sx->s", policy, _drifts(kernel, evidence) - entropy(kernel, (2, 3)))
    reach = reachable(used.max((1, 2)))
    return (outcomes + rest).least(~(reach > reach.T).max(1) & reach[channel.first].any(0))


def _drifts(kernel: Ball, evidence: Evidence) -> Ball:
    """E[v(S′) − v(s) | x, s]. On a slow chain v needs many digits, so it is a sum of two rows."""
    evidence.sizes["2"] = 2
    values = evidence.reals("values", "2s")
    changes = (ball(values[:, None]) - values[:, :, None]).sum(0)
    return contract("st,sxt->sx", changes, kernel.sum(2))


def _lasting(possible: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Drop the inputs after which the chain may never return, since they are used finitely often.

    Dropping some can cut other ways back. Stopping early only leaves the bound higher.
    """
    moves = possible.max(2)
    for _ in range(MAX_STEPS // (len(moves) ** 3 + 8 * moves.size)):
        returns = reachable((moves & kept[..., None]).max(1)).T
        before, kept = kept, kept & (moves <= returns[:, None]).all(2)
        if (kept == before).all():
            break
    return kept
