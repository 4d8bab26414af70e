"""A finite set of beliefs about the state, and the splitting of any other belief over it.

Splitting a belief tells the transmitter something about the state for free, which can only raise
an upper bound. So every set and every split is valid, and good ones tell it little.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from ehjax.core._entropy import xlogx

_PIVOTS_PER_STATE = 4
_SPLITS_AT_ONCE = 512
_ROUNDING = 1e-12


class BeliefChannel(NamedTuple):
    """The channel whose state is one of the beliefs. The first beliefs are the states."""

    beliefs: Float[Array, "b s"]
    moves: Float[Array, "u b y b"]  # the law of the output and the next belief
    posteriors: Float[Array, "u b y s"]  # the next belief before it is split
    told: Float[Array, "u b y"]  # nats that the split reveals


def states_only(kernel: Float[Array, "s u y s"], size: int) -> BeliefChannel:
    """The channel whose state is told outright, with room for `size` beliefs."""
    states = len(kernel)
    beliefs = jnp.eye(states)[jnp.arange(size) % states]
    chance, posteriors = _update(kernel, beliefs)
    moves = (chance * posteriors) @ jnp.eye(states, size)
    return BeliefChannel(beliefs, moves, posteriors, -xlogx(posteriors).sum(-1))


def belief_channel(kernel: Float[Array, "s u y s"], beliefs: Float[Array, "b s"]) -> BeliefChannel:
    chance, posteriors = _update(kernel, beliefs)
    flat = posteriors.reshape(-1, len(kernel))
    weights = jax.lax.map(lambda belief: split(belief, beliefs), flat, batch_size=_SPLITS_AT_ONCE)
    told = weights @ xlogx(beliefs).sum(1) - xlogx(flat).sum(1)
    moves = chance * weights.reshape(*chance.shape[:3], -1)
    return BeliefChannel(beliefs, moves, posteriors, told.reshape(chance.shape[:3]))


def split(belief: Float[Array, " s"], beliefs: Float[Array, "b s"]) -> Float[Array, " b"]:
    """Weights whose mixture of `beliefs` is `belief`, of most entropy, by the simplex method."""
    states = len(belief)
    certainty = xlogx(beliefs).sum(1)
    allowed = ((beliefs > 0) <= (belief > 0)).all(1)

    def pivot(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        corners, inverse, weights = carry
        excess = jnp.where(allowed, certainty - beliefs @ (certainty[corners] @ inverse), jnp.inf)
        entering = excess.argmin()
        direction = inverse @ beliefs[entering]
        room = jnp.where(direction > 1e-7, weights / direction, jnp.inf)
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
    # The pivots are not trusted: whatever they leave over or overshoot goes to the states.
    mixture = weights @ beliefs[corners]
    shrink = jnp.where(mixture > 0, belief / mixture, 1).min(initial=1)
    rest = jnp.maximum(belief - shrink * mixture, 0)
    return jnp.pad(rest, (0, len(beliefs) - states)).at[corners].add(shrink * weights)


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
