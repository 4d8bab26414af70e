"""What an i.i.d. input distribution achieves in one slot of the steady state.

A distribution p moves the state to its long-run distribution π. The slot is then the channel
W(y | u) = Σ π(s) p(y | u, s), with output distribution r, and the rate is I(U;Y). Its gradient is

    ∂I/∂p(u) = D(W_u ‖ r) + Σ π(s) E[v(S′) − v(s) | u, s],

where v are the relative values of the reward E[log W(Y | U) / r(Y) | s].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._chains import Values, drifts, long_run, relative_values
from ehjax.core._entropy import fine_divergences_nats, steep_log
from ehjax.core._reductions import strict_max


class Margins(NamedTuple):
    """All that one slot needs of a kernel."""

    moves: Float[Array, "s u s"]
    outputs: Float[Array, "s u y"]


class OneSlot(NamedTuple):
    """One slot in nats. No other distribution gains more than `gap` to first order."""

    nats: Float[Array, ""]
    gap: Float[Array, ""]
    probs: Float[Array, " u"]
    gradient: Float[Array, " u"]
    states: Float[Array, " s"]
    rows: Float[Array, "u y"]
    values: Values
    visits: Float[Array, "s s"]


@jax.jit
def judge_naive(margins: Margins, probs: Float[Array, " u"]) -> OneSlot:
    """Evaluate any non-negative weights of the inputs, for a chain that starts in state 0."""
    probs = probs / probs.sum()
    chain = long_run((probs[:, None] * margins.moves).sum(1))
    states = chain.endings[0] @ chain.laws
    rows = (states[:, None, None] * margins.outputs).sum(0)
    divergences = fine_divergences_nats(rows, probs @ rows)
    # Subtracting the rows changes the reward by a constant, and keeps a tiny one from rounding off.
    surprise = steep_log(rows) - steep_log(probs @ rows)
    rewards = ((margins.outputs - rows) * surprise).sum(2) @ probs
    values = relative_values(chain, lambda v: rewards + drifts(margins.moves, v)[0] @ probs)
    gradient = divergences + states @ drifts(margins.moves, values)[0]
    gap = jnp.maximum(strict_max(gradient) - probs @ gradient, 0)
    return OneSlot(probs @ divergences, gap, probs, gradient, states, rows, values, chain.visits)
