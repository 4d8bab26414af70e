"""A first guess at the worth of stored energy, and the steps that improve it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.core._linear import in_turns
from ehjax.core._slopes import with_slope_of
from ehjax.throughput._bisection import last_where
from ehjax.throughput._online_judge import OnlineProblem
from ehjax.throughput._rates import Rate
from ehjax.throughput._worth import Margins, Worth, best_choice

_FEWEST_HATS, _MOST_HATS, _MOST_UNKNOWNS = 8, 64, 128
_LEAST_HAT = 16  # cells
_MOST_WORK = 2**23
_DAMPING = 0.03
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
    return Worth.of(levels, rate.slope(jnp.clip(usual - steering, 0, usual + middles))).values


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


def newton_step(
    problem: OnlineProblem,
    rate: Rate,
    levels: Float[Array, " node"],
    first: Float[Array, "mode node"],
) -> tuple[Float[Array, "mode node"], Float[Array, ""]]:
    """A better worth, and how far a sweep moves this one.

    Sweeps alone would take as long as the level does to cross the battery. So a step of policy
    iteration follows, on a few hat functions, and is damped while the policy is far from the best.
    """

    def sweep(first: Array) -> Array:
        return sweep_cycle(problem, rate, levels, first)[0]

    first = made_concave(levels, first)
    modes, nodes = first.shape
    unknowns = min(_MOST_UNKNOWNS, _MOST_WORK // (problem.laws.size * nodes))
    count = min(_MOST_HATS, unknowns // modes, nodes // _LEAST_HAT)
    if count < _FEWEST_HATS:
        image = sweep(first)
        return image, jnp.abs(image - first).max()
    peaks = levels[np.linspace(0, nodes - 1, count + 1).round().astype(int)]
    hats = jax.vmap(lambda unit: jnp.interp(levels, peaks, unit))(jnp.eye(count + 1)[1:])
    basis = (jnp.eye(modes)[:, None, :, None] * hats[:, None]).reshape(-1, modes, nodes)
    image, moved = jax.vmap(lambda hat: jax.jvp(sweep, (first,), (hat,)), out_axes=(None, 0))(basis)
    basis, moved = basis.reshape(len(basis), -1), moved.reshape(len(basis), -1)
    residual = jnp.abs(image - first).max()
    moved *= jnp.maximum(1 - _DAMPING * residual, 0)
    system = basis @ (basis - moved).T
    weights = in_turns(jnp.linalg.solve)(system, basis @ (image - first).ravel())
    return image + (weights @ moved).reshape(modes, nodes), residual


def made_concave(
    levels: Float[Array, " node"], values: Float[Array, "mode node"]
) -> Float[Array, "mode node"]:
    """Slopes that are out of order meet halfway, so that the worth is not biased either way."""

    def running(extreme: Callable[[Array, Array], Array], slopes: Array, reverse: bool) -> Array:
        def step(so_far: Array, slope: Array) -> tuple[Array, Array]:
            so_far = extreme(so_far, slope)
            return so_far, so_far

        return jax.lax.scan(step, slopes[-int(reverse)], slopes, reverse=reverse)[1]

    def one(values: Array) -> Array:
        slopes = jnp.diff(values) / jnp.diff(levels)
        halfway = (running(jnp.minimum, slopes, False) + running(jnp.maximum, slopes, True)) / 2
        return Worth.of(levels, halfway).values

    return jax.lax.map(one, values)
