"""The optax driver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from ehjax.core._checks import probability, tolerance, whole_number, within_limit
from ehjax.core._envelope import envelope
from ehjax.core._keys import check_key
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._reductions import strict_max
from ehjax.core._result import Result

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
    q: Float[ArrayLike, "*q"],
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    tol: float | None = None,
    key: PRNGKeyArray | None = None,
) -> Optimum:
    """Maximise an objective with optax at every q of a grid, in one compiled call.

    Args:
        objective: `objective(params, q)`, giving a scalar or a `Result`. If `key` is given it is
            called as `objective(params, q, key)`, with a fresh key at each step.
        init: Starting parameters (any pytree of floats), or a function from q to them.
        q: A value or a grid of any shape.
        optimizer: Any optax optimiser. By default L-BFGS, or Adam if `key` is given.
        steps: The most steps to take.
        tol: A run stops, converged, when no entry of the gradient exceeds this: by default 1e-6,
            or 1e-3 in float32. A run with a key takes every step, and has converged if its last
            quarter gained at most `tol` plus three standard errors on the quarter before.
        key: Makes the objective stochastic. Every q sees the same keys, and the value returned
            comes from a key that no step used.

    Returns:
        The last parameters and their objective, differentiable in q. Convergence shows a
        stationary point, which is a maximum if the objective is concave.
    """
    grid = jnp.asarray(probability(q, "q"))
    steps = whole_number(steps, "steps", 1, MAX_STEPS)
    within_limit((grid.size, steps), MAX_HISTORY_ENTRIES, "the history")
    tol = attainable(1e-6) if tol is None else tol
    if key is not None:
        check_key(key)
    if optimizer is None:
        optimizer = _LBFGS if key is None else _ADAM
    start = init if callable(init) else _as_floats(init)
    flat = _optimize_grid(
        objective, start, grid.ravel(), optimizer, steps, jnp.asarray(tolerance(tol)), key
    )
    return jax.tree.map(lambda leaf: leaf.reshape(grid.shape + leaf.shape[1:]), flat)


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

    start = Ascent(params, jnp.zeros(steps), jnp.asarray(0), jnp.asarray(False))
    run, _, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[0].steps < steps),
        advance,
        (start, solver.init(params), jnp.asarray(True)),
    )
    history = run.history[jnp.minimum(jnp.arange(steps), run.steps - 1)]
    return jax.lax.stop_gradient(run._replace(history=history))


@eqx.filter_jit
def _optimize_grid(
    objective: Callable[..., Any],
    init: Any,
    grid: Float[Array, " q"],
    optimizer: optax.GradientTransformation,
    steps: int,
    tol: Float[Array, ""],
    key: PRNGKeyArray | None,
) -> Optimum:
    def evaluate(params: PyTree, q: Array, step: ArrayLike) -> Result:
        keys = () if key is None else (jax.random.fold_in(key, step),)
        return _as_result(objective(params, q, *keys))

    def solve(q: Array) -> Optimum:
        fixed_q = jax.lax.stop_gradient(q)
        run = ascend(
            lambda params, step: evaluate(params, fixed_q, step).value,
            _as_floats(init(fixed_q)) if callable(init) else init,
            optimizer,
            steps,
            tol if key is None else -1.0,
        )
        final = evaluate(run.params, q, steps)
        stopped = run.stationary if key is None else has_levelled_off(run, tol)
        return Optimum(
            value=envelope(final.value, final.value),
            lower=envelope(final.lower, final.value),
            upper=envelope(final.upper, final.value),
            stderr=final.stderr,
            converged=stopped & final.converged,
            params=run.params,
            history=run.history,
            steps=run.steps,
        )

    return jax.vmap(solve)(grid)


def _as_floats(params: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), params)


def _as_result(outcome: Any) -> Result:
    value = outcome.value if isinstance(outcome, Result) else outcome
    if jnp.shape(value) != ():
        raise ValueError(f"the objective must give one number, got shape {jnp.shape(value)}")
    if isinstance(outcome, Result):
        return outcome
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
