"""Attempt policies on the unit battery, and their exact rate: the lower end of the capacity."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import require_unit_battery
from ehjax.core._checks import float_array, known_value, probability_rows, within_limit
from ehjax.core._entropy import LN2, entropy_nats, xlogx
from ehjax.core._geometric import charged_within, still_empty
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._result import Result, bracket

MAX_POLICY_ENTRIES = 2**26


@prefer_float64
def policy_rate(channel: Channel, policy: Float[ArrayLike, "rows waits"]) -> Result:
    """The rate of an attempt policy on the noiseless unit-battery channel.

    The transmitter counts time from its last non-zero symbol and attempts to send at random
    times, stopping at the first that finds the battery charged. The rate is exact, with no
    truncation, and differentiable in the policy and in q. Its maximum is the capacity.

    Args:
        channel: A noiseless unit-battery channel with any alphabet.
        policy: `policy[k, j]` is the probability that the next attempt is at time k + j + 1,
            when the last was at time k (or k = 0). Rows sum to 1. After an attempt past the last
            row, every slot is an attempt.

    Returns:
        The rate, in a bracket that covers only rounding.
    """
    channel = require_unit_battery(channel, "policy_rate", "information_rate")
    rows, waits = _table(policy, "policy").shape
    within_limit((channel.q.size, rows + waits, waits), MAX_POLICY_ENTRIES, "the policy's flow")
    return _objective(channel, probability_rows(policy, "policy"))


@prefer_float64
def policy_from_logits(logits: Float[ArrayLike, "rows waits"]) -> Float[Array, "rows waits"]:
    """An attempt policy from unconstrained numbers, for `optimize` to move.

    Args:
        logits: Any table of real numbers. Zeros give uniformly random waits, and −∞ rules a
            wait out.

    Returns:
        The softmax of each row, which `policy_rate` accepts.
    """
    table = _table(logits, "logits")
    known = known_value(table)
    if known is not None and not np.isfinite(known.max(1)).all():
        raise ValueError("each row of logits needs a finite entry, and none may be NaN or +inf")
    return jax.nn.softmax(table, axis=1)


@jax.jit
def _objective(channel: EnergyHarvestingChannel, policy: Array) -> Result:
    def evaluate(single: EnergyHarvestingChannel) -> Result:
        bits = rate_nats(single.q, single.alphabet - 1.0, policy) / LN2
        params = {"policy": policy}
        return bracket(
            bits, bits, quote="lower", tol=attainable(1e-9), params=params, magnitude=single.q
        )

    return over_q(evaluate, channel)


def rate_nats(
    q: Float[Array, ""], m: Float[ArrayLike, ""], policy: Float[Array, "rows waits"]
) -> Float[Array, ""]:
    """(I(U;T) + log m) / E[T]."""
    flow = attempt_flow(policy)
    end, waits = len(flow), jnp.arange(1, flow.shape[1] + 1)
    empty = still_empty(q, jnp.arange(end + 1))
    starts = empty[:-1, None]
    # Every strategy attempts in each slot from `end` on, so later outputs carry no information.
    noise = -jnp.vdot(flow, xlogx(starts * charged_within(q, waits)))
    information = entropy_nats(gap_law(q, flow)) - noise
    # Multiplied through by q, to stay finite at q = 0.
    return q * (information + jnp.log(m)) / (q * jnp.vdot(flow, starts * waits) + empty[-1])


def attempt_flow(policy: Float[Array, "rows waits"]) -> Float[Array, "end waits"]:
    """The chance that k and k + j + 1 are successive attempt times, at [k, j].

    The rows go on to end = rows + waits − 1, the first time at which every strategy attempts.
    """
    waits = policy.shape[1]
    every_slot = (jnp.arange(waits) == 0).astype(policy.dtype)
    extended = jnp.vstack([policy, jnp.broadcast_to(every_slot, (waits - 1, waits))])

    def depart(upcoming: Array, row: Array) -> tuple[Array, Array]:
        return jnp.pad(upcoming[1:], (0, 1)) + upcoming[0] * row, upcoming[0]

    _, attempts = jax.lax.scan(depart, every_slot, extended)
    return attempts[:, None] * extended


def gap_law(q: Float[Array, ""], flow: Float[Array, "end waits"]) -> Float[Array, " end"]:
    """p(t) for t = 1 … end. Beyond that it is q (1 − q)^(t − 1)."""
    starts, places = jnp.arange(len(flow))[:, None], jnp.arange(flow.shape[1])
    sent = flow * still_empty(q, starts) * charged_within(q, places + 1)
    return jnp.zeros(len(flow), sent.dtype).at[starts + places].add(sent, mode="drop")


def _table(values: Float[ArrayLike, "rows waits"], name: str) -> Float[Array, "rows waits"]:
    table = float_array(values, name)
    if table.ndim != 2:
        raise ValueError(
            f"{name} must have a row for each time and a column for each wait, "
            f"got shape {table.shape}"
        )
    return table
