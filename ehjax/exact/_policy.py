"""Attempt policies on the unit battery, for a user to evaluate and to optimise."""

import math

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import require_unit_battery
from ehjax.core._checks import float_array, known_value, probability_rows, within_limit
from ehjax.core._entropy import LN2
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._result import Result, bracket
from ehjax.exact._policy_judge import rate_nats
from ehjax.timing._edges import just_below_one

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
        bits = rate_nats(just_below_one(single.q), single.alphabet - 1.0, policy) / LN2
        params = {"policy": policy}
        return bracket(
            bits,
            bits,
            quote="lower",
            tol=attainable(1e-9),
            params=params,
            magnitude=single.q,
            ceiling=math.log2(single.alphabet),
        )

    return over_q(evaluate, channel)


def _table(values: Float[ArrayLike, "rows waits"], name: str) -> Float[Array, "rows waits"]:
    table = float_array(values, name)
    if table.ndim != 2:
        raise ValueError(
            f"{name} must have a row for each time and a column for each wait, "
            f"got shape {table.shape}"
        )
    return table
