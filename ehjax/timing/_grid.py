"""Running a unit-battery method over a grid of q, its end points included.

At q = 0 and 1 several probabilities vanish together, and their infinite derivatives can cancel to a
finite one that depends on their proportions. So derivatives are taken just inside the ends.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._batching import over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel, is_starved
from ehjax.channels._unit_battery import FASTEST_FADING_Q, TAIL_COST, override
from ehjax.core._checks import tolerance, within_limit
from ehjax.core._compiling import on_cpu
from ehjax.core._derivatives import opened
from ehjax.core._entropy import LN2
from ehjax.core._precision import attainable
from ehjax.core._result import Result, bracket

MAX_GRID_ENTRIES = 2**27


Solver = Callable[..., Result]


class GridSettings(NamedTuple):
    near_end: float = 2.0**-40  # how far inside an end its derivative is taken
    large_grid: int = 64  # on a smaller one, shortcuts take longer to compile than they save
    accelerator_lanes: int = 64  # an accelerator takes this many times as many points at once


SETTINGS = GridSettings()


def solve_unit_battery(
    solver: Solver,
    channel: EnergyHarvestingChannel,
    tol: float,
    *,
    finite_derivative_at: tuple[int, ...] = (),
    lanes: int = 256,
    shortcuts: tuple[int, ...] = (),
    **shapes: int,
) -> Result:
    """Run `solver(q, m, tol, **shapes)` at each q, with m = alphabet − 1 paid symbols.

    The solver sees a scalar q strictly between 0 and 1, and returns bits with envelope gradients.
    At q = 0 and 1 the exact value replaces its own, with an infinite derivative unless that end is
    in `finite_derivative_at`. Call this under `require_float64`.

    A large grid goes `lanes` values at a time, which keeps the working memory flat. Where all the
    gaps of a batch fade within one of the `shortcuts`, the solver gets that as `slots`.
    """
    size = (channel.q.size, max(shapes.values(), default=1))
    within_limit(size, MAX_GRID_ENTRIES, "the optimisers", "; use sweep, which works in chunks")
    return _solve(
        solver,
        jnp.asarray(channel.q, dtype=float),
        float(channel.alphabet - 1),
        math.log2(channel.alphabet),
        tolerance(tol),
        finite_derivative_at,
        lanes if on_cpu() else lanes * SETTINGS.accelerator_lanes,
        shortcuts if channel.q.size > SETTINGS.large_grid else (),
        tuple(shapes.items()),
    )


@functools.partial(jax.jit, static_argnums=(0, 5, 6, 7, 8))
def _solve(
    solver: Solver,
    grid: Float[Array, "*q"],
    m: Float[Array, ""],
    full_rate: Float[Array, ""],
    tol: Float[Array, ""],
    finite_derivative_at: tuple[int, ...],
    lanes: int,
    shortcuts: tuple[int, ...],
    shapes: tuple[tuple[str, int], ...],
) -> Result:
    def solving(**slots: int) -> Callable[[Array], Result]:
        return lambda q: _at(
            lambda q: solver(q, m, tol, **dict(shapes), **slots), q, full_rate, finite_derivative_at
        )

    def solve_batch(batch: Array) -> Result:
        fading = jnp.log1p(-jnp.minimum(batch.min(), FASTEST_FADING_Q))
        too_short = jnp.array(shortcuts) * fading > jnp.log(tol / TAIL_COST)
        options = [*(solving(slots=slots) for slots in shortcuts), solving()]
        # With a NaN in the batch no comparison holds, so the last option is named outright.
        choice = jnp.where(jnp.isnan(fading), len(shortcuts), too_short.sum())
        return jax.lax.switch(choice, [jax.vmap(option) for option in options], batch)

    if grid.size == 1:  # vmap would double the time that tracing takes
        return _reshaped(solving()(grid.reshape(())), 0, grid.shape)
    if lanes == 1:
        return _reshaped(jax.lax.map(solving(), grid.ravel()), 1, grid.shape)
    if grid.size <= lanes:
        return _reshaped(jax.vmap(solving())(grid.ravel()), 1, grid.shape)
    lanes = math.ceil(grid.size / math.ceil(grid.size / lanes))  # so that few are padding
    batches = jnp.pad(grid.ravel(), (0, -grid.size % lanes), constant_values=0.5).reshape(-1, lanes)
    return _reshaped(jax.lax.map(solve_batch, batches), 2, grid.shape)


def _at(
    solver: Solver, q: Array, full_rate: Array, finite_derivative_at: tuple[int, ...]
) -> Result:
    at_zero, at_one = is_starved(q), q == 1
    at_end, inside = at_zero | at_one, (q > 0) & (q < 1) & ~at_zero
    near_zero = SETTINGS.near_end if 0 in finite_derivative_at else 0.5
    solved_q = jnp.where(at_one, 1 - SETTINGS.near_end, jnp.where(at_zero, near_zero, 0.5))
    solved_q += jnp.where(at_end, q - jax.lax.stop_gradient(q), 0.0)
    steep = (at_zero & (0 not in finite_derivative_at)) | (at_one & (1 not in finite_derivative_at))
    return override(
        solver(jnp.where(inside, q, solved_q)),
        ~inside,
        q,
        bits=jnp.where(at_one, full_rate, jnp.where(at_zero, 0.0, jnp.nan)),
        extra_slope=jnp.where(steep, jnp.inf, jnp.where(at_end, 0.0, jnp.nan)),
    )


def _reshaped(result: Result, grid_axes: int, shape: tuple[int, ...]) -> Result:
    def reshape(leaf: Any) -> Array:
        rest = leaf.shape[grid_axes:]
        return leaf.reshape(-1, *rest)[: math.prod(shape)].reshape(shape + rest)

    return jax.tree.map(reshape, result)


@functools.partial(jax.jit, static_argnums=0)
@jax.default_matmul_precision("highest")
def closed_form_rate(
    nats: Callable[..., Array], channel: EnergyHarvestingChannel, **params: Any
) -> Result:
    """`nats(q, m, **params)` at each q, in a bracket that covers only rounding."""

    def evaluate(single: EnergyHarvestingChannel) -> Result:
        bits = nats(just_below_one(single.q), single.alphabet - 1.0, **params) / LN2
        most, tol = math.log2(single.alphabet), attainable(1e-9)
        return bracket(
            bits, bits, quote="lower", tol=tol, params=params, magnitude=single.q, ceiling=most
        )

    return over_q(evaluate, channel)


def just_inside(q: Float[Array, ""]) -> Float[Array, ""]:
    """q, but moved off 0 and 1 by less than a rounding error while it is being differentiated."""
    return opened(just_below_one(q))


@jax.custom_jvp
def just_below_one(q: Float[Array, ""]) -> Float[Array, ""]:
    """The same for 1 alone."""
    return q


@just_below_one.defjvp
def _just_below_one_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (q,) = primals
    return q - jnp.where(q == 1, jnp.finfo(q.dtype).epsneg, 0), tangents[0]
