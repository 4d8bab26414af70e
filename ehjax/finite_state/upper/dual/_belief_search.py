"""Choosing a finite set of beliefs about the state, and splitting every other belief over it.

Splitting a belief β into a mixture Σ w_k β_k tells the transmitter k for free. So every set and
every split gives a true upper bound, and good ones tell it little. A split tells
H(β) − Σ w_k H(β_k) nats, so the best one is a small linear program. The first beliefs of every set
are the states themselves. The set grows by the posteriors whose splits tell most.

Each step exists twice: on the host, where the set can grow, and in JAX, where it has a fixed
number of places that start as copies of the states.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from jaxtyping import Array, Float, Int

from ehjax.finite_state.common._q_graph import NOT_ZERO, Kernel, normalised
from ehjax.finite_state.upper._process_search import Rounds
from ehjax.finite_state.upper.dual._judge import BeliefMoves, DenseMoves

Beliefs = Float[np.ndarray, "b s"]


class BeliefSettings(NamedTuple):
    """How beliefs are split and chosen.

    Attributes:
        spoilt: If rounding leaves a mixture this relative error, the states replace its corners.
            That tells the transmitter all, and it soon steers there, so it is a last resort.
        unused: An input that is not in use counts with this share, or a coarse split of its
            posteriors would keep it unused.
        least_told: If no split tells more nats per slot, the set is complete.
        fading: Adding one posterior only postpones its split by a slot, so each comes with the
            path that it most likely follows. The path ends when only this share is still on it.
        long_fading: The same for the first beliefs, and for a set of fixed size.
        at_rest: A path also ends where a slot moves the belief less, in squared Hellinger distance.
    """

    spoilt: float = 1e-3
    unused: float = 0.01
    least_told: float = 1e-11
    fading: float = 0.6
    long_fading: float = 0.1
    at_rest: float = 1e-6


BELIEFS = BeliefSettings()


class Splits(NamedTuple):
    """For each belief, input and output, the next belief as a mixture of those in the set."""

    chances: Float[Any, "b u y"]
    posteriors: Float[Any, "b u y s"]
    corners: Int[Any, "b u y s"]
    weights: Float[Any, "b u y s"]
    told: Float[Any, "b u y"]


def splits_of(kernel: Any, beliefs: Any, solver: Callable[[Any, Any], Any]) -> Splits:
    """Split what each belief becomes in one slot: on the host or in JAX, as the solver is."""
    xp, entr = (
        (np, scipy.special.entr)
        if isinstance(beliefs, np.ndarray)
        else (jnp, jax.scipy.special.entr)
    )
    joint = xp.tensordot(beliefs, kernel, 1)
    chances = joint.sum(-1)
    posteriors = joint / xp.where(chances > 0, chances, 1)[..., None]
    found = solver(posteriors.reshape(-1, len(kernel)), beliefs)
    corners, weights = (one.reshape(joint.shape) for one in found)
    told = entr(posteriors).sum(-1) - (weights * entr(beliefs).sum(1)[corners]).sum(-1)
    return Splits(chances, posteriors, corners, weights, xp.maximum(told, 0))


def split(
    targets: Float[np.ndarray, "p s"], beliefs: Beliefs, pause: Callable[[], None] = lambda: None
) -> tuple[Int[np.ndarray, "p s"], Float[np.ndarray, "p s"]]:
    """The corners and weights of each target's mixture of most entropy."""
    states, entries_at_once = targets.shape[1], 2**18
    # Many posteriors are equal but for rounding, and each is solved once.
    fingerprint = np.log(targets + NOT_ZERO) @ np.sqrt(np.arange(2, states + 2) + np.pi)
    _, first, copies = np.unique(fingerprint.round(10), return_index=True, return_inverse=True)
    targets = targets[first]
    corners, weights = np.zeros(targets.shape, np.int32), np.zeros(targets.shape)
    supports, kinds = np.unique(np.packbits(targets > 0, axis=1), axis=0, return_inverse=True)
    for kind, packed in enumerate(supports):
        support = np.unpackbits(packed, count=states).astype(bool)
        if not (size := support.sum()):
            continue
        allowed = np.flatnonzero(~beliefs[:, ~support].any(1))
        rows, candidates = np.flatnonzero(kinds.ravel() == kind), beliefs[allowed][:, support]
        batches = -(-len(rows) * max(len(allowed), size**2) // entries_at_once)
        for some in np.array_split(rows, min(batches, len(rows))):
            pause()
            found, weights[some, :size] = _simplex(targets[some][:, support], candidates)
            corners[some, :size] = allowed[found]
    return corners[copies], weights[copies]


def _simplex(
    targets: Float[np.ndarray, "p s"], beliefs: Beliefs
) -> tuple[Int[np.ndarray, "p s"], Float[np.ndarray, "p s"]]:
    """The revised simplex method on all targets at once. A split that is cut short is valid."""
    (count, states), least_rise, least_pivot = targets.shape, 1e-6, 1e-11
    entropy = scipy.special.entr(beliefs).sum(1)
    lifted = np.vstack([-beliefs.T, entropy]).astype(np.float32)
    corners, weights = np.tile(np.arange(states), (count, 1)), targets.copy()
    inverse, open_ = np.tile(np.eye(states), (count, 1, 1)), np.arange(count)
    for _ in range(6 * states):
        # The plane through the entropies of the corners; the belief farthest above it enters.
        plane = np.ones((len(open_), states + 1), np.float32)
        plane[:, :-1] = (entropy[corners[open_]][:, None] @ inverse)[:, 0]
        above = plane @ lifted
        entering = above.argmax(1)
        improves = above[np.arange(len(open_)), entering] > least_rise
        open_, inverse, entering = open_[improves], inverse[improves], entering[improves]
        if not len(open_):
            break
        rows, now = np.arange(len(open_)), weights[open_]
        direction = (inverse @ beliefs[entering][..., None])[..., 0]
        room = np.where(direction > least_pivot, now / np.maximum(direction, least_pivot), np.inf)
        leaving = room.argmin(1)
        length = np.minimum(room[rows, leaving], 1)
        pivot = inverse[rows, leaving] / direction[rows, leaving, None]
        inverse -= direction[..., None] * pivot[:, None]
        inverse[rows, leaving] = pivot
        now = np.maximum(now - length[:, None] * direction, 0)
        now[rows, leaving] = length
        weights[open_], corners[open_, leaving] = now, entering
    return _usable(np, corners, weights, targets, beliefs)


def _usable(xp: Any, corners: Any, weights: Any, targets: Any, beliefs: Any) -> tuple[Any, Any]:
    """The judge shrinks a mixture to fit. Where rounding spoilt one, the states are its corners."""
    weights = xp.where(weights > 1e-14, weights, 0)
    mixtures = (weights[..., None] * beliefs[corners]).sum(-2)
    fits = (mixtures <= (1 + BELIEFS.spoilt) * targets).all(-1, keepdims=True)
    fits &= (targets - mixtures).sum(-1, keepdims=True) <= BELIEFS.spoilt
    return xp.where(fits, corners, xp.arange(beliefs.shape[1])), xp.where(fits, weights, targets)


def new_beliefs(
    kernel: Kernel,
    beliefs: Beliefs,
    splits: Splits,
    use: Float[np.ndarray, "b u"],
    quiet: int,
    count: int,
    fading: float = BELIEFS.fading,
) -> tuple[Beliefs, Int[np.ndarray, " new"]]:
    """Up to `count` new beliefs, and the old one nearest to each. Paths follow the quiet output."""
    states = len(kernel)
    flow = (use[..., None] * splits.chances).ravel()
    told, posteriors = splits.told.ravel(), splits.posteriors.reshape(-1, states)
    shortlist = np.argsort(-flow * told)[: 8 * count + 64]  # which keeps each choice cheap
    flow, told, posteriors = flow[shortlist], told[shortlist].copy(), posteriors[shortlist]
    roots, old_roots = np.sqrt(posteriors), np.sqrt(beliefs)
    policy = normalised(use, 1)
    found, parents = [], []
    while len(found) < count:
        seed = (flow * told).argmax()
        if flow[seed] * told[seed] < BELIEFS.least_told:
            break
        belief, share = posteriors[seed], 1.0
        while share > fading and len(found) < count:
            root = np.sqrt(belief)
            nearness = old_roots @ root
            parent = nearness.argmax()
            if share < 1 and nearness[parent] > 1 - 1e-9:
                break
            found.append(belief)
            parents.append(parent)
            # The divergence from the new belief, by the Hellinger distance, estimates a new split.
            told = np.minimum(told, np.maximum(4 - 4 * roots @ root, 0))
            onward = np.tensordot(belief, kernel[:, :, quiet], 1)
            chances = policy[parent] * onward.sum(1)
            likeliest = chances.argmax()
            share *= min(chances[likeliest], 0.995)  # so that every path ends
            after = onward[likeliest] / max(onward[likeliest].sum(), NOT_ZERO)
            if np.sqrt(after) @ root > 1 - BELIEFS.at_rest:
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
        splits, known = splits_of(kernel, beliefs, split), len(beliefs)
        chances = splits.weights * (policy[:, None] * splits.chances)[..., None]
        edges = splits.corners.ravel(), np.arange(known).repeat(chances[0].size)
        onward = scipy.sparse.csr_array((chances.ravel(), edges), (known, known))
        visited = np.full(known, 1 / known)
        for _ in range(round(6 * silence)):
            visited = onward @ visited
        wanted, use = (
            min(count - known, max(known // 2, round(3 * silence))),
            np.outer(visited, policy),
        )
        fresh, _ = new_beliefs(kernel, beliefs, splits, use, quiet, wanted, BELIEFS.long_fading)
        if not len(fresh):
            break
        beliefs = np.concatenate([beliefs, fresh])
    return beliefs


class BeliefSet(NamedTuple):
    """A fixed number of beliefs in JAX.

    `origins` holds the earlier belief, the input and the output that lead to each. It is −1 where
    the place still holds a state.
    """

    beliefs: Float[Array, "b s"]
    origins: Int[Array, "b 3"]
    splits: Splits

    @staticmethod
    def of_states(kernel: Float[Array, "s u y s"], places: int) -> "BeliefSet":
        def onto_states(targets: Array, _: Array) -> tuple[Array, Array]:
            return jnp.broadcast_to(jnp.arange(len(kernel)), targets.shape), targets

        beliefs = jnp.eye(len(kernel))[jnp.arange(places) % len(kernel)]
        return BeliefSet(
            beliefs, jnp.full((places, 3), -1), splits_of(kernel, beliefs, onto_states)
        )

    def tables(self) -> tuple[Array, Array, Array]:
        """The beliefs, corners and weights of a proof. The states alone need no mixtures."""
        corners, weights = self.splits.corners, self.splits.weights
        if len(self.beliefs) == corners.shape[3]:
            corners, weights = corners[..., :1], 0 * weights[..., :1]
        return self.beliefs, corners, weights

    def moves(self) -> DenseMoves:
        chances, _, corners, weights, _ = self.splits
        return BeliefMoves(corners, chances[..., None] * weights, 0 * weights).dense()

    def grown(
        self, kernel: Array, use: Float[Array, "b u"], rounds: Rounds, turn: Int[Array, ""]
    ) -> tuple["BeliefSet", Int[Array, " b"]]:
        """With this round's share of the places filled, and the old belief nearest to each."""
        places, states = self.beliefs.shape
        turns = turn + jnp.array([0, 2])
        first, last = (states + (places - states) * rounds.grown(turns) ** 1.5).astype(int)
        use = use.astype(float) + NOT_ZERO
        use += BELIEFS.unused * use.mean(1, keepdims=True)
        beliefs, origins, parents = _fill_places(kernel, self, use, first, last)
        return BeliefSet(beliefs, origins, splits_of(kernel, beliefs, split_in_jax)), parents


def _fill_places(
    kernel: Array, old: BeliefSet, use: Float[Array, "b u"], first: Array, last: Array
) -> tuple[Array, Array, Array]:
    """`new_beliefs` in JAX, with paths that follow the likeliest output."""
    roots, old_roots = jnp.sqrt(old.splits.posteriors), jnp.sqrt(old.beliefs)
    places, policy = jnp.arange(len(use)), use / use.sum(1, keepdims=True)
    flow = (use * (places < first)[:, None])[..., None] * old.splits.chances

    def joint_after(belief: Array) -> Float[Array, "u y s"]:
        return (belief[:, None, None, None] * kernel).sum(0)

    def add(place: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        beliefs, origins, parents, told, onward, share = carry
        seed = jnp.unravel_index(jnp.where(flow > 0, flow * told, -1).argmax(), flow.shape)
        on_path = share > BELIEFS.long_fading
        origin = jnp.where(on_path, onward, jnp.stack(seed))
        belief = joint_after(beliefs[origin[0]])[origin[1], origin[2]]
        belief /= belief.sum()
        beliefs, root = beliefs.at[place].set(belief), jnp.sqrt(belief)
        parent = (old_roots @ root).argmax()
        told = jnp.minimum(told, 2 * ((roots - root) ** 2).sum(-1))

        joint = policy[parent, :, None, None] * joint_after(belief)
        output = joint.sum((0, 2)).argmax()
        action = joint[:, output].sum(1).argmax()
        after = joint[action, output]
        is_new = (jnp.sqrt(beliefs) @ jnp.sqrt(after / after.sum())).max() < 1 - BELIEFS.at_rest
        share = jnp.where(on_path, share, 1) * after.sum() * is_new
        tables = beliefs, origins.at[place].set(origin), parents.at[place].set(parent)
        return *tables, told, jnp.stack([place, action, output]), share

    start = old.beliefs, old.origins, places, old.splits.told, old.origins[0], jnp.zeros(())
    return jax.lax.fori_loop(first, last, add, start)[:3]


def split_in_jax(targets: Float[Array, "p s"], beliefs: Array) -> tuple[Array, Array]:
    """`split` on arrays of fixed size, a few hundred targets at a time."""
    states, least_rise, least_pivot = beliefs.shape[1], 1e-12, 1e-7
    entropy = jax.scipy.special.entr(beliefs).sum(1)

    def solve(target: Float[Array, " s"]) -> tuple[Array, Array]:
        allowed = ((beliefs > 0) <= (target > 0)).all(1)

        def pivot(carry: tuple[tuple[Array, ...], Array]) -> tuple[tuple[Array, ...], Array]:
            (corners, inverse, weights), left = carry
            above = jnp.where(allowed, entropy - beliefs @ (entropy[corners] @ inverse), -jnp.inf)
            entering = above.argmax()
            direction = inverse @ beliefs[entering]
            room = jnp.where(direction > least_pivot, weights / direction, jnp.inf)
            leaving = room.argmin()
            swapped, row = jnp.arange(states) == leaving, inverse[leaving] / direction[leaving]
            weights = jnp.maximum(weights - direction * room[leaving], 0)
            after = (
                jnp.where(swapped, entering, corners),
                jnp.where(swapped[:, None], row, inverse - direction[:, None] * row),
                jnp.where(swapped, room[leaving], weights),
            )
            improves = above[entering] > least_rise
            return optax.tree.where(improves, after, carry[0]), (left - 1) * improves

        start: Any = (jnp.arange(states), jnp.eye(states), target), 10 * states
        corners, _, weights = jax.lax.while_loop(lambda c: c[1] > 0, pivot, start)[0]
        return _usable(jnp, corners, weights, target, beliefs)

    # Equal batches, since a remainder would be compiled a second time.
    batch = max(size for size in range(1, 513) if len(targets) % size == 0)
    return jax.lax.map(solve, targets, batch_size=batch)
