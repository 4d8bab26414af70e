"""The derivatives of the online throughput, by the envelope theorem.

They are those of the mean of TU − U under the long-run law of the mode and the level, with the
worth at each node, the choices and their prices held fixed.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.throughput._fixed_point import fixed_point
from ehjax.throughput._online_judge import OnlineProblem
from ehjax.throughput._online_search import Mesh
from ehjax.throughput._rates import Rate
from ehjax.throughput._two_grids import newton_step
from ehjax.throughput._worth import Margins, Worth, best_choice, price_of

# A law that stays further off than the second gives NaN, and not a wrong derivative.
_ACCURACY, _USABLE = 1e-9, 1e-6
_PATIENCE = 100


def online_lagrangian(
    problem: OnlineProblem,
    rate: Rate,
    mesh: Mesh,
    slopes: Float[Array, "phase mode cell"],
    most_sweeps: int,
) -> Float[Array, ""]:
    """A number with the throughput's first derivatives in the problem and the rate."""
    fixed, fixed_rate, levels = jax.lax.stop_gradient(problem), rate.fixed(), mesh.levels(problem)
    fixed_levels = jax.lax.stop_gradient(levels)

    def on_arrival(mode: tuple[Array, Array]) -> tuple[Array, ...]:
        worth = Worth.of(fixed_levels, mode[0])
        margins = Margins.of(worth.slopes, fixed_rate, fixed.storage, fixed.most)
        held, outside = fixed.storage.receive(fixed_levels, fixed.harvests[:, None])
        choice = best_choice(fixed_levels, margins, fixed.storage.kept, held, outside)
        price = price_of(worth, fixed_rate, fixed.storage, choice, outside)
        wanted = fixed.storage.wanted_slope(fixed_rate, choice.spending, outside, price)
        stored, cell = jnp.maximum(outside - choice.spending, 0), choice.cell
        share = (choice.left - fixed_levels[cell]) / jnp.diff(fixed_levels)[cell]

        held, outside = problem.storage.receive(levels, problem.harvests[:, None])
        left = levels[cell] + share * jnp.diff(levels)[cell]
        moving = wanted * outside + price * (held - left + problem.storage.kept * stored)
        reached = rate.earned(choice.spending) + worth.at(choice.left, cell)
        reached += moving - jax.lax.stop_gradient(moving)
        return worth.values, mode[1] @ reached, cell.astype(jnp.int32), share

    modes = jax.tree.map(jax.lax.collapse, (slopes, problem.laws), (0, 0), (2, 2))
    values, reached, cells, shares = (
        x.reshape(*slopes.shape[:2], *x.shape[1:]) for x in jax.lax.map(on_arrival, modes)
    )
    law = _law_of_levels(fixed, fixed_levels, cells, jax.lax.stop_gradient(shares), most_sweeps)
    return (problem.shares * (law * (problem.before(reached) - values)).sum(-1)).sum()


def _law_of_levels(
    problem: OnlineProblem,
    levels: Float[Array, " node"],
    cells: Array,
    shares: Float[Array, "phase mode size node"],
    most_sweeps: int,
) -> Float[Array, "phase mode node"]:
    """The long-run law of the level in each mode, if a level between nodes goes to both."""

    def arrive(mode: tuple[Array, ...]) -> Array:
        before, law, cell, share = mode
        mass = law[:, None] * before
        return (
            jnp.zeros_like(before).at[cell].add(mass * (1 - share)).at[cell + 1].add(mass * share)
        )

    def step(joint: Array, phase: tuple[Array, ...]) -> tuple[Array, Array]:
        return (jax.lax.map(arrive, (phase[0].T @ joint, *phase[1:])),) * 2

    def cycle(last: Array) -> tuple[Array, Array]:
        return jax.lax.scan(
            step, last, (jnp.roll(problem.moves, 1, 0), problem.laws, cells, shares)
        )

    def masses(below: Array) -> Array:
        return jnp.diff(below, append=problem.shares[-1, :, None])

    def sweep(below: Array) -> Array:
        """The mass below each node moves little when mass moves little, unlike the mass at it."""
        after = cycle(masses(below))[0]
        return jnp.cumsum(after, axis=-1) - after

    def improve(below: Array) -> tuple[Array, Array]:
        return newton_step(sweep, below, levels, problem.laws.size)

    even = problem.shares[-1, :, None] * levels / levels[-1]
    below, error, _ = fixed_point(improve, even, _ACCURACY, most_sweeps, _PATIENCE)
    joint = cycle(masses(below))[1] * jnp.where(error <= _USABLE, 1, jnp.nan)
    return joint / jnp.where(problem.shares > 0, problem.shares, 1)[..., None]
