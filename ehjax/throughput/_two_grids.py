"""A Newton step towards the fixed point of a sweep over the levels of a battery.

Sweeps alone would take as long as the level does to cross the battery. So the step's equations are
solved on a few hat functions, and sweeps of their linear part then add the detail.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.core._linear import in_turns

Table = Float[Array, "mode node"]

_FEWEST_HATS, _MOST_HATS, _MOST_UNKNOWNS = 8, 64, 128
_LEAST_HAT = 16  # cells
_MOST_WORK = 2**23
# Times the residual, so that the step is short while it is far from the fixed point.
_DAMPING = 0.03


def newton_step(
    sweep: Callable[[Table], Table], table: Table, levels: Float[Array, " node"], choices: int
) -> tuple[Table, Float[Array, ""]]:
    """A better table, and how far a sweep moves this one. Tables are 0 at the first node.

    A sweep costs `choices` for each node. Where that leaves too few hats, the step is one sweep.
    """
    modes, nodes = table.shape
    unknowns = min(_MOST_UNKNOWNS, _MOST_WORK // (choices * nodes))
    count = min(_MOST_HATS, unknowns // modes, nodes // _LEAST_HAT)
    if count < _FEWEST_HATS:
        image = sweep(table)
        return image, jnp.abs(image - table).max()
    peaks = levels[np.linspace(0, nodes - 1, count + 1).round().astype(int)]
    hats = jax.vmap(lambda unit: jnp.interp(levels, peaks, unit))(jnp.eye(count + 1)[1:])
    basis = (jnp.eye(modes)[:, None, :, None] * hats[:, None]).reshape(-1, modes, nodes)
    image, carried = jax.linearize(sweep, table)
    change = image - table
    residual = jnp.abs(change).max()
    discount = jnp.maximum(1 - _DAMPING * residual, 0)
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
