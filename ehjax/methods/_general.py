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
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._parameters import known_copy, map_grid
from ehjax.channels._views import listed_strategies
from ehjax.core._checks import is_traced, known_value
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._result import Result, bracket
from ehjax.core._slopes import refuse_derivative
from ehjax.methods._candidate import Candidate, moving_rate
from ehjax.methods._known_ends import Bits, known_bounds, known_rates
from ehjax.methods._ladder import best_candidates
from ehjax.methods._schemes import of_one_shape, scheme
from ehjax.methods._traced_routes import traced_candidates

_TIE = 1e-9

Slope = Callable[[Channel], Float[Array, ""]]


def general_capacity(channel: Channel, feedback: bool, effort: int, tol: Any) -> Result:
    """The best achievable rate and the least upper bound that apply. Call it in float64."""
    if known_copy(channel) is None or 0 in grid_shape(channel):
        result = _traced_bracket(channel, feedback, effort, tol)
    else:
        leaves_at_hand = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), channel)
        solve = functools.partial(_searched_bracket, feedback=feedback, effort=effort, tol=tol)
        result = map_grid(_one_by_one, solve, leaves_at_hand)
    params = jax.tree.map(jnp.asarray, result.params)
    return dataclasses.replace(result, params=refuse_derivative(params, channel))


def _searched_bracket(channel: Channel, *, feedback: bool, effort: int, tol: Any) -> Result:
    if (fixed := known_copy(channel)) is None:
        return _traced_bracket(channel, feedback, effort, tol)
    wanted = None if tol is None else known_value(tol)
    with eval_context():  # an enclosing `jit` must not trace the search
        found = best_candidates(fixed, feedback, effort, None if wanted is None else float(wanted))
        rates, slopes = _rates(fixed, list(found.rates.values()))
        winner = int(np.argmax(rates))
        params = _params(fixed, list(found.rates.values()), list(found.bounds.values()))
    moving = slopes[winner](channel) if any(map(is_traced, jax.tree.leaves(channel))) else 0.0
    return _bracket(params, jnp.asarray(moving), tol)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _traced_bracket(channel: Channel, feedback: bool, effort: int, tol: Any) -> Result:
    def solve(single: Channel) -> Result:
        fixed = jax.lax.stop_gradient(single)
        candidates, bounds = traced_candidates(fixed, feedback, effort)
        rates, slopes = _rates(fixed, candidates)
        won = jnp.stack(rates).argmax() == jnp.arange(len(rates))
        # A loser sees the fixed channel, so that its slope cannot leak in even if it is NaN.
        moving = [
            slope(optax.tree.where(wins, single, fixed))
            for wins, slope in zip(won, slopes, strict=True)
        ]
        return _bracket(
            _params(fixed, candidates, bounds), jnp.where(won, jnp.stack(moving), 0).sum(), tol
        )

    return map_grid(jax.lax.map, solve, channel)


def _rates(channel: Channel, candidates: list[Candidate]) -> tuple[list[Array], list[Slope]]:
    """The rates that compete to give the slope, and for each a function that has its slope."""
    known = known_rates(channel)
    slopes: list[Slope] = [lambda moved, name=name: known_rates(moved)[name] for name in known]
    slopes += [lambda moved, one=one: moving_rate(one, moved) / LN2 for one in candidates]
    # At q = 1 the unit battery ties with every larger one, but has another slope.
    rates = [bits - _TIE for bits in known.values()]
    return [*rates, *(one.nats / LN2 for one in candidates)], slopes


def _params(channel: Channel, rates: list[Candidate], bounds: list[Candidate]) -> dict[str, Any]:
    params: dict[str, Any] = {"rates": known_rates(channel), "bounds": known_bounds(channel)}
    for name, rivals in _by_name(rates).items():
        nats = jnp.stack([one.nats for one in rivals])
        params["rates"][name] = jnp.maximum(nats.max(), 0) / LN2
        if name != "revealed":
            schemes = of_one_shape([scheme(channel, one.tables) for one in rivals])
            params[name] = _pick(schemes, nats.argmax())
    for name, rivals in _by_name(bounds).items():
        params["bounds"][name] = jnp.stack([one.nats for one in rivals]).min() / LN2
    if isinstance(channel, EnergyHarvestingChannel):
        params["strategies"] = listed_strategies(channel)
    return params


def _by_name(candidates: list[Candidate]) -> dict[str, list[Candidate]]:
    return {
        one.name: [other for other in candidates if other.name == one.name] for one in candidates
    }


def _bracket(params: dict[str, Any], moving: Float[Array, ""], tol: Any) -> Result:
    def best(ends: Bits, choose: Callable[..., Array]) -> Array:
        return envelope(functools.reduce(choose, ends.values()), moving)

    return bracket(
        best(params["rates"], jnp.maximum),
        best(params["bounds"], jnp.minimum),
        quote="lower",
        tol=math.inf if tol is None else tol,
        params=params,
        ceiling=params["bounds"]["trivial"],
    )


def _one_by_one(solve: Callable[[Any], Result], rows: Any) -> Result:
    """Like `jax.lax.map`, where the points may differ in their routes and the sizes found."""
    count = len(jax.tree.leaves(rows)[0])
    results = [solve(jax.tree.map(lambda leaf, row=row: leaf[row], rows)) for row in range(count)]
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
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda leaf: leaf[place], _stacked(trees))


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
