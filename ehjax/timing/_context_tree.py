"""A bracket on the information rate of a Markov source on the unit battery, without simulation.

For any complete set of contexts c (recent outputs, read backwards),

    H(Y | c, state where c begins) ≤ entropy rate of Y ≤ H(Y | c).

The tree grows one slot into the past at each level, and only the contexts where the two sides
differ most grow further. A pulse empties the battery, so few contexts matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._chains import stationary_law
from ehjax.core._entropy import binary_entropy_nats, xlogx
from ehjax.core._geometric import still_empty


class SourceRate(NamedTuple):
    """A bracket in nats, and what the search for a better source needs."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    pulses: Float[Array, ""]  # non-zero outputs per slot
    histories: Float[Array, " h"]  # the stationary law of the source
    tree: Int[Array, "depth width"]  # which children grew further at each level


def source_bracket(
    q: Float[Array, ""],
    probs: Float[Array, "h u"],
    depth: int,
    width: int,
    *,
    tree: Int[Array, "depth width"] | None = None,
    unique: Bool[Array, ""] | bool = True,
) -> SourceRate:
    """Bracket the rate. Passing an earlier `tree` makes the bracket smooth in q and `probs`."""
    histories, inputs = probs.shape
    states = stationary_law(joint_transitions(q, probs), unique).reshape(2, histories)

    def grow(contexts: Array, kept: Array | None) -> tuple[Array, tuple[Array, Any]]:
        children = _prepend_output(q, probs, contexts).reshape(-1, inputs, 2, histories)
        ends = _conditional_entropies(states, children)
        if kept is None:
            # The run of zeros always grows: it can matter to the slope where its gap is zero.
            gaps = jax.lax.stop_gradient(ends[:, 1] - ends[:, 0]).at[0].set(jnp.inf)
            kept = checkpoint_name(jax.lax.top_k(gaps.astype(jnp.float32), width)[1], "kept")
        # Each level adds its finished contexts; the last adds those still growing too.
        finished = jnp.ones(len(children)).at[kept].set(0.0)
        return children[kept], (finished @ ends, kept)

    root = _prepend_output(q, probs, jnp.ones((2, histories)))
    contexts = jnp.zeros((width, *root.shape)).at[0].set(root)
    # Rounding breaks ties between contexts, so the backward pass must not choose them again.
    level = jax.checkpoint(grow, policy=jax.checkpoint_policies.save_only_these_names("kept"))
    contexts, (levels, grown) = jax.lax.scan(level, contexts, tree, length=depth)
    least, most = levels.sum(0) + _conditional_entropies(states, contexts).sum(0)
    noise, noise_tail = _noise_entropy(q, probs, states.sum(0), depth)
    pulses = states[1] @ probs[:, 1:].sum(1)
    return SourceRate(least - noise - noise_tail, most - noise, pulses, states.sum(0), grown)


def joint_transitions(q: Float[Array, ""], probs: Float[Array, "h u"]) -> Float[Array, "2*h 2*h"]:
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
    q: Array, probs: Float[Array, "h u"], future: Float[Array, "*batch 2 h"]
) -> Float[Array, "y *batch 2 h"]:
    """From P(future | state), P(y now, then that future | state one slot earlier)."""
    inputs = probs.shape[1]
    empty, full = future[..., 0, :], future[..., 1, :]
    drained = probs * _successors(q * full + (1 - q) * empty, inputs)
    held = probs[:, 0] * _successors(full, inputs)[..., 0]
    silent = jnp.stack([drained.sum(-1), held], axis=-2)
    sent = jnp.moveaxis(drained[..., 1:], -1, 0)
    return jnp.concatenate([silent[None], jnp.stack([jnp.zeros_like(sent), sent], axis=-2)])


def _conditional_entropies(
    states: Float[Array, "2 h"], contexts: Float[Array, "context y 2 h"]
) -> Float[Array, "context 2"]:
    """Each context's share of H(Y | context, first state) and of H(Y | context)."""

    def unnormalised_entropy(joint: Array) -> Array:
        return xlogx(joint.sum(1)) - xlogx(joint).sum(1)

    knowing = (unnormalised_entropy(contexts) * states).sum((1, 2))
    return jnp.stack([knowing, unnormalised_entropy((contexts * states).sum((2, 3)))], axis=1)


def _noise_entropy(
    q: Array, probs: Float[Array, "h u"], histories: Float[Array, " h"], depth: int
) -> tuple[Array, Array]:
    """H(Y | U) per slot over attempts at most `depth` apart, and a bound on what the rest add.

    An attempt g slots after the last one fails with probability (1 − q)^g.
    """
    inputs = probs.shape[1]

    def lengthen(next_attempt: Array, _: None) -> tuple[Array, Array]:
        after = probs * _successors(next_attempt, inputs)
        return after[:, 0], histories @ after[:, 1:].sum(1)

    attempt = probs[:, 1:].sum(1)
    _, pairs = jax.lax.scan(lengthen, attempt, length=depth)
    noise = pairs @ binary_entropy_nats(still_empty(q, jnp.arange(1, depth + 1)))
    farther = jnp.maximum(histories @ attempt - pairs.sum(), 0)
    return noise, farther * binary_entropy_nats(jnp.minimum(still_empty(q, depth + 1), 0.5))
