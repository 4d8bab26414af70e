"""The judge of a Markov source's information rate on the unit battery, in nats.

For any complete set of contexts c (recent outputs, read backwards),

    H(Y | c, state where c begins) ≤ entropy rate of Y ≤ H(Y | c),

as in Birch, "Approximations for the entropy for functions of Markov chains" (1962). The state is
the battery and the source's history. A set stays complete when a context is replaced by all of its
children, which reach one slot further into the past. The rate is that entropy less H(Y | U).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.core._entropy import binary_entropy_nats, xlogx
from ehjax.core._geometric import charged_within, still_empty

Probs = Float[Array, "h u"]
States = Float[Array, "2 h"]  # the stationary distribution
Contexts = Float[Array, "context y 2 h"]  # P(context, then y | state where the context begins)
Ends = Float[Array, " 2"]
Kept = Int[Array, " context"]


def empty_context(q: Array, probs: Probs, width: int) -> Contexts:
    """The complete set of one context of no outputs, padded with impossible ones."""
    root = _prepend_output(q, probs, jnp.ones((2, len(probs))))
    return jnp.zeros((width, *root.shape)).at[0].set(root)


def lengthen(
    q: Array, probs: Probs, states: States, contexts: Contexts, choose: Callable[[Array], Kept]
) -> tuple[Contexts, tuple[Ends, Kept]]:
    """The children that `choose` picks from their ends, and what the others add to both ends."""
    children = _prepend_output(q, probs, contexts).reshape(-1, *contexts.shape[1:])
    ends = _conditional_entropies(states, children)
    kept = choose(ends)
    return children[kept], (jnp.ones(len(children)).at[kept].set(0.0) @ ends, kept)


def rate_ends(
    q: Array, probs: Probs, states: States, finished: Ends, contexts: Contexts, depth: int
) -> tuple[Array, Array]:
    """The bracket, from the finished contexts' sums and from the contexts that are left."""
    least, most = finished + _conditional_entropies(states, contexts).sum(0)
    noise, noise_tail = _noise_entropy(q, probs, states.sum(0), depth)
    return least - noise - noise_tail, most - noise


def joint_transitions(q: Float[Array, ""], probs: Probs) -> Float[Array, "2*h 2*h"]:
    """The chain of (battery, source history)."""
    size = 2 * len(probs)
    return _prepend_output(q, probs, jnp.eye(size).reshape(size, 2, -1)).sum(0).reshape(size, -1).T


def _successors(values: Float[Array, "*batch h"], inputs: int) -> Float[Array, "*batch h u"]:
    """values at the history that each history and input lead to."""
    *batch, histories = values.shape
    if histories == 1:
        return values[..., None]
    return jnp.tile(values.reshape(*batch, -1, inputs), (inputs, 1))


def _prepend_output(
    q: Array, probs: Probs, future: Float[Array, "*batch 2 h"]
) -> Float[Array, "y *batch 2 h"]:
    """From P(future | state), P(y now, then that future | state one slot earlier)."""
    inputs = probs.shape[1]
    empty, full = future[..., 0, :], future[..., 1, :]
    drained = probs * _successors(q * full + (1 - q) * empty, inputs)
    held = probs[:, 0] * _successors(full, inputs)[..., 0]
    silent = jnp.stack([drained.sum(-1), held], axis=-2)
    sent = jnp.moveaxis(drained[..., 1:], -1, 0)
    return jnp.concatenate([silent[None], jnp.stack([jnp.zeros_like(sent), sent], axis=-2)])


def _conditional_entropies(states: States, contexts: Contexts) -> Float[Array, "context 2"]:
    """Each context's share of H(Y | context, first state) and of H(Y | context)."""

    def unnormalised_entropy(joint: Array) -> Array:
        return xlogx(joint.sum(1)) - xlogx(joint).sum(1)

    knowing = (unnormalised_entropy(contexts) * states).sum((1, 2))
    return jnp.stack([knowing, unnormalised_entropy((contexts * states).sum((2, 3)))], axis=1)


def _noise_entropy(
    q: Array, probs: Probs, histories: Float[Array, " h"], depth: int
) -> tuple[Array, Array]:
    """H(Y | U) per slot over attempts at most `depth` apart, and a bound on what the rest add.

    An attempt g slots after the last one fails with probability (1 − q)^g.
    """
    inputs = probs.shape[1]

    def wait_longer(next_attempt: Array, _: None) -> tuple[Array, Array]:
        after = probs * _successors(next_attempt, inputs)
        return after[:, 0], histories @ after[:, 1:].sum(1)

    attempt = probs[:, 1:].sum(1)
    _, pairs = jax.lax.scan(wait_longer, attempt, length=depth)
    gaps = jnp.arange(1, depth + 1)
    noise = -pairs @ (xlogx(still_empty(q, gaps)) + xlogx(charged_within(q, gaps)))
    farther = jnp.maximum(histories @ attempt - pairs.sum(), 0)
    return noise, farther * binary_entropy_nats(jnp.minimum(still_empty(q, depth + 1), 0.5))
