"""What an input law, a test law and a multiplier prove about a memoryless capacity.

For any input law p within the budget, any law r on the outputs and any λ ≥ 0,

    I(p)  ≤  capacity  ≤  max over x of  D(W_x ‖ r) − λ (cost_x − budget).

The right side holds because I(p) is the least, over r, of the mean of D(W_x ‖ r).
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
    law: Float[Array, " x"]
    test_law: Float[Array, " y"]
    multiplier: Float[Array, ""]  # nats per unit of cost


class MemorylessEnds(NamedTuple):
    """Both ends in nats, the law that attains the lower, and the size of terms that cancelled."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    law: Float[Array, " x"]
    magnitude: Float[Array, ""]


def judge_memoryless(
    rows: Float[Array, "x y"], budget: Budget | None, tables: MemorylessTables
) -> MemorylessEnds:
    """Evaluate both sides, for laws in proportion to the positive entries of the tables."""
    overspent = jnp.zeros(len(rows)) if budget is None else budget.costs - budget.most
    law = _affordable(jnp.maximum(tables.law, 0), overspent)
    test_law = jnp.maximum(tables.test_law, 0)
    divergences = fine_divergences_nats(rows, test_law / test_law.sum())
    return MemorylessEnds(
        lower=law @ fine_divergences_nats(rows, law @ rows),
        upper=strict_max(divergences - jnp.maximum(tables.multiplier, 0) * overspent),
        law=law,
        magnitude=1 + strict_max(divergences),
    )


def _affordable(law: Float[Array, " x"], overspent: Float[Array, " x"]) -> Float[Array, " x"]:
    """The law, with its dear inputs made rarer if that is needed to meet the budget."""
    debt, savings = law @ jnp.maximum(overspent, 0), law @ jnp.maximum(-overspent, 0)
    # Neither comparison holds for a bad traced budget, so its NaN reaches the law.
    law = jnp.where((overspent <= 0) | (debt <= savings), law, law * savings / debt)
    return law / law.sum()
