"""The judge of the capacity's lower end: the exact rate of an attempt policy.

After each pulse the transmitter draws a set U of times, and sends at the first that finds the
battery charged. With T that time and m the number of paid symbols, every policy gives

    capacity  ≥  (I(U;T) + log m) / E[T]

(Tutuncuoglu, Ozel, Yener and Ulukus, arXiv 1408.6504). docs/capacity.md derives the formulas for
both means, in which nothing is truncated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import require_unit_battery
from ehjax.core._checks import float_array, known_value, probability_rows, within_limit
from ehjax.core._entropy import entropy_nats, steep_log, xlogx
from ehjax.core._geometric import charged_within, still_empty
from ehjax.core._precision import prefer_float64
from ehjax.core._result import Result
from ehjax.timing._grid import closed_form_rate

MAX_POLICY_ENTRIES = 2**26

Scalar = Float[Array, ""]
Policy = Float[Array, "rows waits"]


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
    return closed_form_rate(rate_nats, channel, policy=probability_rows(policy, "policy"))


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


def _table(values: Float[ArrayLike, "rows waits"], name: str) -> Float[Array, "rows waits"]:
    table = float_array(values, name)
    if table.ndim != 2:
        raise ValueError(
            f"{name} must have a row for each time and a column for each wait, "
            f"got shape {table.shape}"
        )
    return table


def rate_nats(q: Scalar, m: Float[ArrayLike, ""], policy: Policy) -> Scalar:
    """(I(U;T) + log m) / E[T], where U is the sequence of attempts."""
    attempts, output = attempts_and_gaps(q, policy)
    end, waits = len(attempts), jnp.arange(1, policy.shape[1] + 1)
    empty, hit = still_empty(q, jnp.arange(end + 1)), charged_within(q, waits)
    failures = attempts * empty[:-1]

    # An edge sends with the chance w = empty × hit, so w log w splits into a row's and a wait's.
    of_waits = jnp.stack([hit, xlogx(hit), waits], axis=1)
    by_row = jnp.matmul(policy, of_waits, precision="highest")
    by_row = jnp.vstack([by_row, jnp.tile(of_waits[0], (end - len(policy), 1))])
    mean_hit, mean_hit_log_hit, mean_wait = by_row.T
    noise = -(failures * (mean_hit * steep_log(empty[:-1]) + mean_hit_log_hit)).sum()

    # Every strategy attempts in each slot from `end` on, so later outputs carry no information.
    information = entropy_nats(output) - noise
    # Multiplied through by q, to stay finite at q = 0.
    return q * (information + jnp.log(m)) / (q * (failures * mean_wait).sum() + empty[-1])


def attempts_and_gaps(
    q: Scalar, policy: Policy
) -> tuple[Float[Array, " end"], Float[Array, " end"]]:
    """The chance of an attempt at k = 0 … end − 1, and p(t) for t = 1 … end.

    end = rows + waits − 1 is the first time at which every strategy attempts.
    """
    rows, width = policy.shape
    empty = still_empty(q, jnp.arange(rows + width - 1))
    hit = charged_within(q, jnp.arange(1, width + 1))

    def depart(ahead: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        """`ahead` holds what earlier edges bring to the next slots: attempts, and pulses."""
        row, still = now
        flow = ahead[0, 0] * row
        arriving = jnp.stack([flow, flow * still * hit])
        return jnp.pad(ahead[:, 1:], ((0, 0), (0, 1))) + arriving, ahead[:, 0]

    start = jnp.zeros((2, width), jnp.result_type(policy, hit)).at[0, 0].set(1)
    ahead, early = jax.lax.scan(depart, start, (policy, empty[:rows]))
    every_slot = jnp.cumsum(ahead[0, :-1])
    late = ahead[1] + jnp.pad(every_slot * empty[rows:] * q, (1, 0))
    return jnp.concatenate([early[:, 0], every_slot]), jnp.concatenate([early[1:, 1], late])
