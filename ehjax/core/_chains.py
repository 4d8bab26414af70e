"""Small Markov chains, given by their matrix and solved exactly.

Stationary distributions come from state elimination without subtraction, which keeps its relative
accuracy however slowly a chain mixes: Grassmann, Taksar and Heyman, "Regenerative analysis and
steady state distributions for Markov chains", Operations Research 33 (1985).

The relative value of a state is what starting there adds to the total reward. On a slow chain the
values are huge and their differences are not, so each is kept as the sum of two floats, and only
differences of like parts are taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.core._result import rounding_allowance


def reachability(transitions: Float[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether each state (column) can be reached from each state (row) in zero or more steps."""
    size = transitions.shape[0]

    def double_path_length(_: int, reach: Array) -> Array:
        paths = reach.astype(jnp.float32)
        return paths @ paths > 0

    one_step = (transitions > 0) | jnp.eye(size, dtype=bool)
    return jax.lax.fori_loop(0, (size - 1).bit_length(), double_path_length, one_step)


def has_one_recurrent_class(transitions: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether long-run averages do not depend on the starting state."""
    return reachability(transitions).all(0).any()


def lasting_inputs(
    moves: Float[Array, "s x s"], feasible: Bool[Array, "s x"]
) -> Bool[Array, "s x"]:
    """The inputs of a controlled chain that can be used again and again in their state.

    An input after which the chain may never return is used finitely often, on average, by every
    policy. Removing such inputs can cut further ways back, so this is repeated until none is left.
    What remains are the maximal end components of a Markov decision process.
    """
    possible = moves > 0

    def prune(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, _ = carry
        returns = reachability((possible & kept[..., None]).any(1)).T
        return kept & (~possible | returns[:, None]).all(2), kept

    return jax.lax.while_loop(
        lambda carry: (carry[0] != carry[1]).any(), prune, (feasible, ~feasible)
    )[0]


class LongRun(NamedTuple):
    """A chain seen from its anchors, which are one state of each recurrent class.

    Attributes:
        anchors: Whether each state is an anchor.
        laws: Row a is the stationary distribution of anchor a's class. Other rows are 0.
        endings: Entry [s, a] is the probability that the chain ends in anchor a's class from s.
        visits: Entry [s, t] is the mean number of visits to t from s before any anchor is reached.
    """

    anchors: Bool[Array, " n"]
    laws: Float[Array, "n n"]
    endings: Float[Array, "n n"]
    visits: Float[Array, "n n"]


def long_run(transitions: Float[Array, "n n"]) -> LongRun:
    """Analyse any chain: reducible, periodic or slow. The diagonal is never read.

    Eliminating a state sends every path through it straight on. The states go in order of how
    readily they are left, which keeps the ratios from overflowing, until none can be left.
    """
    size = len(transitions)
    states = jnp.arange(size)

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        table, remaining = carry
        elsewhere = remaining & (states != states[:, None])
        exits = jnp.where(elsewhere, jax.lax.stop_gradient(table), 0).sum(1)
        state = jnp.where(remaining, exits, -1).argmax()
        possible = exits[state] > 0
        going = (states == state) & possible
        leaving = jnp.where(possible, jnp.where(remaining & ~going, table[state], 0).sum(), 1)
        into = jnp.where(going, 1, table[:, state]) * possible
        onward = jnp.where(going, 1, table[state]) / leaving
        kept = 1 - going.astype(table.dtype)
        return (table * kept * kept[:, None] + into[:, None] * onward, remaining & ~going), None

    start = (jnp.asarray(transitions), jnp.ones(size, bool))
    (table, anchors), _ = jax.lax.scan(eliminate, start, length=size - 1)
    own = jnp.eye(size, dtype=table.dtype) * anchors
    between_returns = jnp.where(anchors[:, None] & ~anchors, table, own)
    cycle_lengths = jnp.where(anchors, between_returns.sum(1), 1)
    return LongRun(
        anchors=anchors,
        # The product passes on a NaN, which would otherwise read as a state that cannot be left.
        laws=between_returns
        / cycle_lengths[:, None]
        * jnp.where(jnp.isnan(table).any(), jnp.nan, 1),
        endings=jnp.where(~anchors[:, None] & anchors, table, own),
        visits=jnp.where(~anchors[:, None] & ~anchors, table, 0),
    )


def stationary_distribution(
    transitions: Float[Array, "n n"], unique: Bool[Array, ""] | bool = True
) -> Float[Array, " n"]:
    """The stationary distribution of a chain with one recurrent class; otherwise NaN.

    It is exactly 0 on transient states. A false `unique` also makes it NaN.
    """
    chain = long_run(transitions)
    return jnp.where(unique & (chain.anchors.sum() == 1), chain.laws.sum(0), jnp.nan)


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
        residual = rewards - chain.endings @ (chain.laws @ rewards)
        return values.at[jnp.minimum(count, 1)].add(chain.visits @ residual)

    return jax.lax.fori_loop(0, 4, refine, jnp.zeros((2, len(chain.laws))))
