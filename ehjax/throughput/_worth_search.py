"""A first guess at the worth of stored energy, and the steps that improve it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.core._derivatives import with_slope_of
from ehjax.throughput._bisection import last_where
from ehjax.throughput._online_judge import OnlineProblem
from ehjax.throughput._rates import Rate
from ehjax.throughput._two_grids import newton_step
from ehjax.throughput._worth import Margins, Worth, best_choice

_LEAST_EFFICIENCY = 1e-100


def first_worth(
    problem: OnlineProblem, rate: Rate, levels: Float[Array, " node"]
) -> Float[Array, " node"]:
    """The worth for a large battery. It spends what it gets on average, and steers away from
    empty and full as a Brownian motion does that is conditioned to stay between two walls.
    """
    storage = problem.storage
    law = (problem.shares[..., None] * problem.laws).sum((0, 1))
    held, outside = storage.receive(jnp.zeros(()), problem.harvests)

    def spending_at(water: Array) -> tuple[Array, Array]:
        low = high = water
        if storage.efficiency is not None and storage.harvest_first:
            efficiency = jnp.maximum(storage.efficiency, _LEAST_EFFICIENCY)
            low, high, _ = rate.thresholds(water, efficiency, problem.most)
        return low, held + storage.flow(jnp.clip(outside, low, high), outside)

    usual, flows = spending_at(last_where(lambda water: law @ spending_at(water)[1] >= 0, ()))
    middles = (levels[1:] + levels[:-1]) / 2
    steering = (law @ flows**2) * np.pi / storage.size / jnp.tan(np.pi * middles / storage.size)
    # A fixed share of the level is near the best for a small battery (arXiv 1511.00353).
    spending = jnp.clip(usual - steering, usual * middles / storage.size, usual + middles)
    return Worth.of(levels, rate.slope(spending)).values


def sweep_cycle(
    problem: OnlineProblem,
    rate: Rate,
    levels: Float[Array, " node"],
    first: Float[Array, "mode node"],
) -> Float[Array, "phase mode node"]:
    """One Bellman step for each phase, backwards from the worth in the first phase of the next
    cycle. Its derivative in that worth is taken with the policy held fixed.
    """
    storage = problem.storage
    held, outside = storage.receive(levels, problem.harvests[:, None])

    def on_arrival(mode: tuple[Array, Array]) -> Array:
        values, law = mode
        worth = Worth.of(levels, jnp.diff(jax.lax.stop_gradient(values)) / jnp.diff(levels))
        margins = Margins.of(worth.slopes, rate, storage, problem.most)
        spending, left, cell = best_choice(levels, margins, storage.kept, held, outside)
        values = with_slope_of(worth.values, values)
        share = (left - levels[cell]) / jnp.diff(levels)[cell]
        return law @ (rate.earned(spending) + (1 - share) * values[cell] + share * values[cell + 1])

    def step_back(later: Array, phase: tuple[Array, Array]) -> tuple[Array, Array]:
        moves, later_laws = phase
        worth = moves @ jax.lax.map(on_arrival, (later, later_laws))
        return (worth - worth[:, :1],) * 2

    phases = problem.moves, jnp.roll(problem.laws, -1, axis=0)
    return jax.lax.scan(step_back, first, phases, reverse=True)[1]


def improve_worth(
    problem: OnlineProblem,
    rate: Rate,
    levels: Float[Array, " node"],
    first: Float[Array, "mode node"],
) -> tuple[Float[Array, "mode node"], Float[Array, ""]]:
    """A step of policy iteration from the worth in the first phase, and how far that was off."""

    def sweep(first: Array) -> Array:
        return sweep_cycle(problem, rate, levels, first)[0]

    return newton_step(sweep, made_concave(levels, first), levels, problem.laws.size)


def made_concave(
    levels: Float[Array, " node"], values: Float[Array, "*mode node"]
) -> Float[Array, "*mode node"]:
    """The upper hull of each worth, which unlike a cut in the slopes magnifies no error."""

    def hull(values: Array) -> Array:
        def link(state: tuple) -> tuple:
            """Each node looks back along the hull so far, until its chord is no steeper."""
            node, back, earlier, chords = state
            chord = (values[node] - values[back]) / (levels[node] - levels[back])
            # Written before they are read, so that XLA does not copy them.
            earlier, chords = earlier.at[node].set(back), chords.at[node].set(chord)
            is_hidden = chord > chords[back]
            return node + ~is_hidden, jnp.where(is_hidden, earlier[back], node), earlier, chords

        def steepest_later(later: Array, chord: Array) -> tuple[Array, Array]:
            slope = jnp.maximum(later, chord)
            return slope, slope

        first = 1, 0, jnp.zeros(len(levels), int), jnp.full(len(levels), jnp.inf, float)
        chords = jax.lax.while_loop(lambda state: state[0] < len(levels), link, first)[-1]
        slopes = jax.lax.scan(steepest_later, jnp.zeros(()), chords[1:], reverse=True)[1]
        return Worth.of(levels, slopes).values

    return jax.lax.map(hull, values.reshape(-1, len(levels))).reshape(values.shape)
