"""A bracket on the capacity of any channel. docs/general-capacity.md has the methods."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.core import eval_context
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, grid_shape
from ehjax.channels._parameters import known_copy, map_grid, unstacked
from ehjax.channels.noise._real_output import binned
from ehjax.core._checks import is_traced, known_value, numpy_unless_traced
from ehjax.core._compiling import jit_brief
from ehjax.core._derivatives import refuse_derivative
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._result import Result, bracket
from ehjax.finite_state._method import Candidate, Problem
from ehjax.methods._ceiling import trivial_bits
from ehjax.methods._one_program import Task, grid_candidates, traced_candidates
from ehjax.methods._scheduler import best_candidates
from ehjax.methods._schemes import of_one_shape
from ehjax.methods._table import METHODS, SCHEMES
from ehjax.methods._threads import one_blas_thread

_ENDS = {"lower": "rates", "upper": "bounds"}


def general_capacity(channel: Channel, feedback: bool, effort: int, tol: Any) -> Result:
    """The best achievable rate and the least upper bound that apply. Call it in float64."""
    task = Task(feedback, effort, channel._period)
    if known_copy(channel) is None or 0 in grid_shape(channel):
        result = _traced_bracket(channel, task, tol)
    elif grid_shape(channel):
        brackets = functools.partial(_concrete_grid, task=task, tol=tol)
        result = map_grid(brackets, lambda point: point, jax.tree.map(numpy_unless_traced, channel))
    else:
        result = _concrete_bracket(jax.tree.map(numpy_unless_traced, channel), task, tol)
    # The entry is there only with feedback, so that `scheme_rate` can tell even under `jit`.
    setting = {"feedback": np.ones(grid_shape(channel), bool)} if feedback else {}
    params = jax.device_put(result.params | setting)  # `asarray` would compile for each shape
    return dataclasses.replace(result, params=refuse_derivative(params, channel))


def _concrete_grid(channel_at: Callable[[Any], Channel], rows: Any, task: Task, tol: Any) -> Result:
    points = [channel_at(row) for row in unstacked(rows)]
    known: Any = [known_copy(point) for point in points]
    with eval_context():
        found = {} if None in known else grid_candidates(known, task)
    results = [_concrete_bracket(one, task, tol, found.get(at)) for at, one in enumerate(points)]
    for at in found:  # a program may read this name, which a plain call has
        results[at].params["rates"]["blind_controller"] = 0.0
    return _joined(results)


def _concrete_bracket(
    channel: Channel, task: Task, tol: Any, found: list[Candidate] | None = None
) -> Result:
    if (fixed := known_copy(channel)) is None:
        return _traced_bracket(channel, task, tol)
    wanted = None if tol is None else known_value(tol)
    wanted = None if wanted is None else float(wanted)
    # An enclosing `jit` must not trace the search, and the two ends have a core each already.
    with eval_context(), one_blas_thread():
        problem = Problem(fixed, task.feedback, wanted, fixed._period)
        found = found or best_candidates(problem, task.effort)
        rates, standings = _rates(found)
        winner = rates[int(np.argmax(standings))] if rates else None
        params = _params(problem, found)
    moves = winner is not None and any(map(is_traced, jax.tree.leaves(channel)))
    moving = _differentiable_rate(channel, winner) if winner and moves else 0.0
    return _bracket(fixed, params, jnp.asarray(moving), tol)


@functools.partial(jax.jit, static_argnums=1)
def _traced_bracket(channel: Channel, task: Task, tol: Any) -> Result:
    def solve(single: Channel) -> Result:
        fixed = jax.lax.stop_gradient(single)
        problem = Problem(fixed, task.feedback, period=task.period)
        found = traced_candidates(fixed, task)
        rates, standings = _rates(found)
        won = jnp.stack(standings).argmax() == jnp.arange(len(rates))
        # A loser sees the fixed channel, so that its gradient cannot leak in even if it is NaN.
        moving = [
            _differentiable_rate(optax.tree.where(wins, single, fixed), one)
            for wins, one in zip(won, rates, strict=True)
        ]
        gradient_of = jnp.where(won, jnp.stack(moving), 0).sum()
        return _bracket(fixed, _params(problem, found), gradient_of, tol)

    return map_grid(jax.lax.map, solve, channel)


def _rates(found: list[Candidate]) -> tuple[list[Candidate], list[Array]]:
    """The candidates for the lower end, and how each stands in the contest to give the gradient."""
    rates = [one for one in found if METHODS[one.name].end == "lower"]
    # At q = 1 the unit battery's scheme ties with every larger battery's, but has another gradient.
    found_nats = [(numpy_unless_traced(one.nats), 1e-9 * (one.name == "modulo")) for one in rates]
    return rates, [nats - handicap * (nats > 0) for nats, handicap in found_nats]


def _differentiable_rate(channel: Channel, rate: Candidate) -> Float[Array, ""]:
    return SCHEMES[rate.name].rate(binned(channel, rate.binning), rate)


def _params(problem: Problem, found: list[Candidate]) -> dict[str, Any]:
    params: dict[str, Any] = {"rates": {}, "bounds": {}}
    for name in dict.fromkeys(one.name for one in found):
        method, rivals = METHODS[name], [one for one in found if one.name == name]
        nats = numpy_unless_traced(_stacked([one.nats for one in rivals]))
        best = nats.max(initial=0) if method.end == "lower" else nats.min()
        params[_ENDS[method.end]][name] = best / LN2
        shown = [_scheme_params(problem, one) for one in rivals]
        for entry in shown[0]:
            params[entry] = _pick(of_one_shape([one[entry] for one in shown]), nats.argmax())
    if "delay" in params["bounds"]:  # the plan bound is the delay bound with plans of several slots
        params["bounds"]["plans"] = params["bounds"]["delay"]
    if (strategies := problem.channel._listed_strategies) is not None:
        params["strategies"] = strategies
    return params


def _scheme_params(problem: Problem, candidate: Candidate) -> dict[str, Any]:
    if (scheme := SCHEMES.get(candidate.name)) is None:
        return {}
    # The length of an array is known even under `jit`, so it holds the quantiser's size.
    bins = candidate.binning and {f"{scheme.name}_bins": np.ones(candidate.binning.bins, bool)}
    return scheme.params(problem.on(candidate.binning).channel, candidate) | (bins or {})


def _bracket(
    channel: Channel, params: dict[str, Any], moving: Float[Array, ""], tol: Any
) -> Result:
    rates, bounds = (list(params[end].values()) for end in ("rates", "bounds"))
    ends = _ends(channel, rates, bounds, moving, math.inf if tol is None else tol)
    return dataclasses.replace(ends, params=params)


@jit_brief()
def _ends(
    channel: Channel, rates: list[Array], bounds: list[Array], moving: Array, tol: Any
) -> Result:
    lower = envelope(functools.reduce(jnp.maximum, rates, jnp.zeros(())), moving / LN2)
    upper = envelope(functools.reduce(jnp.minimum, bounds), moving / LN2)
    return bracket(lower, upper, quote="lower", tol=tol, params={}, ceiling=trivial_bits(channel))


def _joined(results: list[Result]) -> Result:
    """The points of a grid, which may differ in their methods and in the sizes found."""
    points = [result.params for result in results]
    for end, nothing in (("rates", 0.0), ("bounds", math.inf)):
        names = {name for params in points for name in params[end]}
        for params in points:
            params[end] = dict.fromkeys(names, nothing) | params[end]
    for name in {name for params in points for name in params} - {"rates", "bounds", "strategies"}:
        for params, enlarged in zip(
            points, of_one_shape([params.get(name) for params in points]), strict=True
        ):
            params[name] = enlarged
    return _stacked(results)


def _pick(trees: list[Any], place: Array) -> Any:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[place], _stacked(trees))


def _stacked(trees: list[Any]) -> Any:
    stack = jnp.stack if any(map(is_traced, jax.tree.leaves(trees))) else np.stack
    return jax.tree.map(lambda *leaves: stack(leaves), *trees)
