"""Relative values of the states of a chain: what starting in each adds to the total reward.

On a slow chain they are huge and their differences are not, so one float has too few digits. A
value is therefore the sum of two, and only differences of like parts are ever taken.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._chains import LongRun
from ehjax.core._result import rounding_allowance

_REFINEMENTS = 4

Values = Float[Array, "2 s"]


def value_changes(values: Values) -> Float[Array, "2 s s"]:
    """Both parts of v(s′) − v(s), indexed [part, s, s′]."""
    return values[:, None, :] - values[:, :, None]


def drifts(
    moves: Float[Array, "s x s"], values: Values
) -> tuple[Float[Array, "s x"], Float[Array, "s x"]]:
    """E[v(S′) − v(s) | x, s], and an allowance for its rounding."""
    terms = moves * value_changes(values)[:, :, None]
    return terms.sum((0, 3)), rounding_allowance(jnp.abs(terms).sum((0, 3)))


def relative_values(chain: LongRun, earned: Callable[[Values], Float[Array, " s"]]) -> Values:
    """The v that makes `earned(v)`, a reward plus the mean drift of v, level on each class.

    The first solution is the first part, and iterative refinement fills the second.
    """

    def refine(count: Array, values: Values) -> Values:
        rewards = earned(values)
        surplus = rewards - chain.endings @ (chain.laws @ rewards)
        return values.at[jnp.minimum(count, 1)].add(chain.visits @ surplus)

    return jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros((2, len(chain.laws))))
