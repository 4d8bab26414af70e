"""`_belief_search` in arrays of fixed size, for a traced channel.

The set of beliefs has a fixed number of places, which start as copies of the states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from ehjax.core._entropy import xlogx
from ehjax.finite_state.upper.dual._belief_search import SPOILT

_PIVOTS_PER_STATE = 4  # all are always taken; a split that is cut short is still valid
_SPLITS_AT_ONCE = 512  # bounds the tables of the simplex method
_ROUNDING = 1e-12  # nats; a belief that would gain less does not enter a split
_LEAST_PIVOT = 1e-7  # dividing by less would spoil the inverse


class BeliefChannel(NamedTuple):
    """The channel whose state is one of the beliefs. The first beliefs are the states."""

    beliefs: Float[Array, "b s"]
    moves: Float[Array, "u b y b"]  # the law of the output and the next belief
    posteriors: Float[Array, "u b y s"]  # the next belief before it is split
    told: Float[Array, "u b y"]  # nats that the split reveals
    corners: Int[Array, "u b y s"]  # the split
    weights: Float[Array, "u b y s"]


def states_only(kernel: Float[Array, "s u y s"], size: int) -> BeliefChannel:
    """The channel whose state is told outright, with room for `size` beliefs."""
    states = len(kernel)
    beliefs = jnp.eye(states)[jnp.arange(size) % states]
    chance, posteriors = _update(kernel, beliefs)
    moves = (chance * posteriors) @ jnp.eye(states, size)
    corners = jnp.broadcast_to(jnp.arange(states), posteriors.shape)
    told = -xlogx(posteriors).sum(-1)
    return BeliefChannel(beliefs, moves, posteriors, told, corners, posteriors)


def belief_channel(kernel: Float[Array, "s u y s"], beliefs: Float[Array, "b s"]) -> BeliefChannel:
    chance, posteriors = _update(kernel, beliefs)
    flat = posteriors.reshape(-1, len(kernel))
    found = jax.lax.map(lambda belief: split(belief, beliefs), flat, batch_size=_SPLITS_AT_ONCE)
    corners, weights = (part.reshape(posteriors.shape) for part in found)
    told = (weights * xlogx(beliefs).sum(1)[corners]).sum(-1) - xlogx(posteriors).sum(-1)
    spread = jnp.zeros((len(flat), len(beliefs))).at[jnp.arange(len(flat))[:, None], found[0]]
    moves = chance * spread.add(found[1]).reshape(*chance.shape[:3], -1)
    return BeliefChannel(beliefs, moves, posteriors, told, corners, weights)


def split(
    belief: Float[Array, " s"], beliefs: Float[Array, "b s"]
) -> tuple[Int[Array, " s"], Float[Array, " s"]]:
    """The corners and weights of the mixture of most entropy, by the simplex method."""
    states = len(belief)
    certainty = xlogx(beliefs).sum(1)
    allowed = ((beliefs > 0) <= (belief > 0)).all(1)

    def pivot(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        corners, inverse, weights = carry
        excess = jnp.where(allowed, certainty - beliefs @ (certainty[corners] @ inverse), jnp.inf)
        entering = excess.argmin()
        direction = inverse @ beliefs[entering]
        room = jnp.where(direction > _LEAST_PIVOT, weights / direction, jnp.inf)
        leaving = room.argmin()
        swapped, row = jnp.arange(states) == leaving, inverse[leaving] / direction[leaving]
        after = (
            jnp.where(swapped, entering, corners),
            jnp.where(swapped[:, None], row, inverse - direction[:, None] * row),
            jnp.where(swapped, room[leaving], jnp.maximum(weights - direction * room[leaving], 0)),
        )
        improves = excess[entering] < -_ROUNDING
        return optax.tree.where(improves, after, carry)

    start = (jnp.arange(states), jnp.eye(states), belief)
    corners, _, weights = jax.lax.fori_loop(0, _PIVOTS_PER_STATE * states, pivot, start)
    # Where rounding spoilt the mixture, the states themselves are safe.
    exact = (jnp.abs(weights @ beliefs[corners] - belief) <= SPOILT * belief).all()
    return jnp.where(exact, corners, start[0]), jnp.where(exact, weights, belief)


def add_beliefs(
    channel: BeliefChannel, use: Float[Array, "u b"], first: Int[Array, ""], last: Int[Array, ""]
) -> tuple[Float[Array, "b s"], Int[Array, " b"]]:
    """Fill the places from `first` to `last` with the posteriors whose splits reveal most.

    Also gives the nearest old belief to each one.
    """
    candidates = channel.posteriors.reshape(-1, channel.beliefs.shape[1])
    roots, old_roots = jnp.sqrt(candidates), jnp.sqrt(channel.beliefs)
    chance = (use[..., None] * channel.moves.sum(-1)).ravel()

    def add(place: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        beliefs, parents, told = carry
        worst = jnp.where(chance > 0, chance * told, -jnp.inf).argmax()
        parent = ((old_roots - roots[worst]) ** 2).sum(1).argmin()
        # Twice the squared distance is about the divergence, which stands in for a new split.
        told = jnp.minimum(told, 2 * ((roots - roots[worst]) ** 2).sum(1))
        return beliefs.at[place].set(candidates[worst]), parents.at[place].set(parent), told

    start = (channel.beliefs, jnp.arange(len(channel.beliefs)), channel.told.ravel())
    return jax.lax.fori_loop(first, last, add, start)[:2]


def _update(
    kernel: Float[Array, "s u y s"], beliefs: Float[Array, "b s"]
) -> tuple[Float[Array, "u b y 1"], Float[Array, "u b y s"]]:
    joint = jnp.einsum("bs,suyt->ubyt", beliefs, kernel)
    chance = joint.sum(-1, keepdims=True)
    return chance, joint / jnp.where(chance > 0, chance, 1)
