"""Two ways to speed up a map that contracts slowly, as a sweep over a battery's levels does.

One is Anderson's acceleration. The other is a Newton step on two grids: sweeps alone would take as
long as the level does to cross the battery, so the step's equations are solved on a few hat
functions, and sweeps of their linear part then add the detail.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.core._linear import in_turns, positive_definite_solver

Table = Float[Array, "mode node"]


@dataclasses.dataclass(frozen=True)
class Settings:
    """The constants of both methods.

    Attributes:
        memory: How many steps Anderson's method remembers.
        ridge: What is added to the diagonal of its least-squares problem.
        astray: An error this many times the least so far shows that those steps mislead.
        progress: An error that has fallen to this share shows progress.
        hats: The fewest hat functions that help, and the most for one mode.
        most_unknowns: The most hat functions for all modes together.
        cells_a_hat: The fewest cells under one.
        most_work: The most choices that sweeping all hat functions may cost.
        damping: Times the residual; it keeps a Newton step short far from the fixed point.
    """

    memory: int = 12
    ridge: float = 1e-10
    astray: float = 10.0
    progress: float = 0.7
    hats: tuple[int, int] = 8, 64
    most_unknowns: int = 128
    cells_a_hat: int = 16
    most_work: int = 2**23
    damping: float = 0.03


_SETTINGS = Settings()


class _State(NamedTuple):
    point: Array
    image: Array  # of the point before
    residual: Array
    image_steps: Array
    residual_steps: Array
    products: Array  # of the residual steps with each other
    remembered: Array
    best: Array
    least: Array
    done: Array
    goal: Array
    deadline: Array  # the step by which the error must be below the goal


def fixed_point(
    function: Callable[[Float[Array, "*n"]], tuple[Float[Array, "*n"], Float[Array, ""]]],
    start: Float[Array, "*n"],
    accuracy: Float[Array, ""] | float,
    most_steps: Int[Array, ""] | int,
    patience: int,
) -> tuple[Float[Array, "*n"], Float[Array, ""], Int[Array, ""]]:
    """The point of least error, that error or more, and the steps taken.

    `function` gives an image and an error. After `patience` steps without progress it gives up.
    """
    memory = _SETTINGS.memory

    def step(state: _State) -> _State:
        image, size = function(state.point.reshape(start.shape))
        image = image.ravel()
        residual = image - state.point
        best = jnp.where(size < state.least, state.point, state.best)
        astray = ~(size < _SETTINGS.astray * state.least)

        row, change = (state.remembered - 1) % memory, residual - state.residual
        image_steps = state.image_steps.at[row].set(image - state.image)
        residual_steps = state.residual_steps.at[row].set(change)
        newest = residual_steps @ change
        products = state.products.at[row].set(newest).at[:, row].set(newest)

        used = (jnp.arange(memory) < state.remembered) & (jnp.diag(products) > 0)
        scales = jnp.where(used, jax.lax.rsqrt(jnp.diag(products)), 0)
        solve = positive_definite_solver(
            scales[:, None] * products * scales + _SETTINGS.ridge * jnp.eye(memory)
        )
        weights = scales * solve(scales * (residual_steps @ residual))
        return _State(
            point=jnp.where(astray, best, image - weights @ image_steps),
            image=image,
            residual=residual,
            image_steps=image_steps,
            residual_steps=residual_steps,
            products=products,
            remembered=jnp.where(astray, 0, state.remembered + 1),
            best=best,
            # Forgetting a little keeps it from returning to the same point for ever.
            least=jnp.where(astray, 2 * state.least, jnp.minimum(size, state.least)),
            done=state.done + 1,
            goal=jnp.where(size < state.goal, _SETTINGS.progress * size, state.goal),
            deadline=jnp.where(size < state.goal, state.done + patience, state.deadline),
        )

    flat, steps = start.ravel(), jnp.zeros((memory, start.size))
    zero, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    remembered = steps, steps, jnp.eye(memory), zero
    last = jax.lax.while_loop(
        lambda s: (s.least > accuracy) & (s.done < jnp.minimum(most_steps, s.deadline)),
        step,
        _State(flat, flat, flat, *remembered, flat, unknown, zero, goal=unknown, deadline=zero + 1),
    )
    return last.best.reshape(start.shape), last.least, last.done


def newton_step(
    sweep: Callable[[Table], Table], table: Table, levels: Float[Array, " node"], choices: int
) -> tuple[Table, Float[Array, ""]]:
    """A better table, and how far a sweep moves this one. Tables are 0 at the first node.

    A sweep costs `choices` for each node. Where that leaves too few hats, the step is one sweep.
    """
    modes, nodes = table.shape
    unknowns = min(_SETTINGS.most_unknowns, _SETTINGS.most_work // (choices * nodes))
    count = min(_SETTINGS.hats[1], unknowns // modes, nodes // _SETTINGS.cells_a_hat)
    if count < _SETTINGS.hats[0]:
        image = sweep(table)
        return image, jnp.abs(image - table).max()
    peaks = levels[np.linspace(0, nodes - 1, count + 1).round().astype(int)]
    hats = jax.vmap(lambda unit: jnp.interp(levels, peaks, unit))(jnp.eye(count + 1)[1:])
    basis = (jnp.eye(modes)[:, None, :, None] * hats[:, None]).reshape(-1, modes, nodes)
    image, carried = jax.linearize(sweep, table)
    change = image - table
    residual = jnp.abs(change).max()
    discount = jnp.maximum(1 - _SETTINGS.damping * residual, 0)
    rows, moved = basis.reshape(len(basis), -1), jax.vmap(carried)(basis).reshape(len(basis), -1)
    weights = in_turns(jnp.linalg.solve)(rows @ (rows - discount * moved).T, rows @ change.ravel())
    coarse = (weights @ rows).reshape(modes, nodes)

    def smooth(_: Array, steps: tuple[Array, Array]) -> tuple[Array, Array]:
        return steps[1], change + discount * jax.vmap(carried)(steps[1])

    # Where the level drifts more than it spreads, the hats can do harm, so it tries without too.
    starts = jnp.stack([coarse, change])
    before, steps = jax.lax.fori_loop(0, len(basis), smooth, (starts, starts))
    with_hats, without = jnp.abs(steps - before).max((1, 2))
    return table + jnp.where(with_hats <= without, *steps), residual
