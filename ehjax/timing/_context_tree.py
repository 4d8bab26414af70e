"""The search for a good set of contexts, from which `_source_judge` brackets a source's rate.

The tree grows one slot into the past at each level, and only the contexts where the judge's two
ends differ most grow further. A pulse empties the battery, so few contexts matter.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._chains import stationary_law
from ehjax.timing._source_judge import empty_context, joint_transitions, lengthen, rate_ends

_LEVELS_AT_ONCE = 16  # between two looks at whether there are enough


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
    enough: Float[Array, ""] | None = None,
) -> SourceRate:
    """Bracket the rate. Passing an earlier `tree` makes the bracket smooth in q and `probs`.

    The tree stops growing after `enough` levels. The bracket holds wherever it stops.
    """
    states = stationary_law(joint_transitions(q, probs), unique).reshape(2, len(probs))
    block = depth if enough is None else math.gcd(depth, _LEVELS_AT_ONCE)

    def widest(ends: Float[Array, "child 2"]) -> Int[Array, " width"]:
        # The run of zeros always grows: it can matter to the slope where its gap is zero.
        gaps = jax.lax.stop_gradient(ends[:, 1] - ends[:, 0]).at[0].set(jnp.inf)
        return checkpoint_name(jax.lax.top_k(gaps.astype(jnp.float32), width)[1], "kept")

    def grow(contexts: Array, kept: Array | None) -> tuple[Array, Any]:
        return lengthen(q, probs, states, contexts, widest if kept is None else lambda _: kept)

    # Rounding breaks ties between contexts, so the backward pass must not choose them again.
    level = jax.checkpoint(grow, policy=jax.checkpoint_policies.save_only_these_names("kept"))

    def grow_block(contexts: Array, kept: Array | None) -> tuple[Array, Any]:
        return jax.lax.scan(level, contexts, kept, length=block)

    def stay(contexts: Array, _: Array | None) -> tuple[Array, Any]:
        return contexts, (jnp.zeros((block, 2)), jnp.zeros((block, width), jnp.int32))

    def grow_or_stay(contexts: Array, row: tuple[Array, Array | None]) -> tuple[Array, Any]:
        return jax.lax.cond(row[0], grow_block, stay, contexts, row[1])

    contexts = empty_context(q, probs, width)
    if enough is None:
        contexts, (finished, grown) = grow_block(contexts, tree)
    else:
        wanted = jnp.arange(0, depth, block) < enough
        rows = wanted, None if tree is None else tree.reshape(-1, block, width)
        contexts, (finished, grown) = jax.lax.scan(grow_or_stay, contexts, rows)
    lower, upper = rate_ends(q, probs, states, finished.reshape(-1, 2).sum(0), contexts, depth)
    pulses = states[1] @ probs[:, 1:].sum(1)
    return SourceRate(lower, upper, pulses, states.sum(0), grown.reshape(depth, width))
