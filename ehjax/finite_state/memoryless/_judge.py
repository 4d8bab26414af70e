"""The mutual information and the duality upper bound of a memoryless channel with rows W_x.

For any input distribution p within the budget, any test distribution r and any λ ≥ 0,

    I(p)  ≤  capacity  ≤  max over x of  D(W_x ‖ r) − λ (cost_x − budget).

The right side holds because I(p) is the least, over r, of the mean of D(W_x ‖ r). See Blahut,
"Computation of channel capacity and rate-distortion functions", IEEE Trans. Inf. Theory 18 (1972).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._entropy import fine_divergences_nats
from ehjax.core._reductions import strict_max


class Budget(NamedTuple):
    """The mean of `costs[x]` may not exceed `most`."""

    costs: Float[Array, " x"]
    most: Float[Array, ""]


class MemorylessTables(NamedTuple):
    law: Float[Array, " x"]  # p
    test_law: Float[Array, " y"]  # r
    multiplier: Float[Array, ""]  # λ, in nats per unit of cost


class MemorylessEnds(NamedTuple):
    """Both ends in nats, the p that attains the lower, and the size of terms that cancelled."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    law: Float[Array, " x"]
    magnitude: Float[Array, ""]


def judge_memoryless(
    rows: Float[Array, "x y"], budget: Budget | None, tables: MemorylessTables
) -> MemorylessEnds:
    """Evaluate both sides, for p and r in proportion to the positive entries of the tables."""
    overspent = jnp.zeros(len(rows)) if budget is None else budget.costs - budget.most
    p, r = _affordable(jnp.maximum(tables.law, 0), overspent), jnp.maximum(tables.test_law, 0)
    divergences = fine_divergences_nats(rows, r / r.sum())
    return MemorylessEnds(
        lower=p @ fine_divergences_nats(rows, p @ rows),
        upper=strict_max(divergences - jnp.maximum(tables.multiplier, 0) * overspent),
        law=p,
        magnitude=1 + strict_max(divergences),
    )


def _affordable(p: Float[Array, " x"], overspent: Float[Array, " x"]) -> Float[Array, " x"]:
    """The distribution, with its dear inputs made rarer if that is needed to meet the budget."""
    debt, savings = p @ jnp.maximum(overspent, 0), p @ jnp.maximum(-overspent, 0)
    # Neither comparison holds for a bad traced budget, so its NaN reaches p.
    p = jnp.where((overspent <= 0) | (debt <= savings), p, p * savings / debt)
    return p / p.sum()
