"""Choosing a finite set of beliefs about the state, and splitting every other belief over it.

Splitting a belief β into a mixture Σ w_k β_k tells the transmitter k for free, which can only raise
an upper bound (Lovejoy, 1991, Operations Research 39(1)). So every set and every split is valid,
and good ones tell it little. What a split tells is H(β) − Σ w_k H(β_k) nats, so the best split is
a small linear program. The first beliefs of every set are the states themselves.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ehjax.finite_state.common._q_graph import NOT_ZERO, Kernel, normalised

_ENTRIES_AT_ONCE = 2**18  # bounds the tables of the simplex method
_DIGITS = 10  # posteriors whose fingerprints agree to these share a split
_PIVOTS_PER_STATE = 6  # the most; a split that is cut short is still valid
_LEAST_RISE = 1e-6  # nats for a belief to enter a split; less may be float32 rounding
_LEAST_PIVOT = 1e-11  # dividing by less would spoil the inverse
SPOILT = 1e-6  # the relative error of a mixture at which it is given up

OUT_OF_FAVOUR = 0.01  # unused inputs count this much, or a coarse split would keep them unused
# Only the posteriors that tell most are candidates, which keeps each choice cheap.
_SHORTLIST_PER_BELIEF, _LEAST_SHORTLIST = 8, 64
_LEAST_TOLD = 1e-11  # nats per slot; if no split tells more, the set is complete
# A path of new beliefs ends when only this share of the flow is still on it. It keeps at most
# `_MOST_KEPT` in a slot, so that it always ends.
_FADED, _FIRST_FADED, _MOST_KEPT = 0.6, 0.1, 0.995
_KNOWN, _AT_REST = 1e-9, 1e-6  # it also ends this near to an old belief, or to its own last one
# In mean silences: the slots for the first beliefs' mass to settle, and the fewest added at once.
_SETTLING_SILENCES, _ADDED_SILENCES = 6, 3

Beliefs = Float[np.ndarray, "b s"]


class Splits(NamedTuple):
    """For each belief, input and output, the next belief as a mixture of those in the set."""

    chances: Float[np.ndarray, "b u y"]
    posteriors: Float[np.ndarray, "b u y s"]
    corners: Int[np.ndarray, "b u y s"]
    weights: Float[np.ndarray, "b u y s"]
    told: Float[np.ndarray, "b u y"]


def splits_of(kernel: Kernel, beliefs: Beliefs) -> Splits:
    """Split what each belief becomes in one slot."""
    joint = np.tensordot(beliefs, kernel, 1)
    chances = joint.sum(-1)
    posteriors = joint / np.where(chances > 0, chances, 1)[..., None]
    corners, weights = split(posteriors.reshape(-1, len(kernel)), beliefs)
    corners, weights = corners.reshape(joint.shape), weights.reshape(joint.shape)
    told = scipy.special.entr(posteriors).sum(-1) - (
        weights * scipy.special.entr(beliefs).sum(1)[corners]
    ).sum(-1)
    return Splits(chances, posteriors, corners, weights, np.maximum(told, 0))


def split(
    targets: Float[np.ndarray, "p s"], beliefs: Beliefs
) -> tuple[Int[np.ndarray, "p s"], Float[np.ndarray, "p s"]]:
    """The corners and weights of each target's mixture of most entropy."""
    states = targets.shape[1]
    # Many posteriors are equal but for rounding, and each is solved once.
    fingerprint = np.log(targets + NOT_ZERO) @ np.sqrt(np.arange(2, states + 2) + np.pi)
    _, first, copies = np.unique(fingerprint.round(_DIGITS), return_index=True, return_inverse=True)
    targets = targets[first]
    corners, weights = np.zeros(targets.shape, np.int32), np.zeros(targets.shape)
    supports, kinds = np.unique(np.packbits(targets > 0, axis=1), axis=0, return_inverse=True)
    for kind, packed in enumerate(supports):
        support = np.unpackbits(packed, count=states).astype(bool)
        if not (size := support.sum()):
            continue
        allowed = np.flatnonzero(~beliefs[:, ~support].any(1))
        rows, candidates = np.flatnonzero(kinds.ravel() == kind), beliefs[allowed][:, support]
        batches = -(-len(rows) * max(len(allowed), size**2) // _ENTRIES_AT_ONCE)
        for some in np.array_split(rows, min(batches, len(rows))):
            found, weights[some, :size] = _simplex(targets[some][:, support], candidates)
            corners[some, :size] = allowed[found]
    return corners[copies], weights[copies]


def _simplex(
    targets: Float[np.ndarray, "p s"], beliefs: Beliefs
) -> tuple[Int[np.ndarray, "p s"], Float[np.ndarray, "p s"]]:
    """The revised simplex method on all targets at once, starting from the states."""
    count, states = targets.shape
    entropy = scipy.special.entr(beliefs).sum(1)
    lifted = np.vstack([-beliefs.T, entropy]).astype(np.float32)
    corners, weights = np.tile(np.arange(states), (count, 1)), targets.copy()
    inverse, open_ = np.tile(np.eye(states), (count, 1, 1)), np.arange(count)
    for _ in range(_PIVOTS_PER_STATE * states):
        # The plane through the entropies of the corners; the belief farthest above it enters.
        plane = np.ones((len(open_), states + 1), np.float32)
        plane[:, :-1] = (entropy[corners[open_]][:, None] @ inverse)[:, 0]
        above = plane @ lifted
        entering = above.argmax(1)
        improves = above[np.arange(len(open_)), entering] > _LEAST_RISE
        open_, inverse, entering = open_[improves], inverse[improves], entering[improves]
        if not len(open_):
            break
        rows, now = np.arange(len(open_)), weights[open_]
        direction = (inverse @ beliefs[entering][..., None])[..., 0]
        room = np.where(direction > _LEAST_PIVOT, now / np.maximum(direction, _LEAST_PIVOT), np.inf)
        leaving = room.argmin(1)
        length = np.minimum(room[rows, leaving], 1)
        pivot = inverse[rows, leaving] / direction[rows, leaving, None]
        inverse -= direction[..., None] * pivot[:, None]
        inverse[rows, leaving] = pivot
        now = np.maximum(now - length[:, None] * direction, 0)
        now[rows, leaving] = length
        weights[open_], corners[open_, leaving] = now, entering
    # Where rounding spoilt a mixture, the states themselves are safe.
    mixtures = np.einsum("pk,pks->ps", weights, beliefs[corners])
    spoilt = ~(np.abs(mixtures - targets) <= SPOILT * targets).all(1)
    corners[spoilt], weights[spoilt] = np.arange(states), targets[spoilt]
    return corners, weights


def new_beliefs(
    kernel: Kernel,
    beliefs: Beliefs,
    splits: Splits,
    use: Float[np.ndarray, "b u"],
    quiet: int,
    count: int,
    faded: float = _FADED,
) -> tuple[Beliefs, Int[np.ndarray, " new"]]:
    """Up to `count` posteriors whose splits tell most, and the old belief nearest to each.

    Adding one posterior only postpones its split by a slot, so each comes with the path that it
    drifts along while the output stays quiet.
    """
    states = len(kernel)
    flow = (use[..., None] * splits.chances).ravel()
    told, posteriors = splits.told.ravel(), splits.posteriors.reshape(-1, states)
    shortlist = np.argsort(-flow * told)[: _SHORTLIST_PER_BELIEF * count + _LEAST_SHORTLIST]
    flow, told, posteriors = flow[shortlist], told[shortlist].copy(), posteriors[shortlist]
    roots, old_roots = np.sqrt(posteriors), np.sqrt(beliefs)
    policy = normalised(use, 1)
    found, parents = [], []
    while len(found) < count:
        # Twice the squared Hellinger distance is about the divergence, and stands in for a split.
        seed = (flow * told).argmax()
        if flow[seed] * told[seed] < _LEAST_TOLD:
            break
        belief, share = posteriors[seed], 1.0
        while share > faded and len(found) < count:
            root = np.sqrt(belief)
            nearness = old_roots @ root
            parent = nearness.argmax()
            if share < 1 and nearness[parent] > 1 - _KNOWN:
                break
            found.append(belief)
            parents.append(parent)
            told = np.minimum(told, np.maximum(4 - 4 * roots @ root, 0))
            onward = np.tensordot(belief, kernel[:, :, quiet], 1)
            chances = policy[parent] * onward.sum(1)
            likeliest = chances.argmax()
            share *= min(chances[likeliest], _MOST_KEPT)
            after = onward[likeliest] / max(onward[likeliest].sum(), NOT_ZERO)
            if np.sqrt(after) @ root > 1 - _AT_REST:
                break
            belief = after
        told[seed] = 0
    return np.reshape(found, (-1, states)), np.array(parents, int)


def first_beliefs(kernel: Kernel, quiet: int, silence: float, count: int) -> Beliefs:
    """Beliefs that follow whole silences exactly, for a transmitter that mostly takes input 0.

    Beliefs that are added against the best transmitter only ever close the gap that it is using,
    and where silences are long it soon finds the next one.
    """
    beliefs, inputs = np.eye(len(kernel)), kernel.shape[1]
    policy = np.full(inputs, 1 / silence / max(inputs - 1, 1))
    policy[0] = 1 - 1 / silence
    while len(beliefs) < count:
        splits, known = splits_of(kernel, beliefs), len(beliefs)
        chances = splits.weights * (policy[:, None] * splits.chances)[..., None]
        edges = splits.corners.ravel(), np.arange(known).repeat(chances[0].size)
        onward = scipy.sparse.csr_array((chances.ravel(), edges), (known, known))
        mass = np.full(known, 1 / known)
        for _ in range(round(_SETTLING_SILENCES * silence)):
            mass = onward @ mass
        wanted = min(count - known, max(known // 2, round(_ADDED_SILENCES * silence)))
        use = np.outer(mass, policy)
        fresh, _ = new_beliefs(kernel, beliefs, splits, use, quiet, wanted, _FIRST_FADED)
        if not len(fresh):
            break
        beliefs = np.concatenate([beliefs, fresh])
    return beliefs
