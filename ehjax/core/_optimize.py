"""The optax driver: `optimize`, and which parts of a pytree it trains."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from ehjax.core._checks import (
    check_key,
    float_array,
    known_value,
    probability,
    tolerance,
    whole_number,
    within_limit,
)
from ehjax.core._derivatives import refuse_derivative
from ehjax.core._envelope import envelope, stationary_point
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._reductions import strict_max
from ehjax.core._result import Result
from ehjax.core._user_function import Snapshot, jit_bounded, snapshot

MAX_STEPS = 10**7
MAX_HISTORY_ENTRIES = 2**28

# Module-level, so that repeated calls share one compilation.
_LBFGS = optax.lbfgs(memory_size=30)
_ADAM = optax.adam(0.05)


class Optimum(Result):
    """A `Result` from `optimize`. Its bracket is that of the objective at `params`.

    Attributes:
        history: The objective at each step; the last value repeats once the run has stopped.
        steps: The number of steps taken.
    """

    history: Float[Array, "*q steps"]
    steps: Int[Array, "*q"]

    __repr__ = Result.__repr__


@prefer_float64
def optimize(
    objective: Callable[..., Any],
    init: PyTree | Callable[[Float[Array, ""]], PyTree],
    q: Float[ArrayLike, "*q"] | None = None,
    *,
    over: Float[ArrayLike, "*q"] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    tol: float | None = None,
    key: PRNGKeyArray | None = None,
) -> Optimum:
    """Maximise an objective with optax, once or at every point of a grid, in one compiled call.

    Args:
        objective: `objective(params)`, or `objective(params, point)` on a grid, giving a scalar or
            a `Result`. If `key` is given it gets a fresh key at each step, as its last argument.
        init: Starting parameters: any pytree, such as an Equinox network, whose floating-point
            leaves are optimised. Whole numbers count too if there is no array of floats beside
            them. On a grid it may be a function from the point to such a pytree.
        q: A harvest probability, or a grid of them of any shape.
        over: In place of `q`, a grid of any real numbers.
        optimizer: Any optax optimiser. By default L-BFGS, or Adam if `key` is given.
        steps: The most steps to take.
        tol: A run stops, converged, when no entry of the gradient exceeds this: by default 1e-6,
            or 1e-3 in float32. A run with a key takes every step, and has converged if its last
            quarter gained at most `tol` plus three standard errors on the quarter before.
        key: Makes the objective stochastic. Every point sees the same keys, and the value returned
            comes from a key that no step used.

    Returns:
        The last parameters and their objective. Both are differentiable in the grid and in
        whatever the objective closes over, except for the parameters of a run with a key.
        Convergence shows a stationary point, which is a maximum if the objective is concave.
    """
    grid = _checked_grid(q, over)
    steps = whole_number(steps, "steps", 1, MAX_STEPS)
    within_limit((1 if grid is None else grid.size, steps), MAX_HISTORY_ENTRIES, "the history")
    tol = attainable(1e-6) if tol is None else tol
    if key is not None:
        check_key(key)
    if is_function(init) and grid is None:
        raise ValueError("init is a function of a grid's point, so it needs q or over")
    level, points = jnp.asarray(tolerance(tol)), jnp.zeros(1) if grid is None else grid.ravel()
    starts, untrained = eqx.filter_vmap(
        lambda point: split_trainable(init(point) if is_function(init) else init)
    )(points)
    buffers, static = eqx.partition(untrained, eqx.is_array)

    def evaluate(buffers: PyTree, point: Array, params: PyTree, step: Array) -> Result:
        place = () if grid is None else (point,)
        keys = () if key is None else (jax.random.fold_in(key, step),)
        whole = eqx.combine(params, eqx.combine(buffers, static))
        return _as_result(objective(whole, *place, *keys))

    # The objective, and an optimiser's schedules, count as they are now, whatever they were before.
    *setting, start = jax.tree.map(
        lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), (buffers, points, starts)
    )
    current = snapshot(evaluate, *setting, start, np.asarray(steps))
    climb: Any = eqx.Partial(_climb, optimizer or (_LBFGS if key is None else _ADAM), steps)
    if optimizer is not None:
        climb = snapshot(climb, eqx.Partial(current, *setting), start, level)
    rows = buffers, points, starts
    best, buffers = _optimize(current, climb, rows, steps, level, key is None, grid)
    return dataclasses.replace(best, params=eqx.combine(best.params, eqx.combine(buffers, static)))


def _checked_grid(q: Any, over: Any) -> Float[Array, "*q"] | None:
    if over is None:
        try:
            return None if q is None else jnp.asarray(probability(q, "q"))
        except ValueError as error:
            raise ValueError(f"{error}; a grid of any real numbers goes in over=") from None
    if q is not None:
        raise ValueError("give one grid: q for harvest probabilities, or over for any numbers")
    grid = float_array(over, "over")
    known = known_value(grid)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"over must hold finite numbers, got {known[~np.isfinite(known)].flat[0]}")
    return jnp.asarray(grid)


class Ascent(NamedTuple):
    """Where a run of `ascend` ended."""

    params: PyTree
    history: Float[Array, " steps"]
    steps: Int[Array, ""]
    stationary: Bool[Array, ""]


def ascend(
    objective: Callable[[PyTree, Int[Array, ""]], Float[Array, ""]],
    params: PyTree,
    optimizer: optax.GradientTransformation,
    steps: int,
    tol: Float[ArrayLike, ""],
) -> Ascent:
    """Maximise `objective(params, step)` until its gradient is within `tol` of zero."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        name = getattr(optimizer, "__name__", None)
        advice = f"call it, as in optax.{name}(...)" if name else "try optax.adam(0.05)"
        raise ValueError(
            f"optimizer must be an optax optimiser, got {name or optimizer!r}; {advice}"
        )
    solver = optax.with_extra_args_support(optimizer)

    def advance(carry: tuple[Ascent, Any, Array]) -> tuple[Ascent, Any, Array]:
        run, state, _ = carry

        def loss(params: PyTree) -> Array:
            return -objective(params, run.steps)

        value, gradient = jax.value_and_grad(loss)(run.params)
        steepest = strict_max(jnp.abs(ravel_pytree(gradient)[0]))
        updates, new_state = solver.update(
            gradient, state, run.params, value=value, grad=gradient, value_fn=loss
        )
        moving = (steepest > tol) & jnp.isfinite(value)
        run = Ascent(
            params=optax.tree.where(moving, optax.apply_updates(run.params, updates), run.params),
            history=run.history.at[run.steps].set(-value),
            steps=run.steps + 1,
            stationary=(steepest <= tol) & jnp.isfinite(value),
        )
        return run, optax.tree.cast_like(new_state, state), moving

    start = Ascent(params, jnp.zeros(steps), jnp.asarray(0, int), jnp.asarray(False))
    run, _, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[0].steps < steps),
        advance,
        (start, solver.init(params), jnp.asarray(True)),
    )
    history = run.history[jnp.minimum(jnp.arange(steps), run.steps - 1)]
    return jax.lax.stop_gradient(run._replace(history=history))


def _climb(
    optimizer: optax.GradientTransformation, steps: int, evaluate: Any, start: PyTree, tol: Array
) -> Ascent:
    return ascend(lambda params, step: evaluate(params, step).value, start, optimizer, steps, tol)


@jit_bounded
def _optimize(
    evaluate: Snapshot[Result],
    climb: Callable[..., Ascent],
    rows: tuple[PyTree, Array, PyTree],
    steps: int,
    tol: Float[Array, ""],
    deterministic: bool,
    grid: Float[Array, "*q"] | None,
) -> tuple[Optimum, PyTree]:
    """`rows` holds, for each point, the arrays that are not trained, the point, and the start."""

    def solve(buffers: PyTree, point: Array, start: PyTree) -> tuple[Optimum, PyTree]:
        live = eqx.Partial(evaluate, buffers, point)
        return _maximize(live, climb, start, steps, tol, deterministic), buffers

    if grid is None:
        return solve(*jax.tree.map(lambda leaf: leaf[0], rows))
    flat = jax.vmap(solve)(*rows)
    return jax.tree.map(lambda leaf: leaf.reshape(grid.shape + leaf.shape[1:]), flat)


def _maximize(
    live: Callable[[PyTree, Int[Array, ""]], Result],
    climb: Callable[..., Ascent],
    start: PyTree,
    steps: int,
    tol: Float[Array, ""],
    deterministic: bool,
) -> Optimum:
    # As a pytree, the objective has what it closes over as leaves, which the search holds fixed.
    last_step, arrays = jnp.asarray(steps, int), jax.tree.leaves(live)
    level = tol if deterministic else -jnp.ones_like(tol)  # a noisy run takes every step
    run = climb(*jax.lax.stop_gradient((live, start)), level)
    run = jax.lax.stop_gradient(run)
    final = live(run.params, last_step)
    if deterministic:
        stopped, params = run.stationary, stationary_point((live, run.params, last_step))
    else:
        reason = "a run with a key ends at a noisy point"
        stopped, params = has_levelled_off(run, tol), refuse_derivative(run.params, arrays, reason)
    return Optimum(
        value=envelope(final.value, final.value),
        lower=envelope(final.lower, final.value),
        upper=envelope(final.upper, final.value),
        stderr=final.stderr,
        converged=stopped & final.converged,
        params=params,
        history=refuse_derivative(run.history, arrays, "the same goes for the history"),
        steps=run.steps,
    )


def _as_result(outcome: Any) -> Result:
    value = outcome.value if isinstance(outcome, Result) else outcome
    if jnp.shape(value) != ():
        raise ValueError(f"the objective must give one number, got shape {jnp.shape(value)}")
    if isinstance(outcome, Result):
        return Result(value, outcome.lower, outcome.upper, outcome.stderr, outcome.converged, None)
    value = jnp.asarray(value, float)
    return Result(value, value, value, jnp.zeros_like(value), jnp.isfinite(value), None)


def has_levelled_off(run: Ascent, tol: Float[ArrayLike, ""]) -> Bool[Array, ""]:
    history = run.history
    quarter = history.size // 4
    if quarter < 2:
        return jnp.asarray(False)
    last, before = history[-quarter:], history[-2 * quarter : -quarter]
    # Noise from successive differences, since a plain variance would count the trend as noise.
    variance = jnp.mean(jnp.diff(history[-2 * quarter :]) ** 2) / 2
    flat = jnp.abs(last.mean() - before.mean()) <= tol + 3 * jnp.sqrt(2 * variance / quarter)
    # A run that met a NaN stops early, and its history is then flat too.
    return flat & (run.steps == history.size)


def is_function(init: Any) -> bool:
    """Whether `init` makes parameters, rather than being a network that has them."""
    wraps_a_function = isinstance(init, jax.tree_util.Partial | eqx.Partial) or any(
        hasattr(init, name) for name in ("__func__", "__wrapped__")
    )
    return callable(init) and (wraps_a_function or not any(map(_is_float, jax.tree.leaves(init))))


def split_trainable(params: PyTree) -> tuple[PyTree, PyTree]:
    """The leaves to optimise, as arrays of the working precision, and the rest."""
    has_floats = any(map(eqx.is_inexact_array, jax.tree.leaves(params)))

    def is_dropout(node: Any) -> bool:  # its rate is a float leaf, but no parameter
        return isinstance(node, eqx.nn.Dropout)

    def is_trained(leaf: Any) -> bool:
        return _is_float(leaf) or (not has_floats and _is_whole(leaf))

    if any(_has_dtype(leaf, jnp.complexfloating) for leaf in jax.tree.leaves(params)):
        raise ValueError("init holds complex numbers; optimise their real and imaginary parts")
    trained, rest = eqx.partition(params, is_trained, is_leaf=is_dropout)
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(trained)):
        raise ValueError(f"init holds no real numbers to optimise, got {params!r:.60}")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), trained), rest


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or _has_dtype(leaf, jnp.floating)


def _is_whole(leaf: Any) -> bool:
    return type(leaf) is int or _has_dtype(leaf, jnp.integer)


def _has_dtype(leaf: Any, kind: type) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, kind)
