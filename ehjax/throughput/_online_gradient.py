"""The derivatives of the online throughput, by the envelope theorem.

They are those of the mean of TV − V under the stationary distribution of the mode and the level,
with the value function V, the decisions and their prices held fixed.

A load or a peak gives V kinks, and the best policy often leaves the level exactly at one. The price
there lies between V's two slopes, and the next interval must see that same price on average. So the
chain runs on the cells, each of which has one slope, and a decision goes to the cells that match
both its level and its price. A level at a kink is thereby shared rightly between its two sides.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.throughput._fixed_point import fixed_point, newton_step
from ehjax.throughput._node import Radio, or_zero
from ehjax.throughput._online_search import SETTINGS
from ehjax.throughput._value_function import Levels, OnlineProblem, ValueFunction, decide


def online_lagrangian(
    problem: OnlineProblem, levels: Levels, slopes: Float[Array, "phase mode cell"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A number with the throughput's first derivatives in the problem, and the mean unpaid load."""
    fixed, node, middles = jax.lax.stop_gradient(problem), problem.node, _middles(levels)

    def on_arrival(slopes: Array, probs: Array) -> tuple[Array, ...]:
        value = ValueFunction.of(levels, slopes, fixed.penalty)

        def in_cells(radio: Radio) -> tuple[Array, ...]:
            fixed_radio = jax.lax.stop_gradient(radio)
            best = decide(fixed, fixed_radio, value, levels)
            reached = best.reward + value.at(best.left, best.cell)
            # The mean price over each cell, which rounding must not take past those at its ends.
            chords = jnp.nan_to_num(jnp.diff(reached) / jnp.diff(best.held))
            price = jnp.clip(chords, best.price[:, 1:], best.price[:, :-1])
            spending, left = _middles(best.spending), _middles(best.left)
            spare, unpaid = best.outside[:, 1:], _middles(jnp.maximum(-best.held, 0))
            slope = fixed.node.spending_price(fixed_radio, spare, price)

            held, outside = node.receive(middles, problem.harvests[:, None])
            moving = (
                radio.lagrangian(spending, slope)
                + slope * outside
                + price * (held + node.kept * jnp.maximum(spare - spending, 0))
                + jnp.maximum(value.slopes[-1] - price, 0) * node.battery
                - or_zero(problem.penalty) * unpaid
            )
            reached = _middles(reached) + (moving - jax.lax.stop_gradient(moving))
            return reached, unpaid, *_matching_cells(value, left, price)

        reached, unpaid, *next_cells = problem.for_each_gain(in_cells)
        means = (problem.mean(x, probs) for x in (reached, unpaid))
        return _middles(value.values), *means, *next_cells

    values, reached, unpaid, *next_cells = problem.for_each_mode(on_arrival, slopes)
    joint = problem.mode_probs[..., None] * _cell_probs(fixed, middles, *next_cells)
    return (joint * (problem.before(reached) - values)).sum(), (joint * fixed.before(unpaid)).sum()


def _middles(at_nodes: Float[Array, "*n node"]) -> Float[Array, "*n cell"]:
    return (at_nodes[..., 1:] + at_nodes[..., :-1]) / 2


def _matching_cells(value: ValueFunction, left: Array, price: Array) -> tuple[Array, Array]:
    """The lower of two cells, and the share of the upper. The level decides where V is linear."""
    weight = SETTINGS.level_weight * value.values[-1] / value.levels[-1] ** 2 + 1e-100
    keys, wanted = weight * _middles(value.levels) - value.slopes, weight * left - price
    cell = jnp.searchsorted(keys[1:-1], wanted)
    return cell, jnp.clip(jnp.nan_to_num((wanted - keys[cell]) / jnp.diff(keys)[cell]), 0, 1)


def _cell_probs(
    problem: OnlineProblem,
    middles: Float[Array, " cell"],
    cells: Int[Array, "phase mode gain size cell"],
    shares: Float[Array, "phase mode gain size cell"],
) -> Float[Array, "phase mode cell"]:
    """The stationary distribution of the cell, given the mode; NaN if it cannot be found."""

    def arrive(mode: tuple[Array, ...]) -> Array:
        before, probs, cell, share = mode
        moved = problem.gain_probs[:, None, None] * probs[:, None] * before
        after = jnp.zeros_like(before).at[cell].add(moved * (1 - share))
        return after.at[cell + 1].add(moved * share)

    def step(joint: Array, phase: tuple[Array, ...]) -> tuple[Array, Array]:
        return (jax.lax.map(arrive, (phase[0].T @ joint, *phase[1:])),) * 2

    def cycle(below: Array) -> tuple[Array, Array]:
        phases = jnp.roll(problem.moves, 1, 0), problem.harvest_probs, cells, shares
        return jax.lax.scan(step, jnp.diff(below, append=problem.mode_probs[-1, :, None]), phases)

    def sweep(below: Array) -> Array:
        """The probability below each cell moves little when levels do, unlike that in it."""
        after = cycle(below)[0]
        return jnp.cumsum(after, axis=-1) - after

    def improve(below: Array) -> tuple[Array, Array]:
        return newton_step(sweep, below, middles, problem.choices)

    even = problem.mode_probs[-1, :, None] * (middles - middles[0]) / middles[-1]
    (aim, usable), sweeps = SETTINGS.stationary_errors, SETTINGS.sweeps_for(cells.size)
    below, error, _ = fixed_point(improve, even, aim, sweeps, SETTINGS.stationary_patience)
    joint = cycle(below)[1] * jnp.where(error <= usable, 1, jnp.nan)
    return joint / jnp.where(problem.mode_probs > 0, problem.mode_probs, 1)[..., None]
