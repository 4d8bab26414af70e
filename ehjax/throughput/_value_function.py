"""The online problem as a Markov decision process, and the best spending against a value function.

The state is the mode of the harvests and the level that was left in the battery. The mode moves, a
harvest and a gain are drawn, the load is paid, and the radio spends. The reward is what the radio
earns, less a penalty for each unit of the load that went unpaid. That reward is concave in the
energy as long as the penalty is at least the radio's slope at 0.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.throughput._node import Node, Radio, at_most, or_zero
from ehjax.throughput._rates import Values

Levels = Float[Array, " node"]


class OnlineProblem(NamedTuple):
    """Harvests in a cycle of phases: the mode moves, and the new mode gives a harvest."""

    harvests: Float[Array, " size"]
    harvest_probs: Float[Array, "phase mode size"]
    moves: Float[Array, "phase mode mode"]  # to the modes of the next phase
    mode_probs: Float[Array, "phase mode"]  # the stationary distribution
    gain_probs: Float[Array, " gain"]
    radio: Radio  # for each gain
    node: Node
    penalty: Float[Array, ""] | None

    @property
    def most(self) -> Float[Array, ""]:
        """No spending is greater."""
        return self.node.battery + self.harvests.max()

    @property
    def choices(self) -> int:
        """How many decisions a sweep makes at each level."""
        return self.harvest_probs.size * self.gain_probs.size

    def for_each_gain(self, function: Callable[[Radio], Any]) -> Any:
        def with_gain(own: tuple) -> Any:
            return function(dataclasses.replace(self.radio, gain=own[0], burst=own[1]))

        return jax.lax.map(with_gain, (self.radio.gain, self.radio.burst))

    def mean(self, outcomes: Float[Array, "gain size n"], probs: Float[Array, " size"]) -> Array:
        """Over the gain and the harvest."""
        return self.gain_probs @ (probs @ outcomes)

    def for_each_mode(self, function: Callable[[Array, Array], Any], tables: Array) -> Any:
        """`function(table, harvest_probs)` in each phase and mode."""
        flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), (tables, self.harvest_probs))
        results = jax.lax.map(lambda mode: function(*mode), flat)
        return jax.tree.map(lambda x: x.reshape(*tables.shape[:2], *x.shape[1:]), results)

    def before(self, arrived: Float[Array, "phase mode n"]) -> Float[Array, "phase mode n"]:
        """The mean over the next mode."""
        return self.moves @ jnp.roll(arrived, -1, axis=0)


class ValueFunction(NamedTuple):
    """A concave function of the level, 0 at level 0 and linear between nodes. It never falls."""

    levels: Levels
    values: Levels
    slopes: Float[Array, " cell"]

    @staticmethod
    def of(levels: Levels, slopes: Array, steepest: Array | None = None) -> "ValueFunction":
        """Any slopes will do: they are cut down until they fall."""

        def add_cell(before: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            slope = jnp.clip(cell[0], 0, before[1])
            after = jnp.stack([before[0] + slope * cell[1], slope])
            return after, after

        # A loop, because it compiles much faster than cummin and cumsum.
        first = jnp.array([0, jnp.inf if steepest is None else steepest])
        _, table = jax.lax.scan(add_cell, first, (slopes, jnp.diff(levels)))
        return ValueFunction(levels, jnp.append(0, table[:, 0]), table[:, 1])

    def at(self, level: Values, cell: Int[Array, "*n"]) -> Values:
        """The value of a level that lies in this cell."""
        return self.values[cell] + self.slopes[cell] * (level - self.levels[cell])

    def conjugate(self, price: Values) -> Values:
        """The greatest value less price × level."""
        node = jnp.searchsorted(-self.slopes, -price)
        return self.values[node] - price * self.levels[node]


class Thresholds(NamedTuple):
    """For each cell, what the radio spends before it leaves any energy for that cell."""

    drawing: Float[Array, "*batch cell"]
    storing: Float[Array, "*batch cell"] | None  # allows for losses, if they bear on the choice

    @staticmethod
    def of(slopes: Array, problem: OnlineProblem, radio: Radio) -> "Thresholds":
        if not problem.node.storing_costs:
            return Thresholds(radio.spending_at(slopes, problem.most), None)
        prices = jnp.stack([slopes, problem.node.kept * slopes])
        return Thresholds(*radio.spending_at(prices, problem.most))


def best_choice(
    levels: Levels, thresholds: Thresholds, kept: Array, held: Values, outside: Values
) -> tuple[Values, Values, Int[Array, "*n"]]:
    """The best spending, the level that it leaves, and that level's cell."""

    def share(energy: Values, thresholds: Float[Array, " cell"]) -> tuple[Values, Array]:
        """Energy fills each cell once its threshold is spent: two sorted lists of slopes merge."""
        cell = jnp.searchsorted(levels[1:-1] + thresholds[1:], energy, side="right")
        return jnp.clip(energy - thresholds[cell], levels[cell], levels[cell + 1]), cell

    left, cell = share(held + outside, thresholds.drawing)
    if thresholds.storing is None:
        return jnp.maximum(held + outside - left, 0), left, cell
    filled, _ = share(held + kept * outside, kept * thresholds.storing)
    left = jnp.where(left < held, left, jnp.clip(filled, held, held + kept * outside))
    stored = jnp.where(left > held, (left - held) / jnp.where(kept > 0, kept, 1), left - held)
    return jnp.maximum(outside - stored, 0), left, jnp.searchsorted(levels[1:-1], left, "right")


class Decision(NamedTuple):
    """What is best after each harvest (first axis) at each level (second axis)."""

    held: Values  # as `Node.receive` gives them
    outside: Values
    spending: Values
    left: Values
    cell: Int[Array, "*n"]
    reward: Values
    price: Values  # the least price of stored energy at which this is best


def decide(problem: OnlineProblem, radio: Radio, value: ValueFunction, levels: Array) -> Decision:
    node, thresholds = problem.node, Thresholds.of(value.slopes, problem, radio)
    held, outside = node.receive(levels, problem.harvests[:, None])
    paid = jnp.maximum(held, 0)
    spending, left, cell = best_choice(value.levels, thresholds, node.kept, paid, outside)
    reward = radio.earned(spending) - or_zero(problem.penalty) * (paid - held)
    price = jnp.maximum(
        jnp.append(value.slopes, 0)[cell + (left >= value.levels[cell + 1])],
        radio.slope(spending) / jnp.where(spending < outside, node.kept, 1),
    )
    price = at_most(jnp.where(held < 0, jnp.inf, price), problem.penalty)
    return Decision(held, outside, spending, left, cell, reward, price)
