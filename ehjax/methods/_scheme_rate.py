"""The scheme behind a lower end: its rate on any channel of its shape, and its transmitter."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float, PRNGKeyArray

from ehjax.channels._batching import Channel, check_channel, grid_shape
from ehjax.channels._channel import refuse_real_output
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._parameters import Shape, known_copy, map_grid, one_by_one
from ehjax.channels._source import unchecked_source
from ehjax.channels._transmitter import Transmitter
from ehjax.channels.noise._gaussian import Binning
from ehjax.channels.noise._real_output import between, binned, bins_for, on_either_side
from ehjax.core._checks import check_key, flag, has_known_nan, is_traced, known_value
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._precision import require_float64
from ehjax.core._result import Result, bracket
from ehjax.finite_state._method import Candidate, Problem, refusal
from ehjax.methods._ceiling import trivial_bits
from ehjax.methods._graph_rate import GRAPH, GRAPH_SCHEME
from ehjax.methods._memoryless import is_memoryless
from ehjax.methods._plain_schemes import PLAIN_SCHEMES, SOURCE, PlainScheme
from ehjax.methods._source_rate import source_rate
from ehjax.methods._table import METHODS, SCHEMES

Params = dict[str, Any]

_METHODS, _SCHEMES = METHODS | {GRAPH.name: GRAPH}, SCHEMES | {GRAPH.name: GRAPH_SCHEME}


@require_float64
def scheme_rate(
    channel: Channel, result: Result | Params, *, feedback: bool | None = None
) -> Result:
    """The proved rate of the scheme behind `result.lower`, on any channel of the same shape.

    The transmitter stays as it is, and the receiver knows the new channel. Nothing is searched, so
    the rate can be mapped over a grid and differentiated in the channel. On the scheme's own
    channel it is `result.lower`.

    Args:
        channel: Any channel, or a grid of them.
        result: From `capacity` or another function that finds an achievable rate. It holds one
            scheme, or one for each point of the channel's grid. A row of a sweep's `params` serves
            too.
        feedback: Whether the transmitter sees the outputs; by default as when the scheme was found.

    Returns:
        The `value` is the lower end. Where the scheme's rate is not known exactly, `upper` is only
        the trivial bound, and `converged` says that the proof was carried to its end.

    Raises:
        ValueError: If the scheme is not legal on this channel. Under `jit` or `vmap` the result
            may instead be NaN and not converged.
    """
    channel = check_channel(channel)
    params, feedback, own_grid = _read(channel, result, feedback)
    scheme = PLAIN_SCHEMES.get(frozenset(params))
    if scheme is None:
        # Concrete points stay so, to be seen as noiseless, say, just as `capacity` saw them.
        is_concrete = known_copy(channel) is not None and 0 not in grid_shape(channel)
        mapping = one_by_one if is_concrete else jax.lax.map
        rate = functools.partial(_judged_rate, feedback=feedback)
        return _at_each_point(mapping, rate, channel, params, own_grid)
    if scheme is SOURCE:
        return dataclasses.replace(source_rate(channel, params["source"]), params={})
    candidate = scheme.rebuilt(Problem(channel, feedback), params)
    rate = functools.partial(_plain_rate, scheme, params=candidate.tables, own_grid=own_grid)
    if channel._gaussian is None:
        rated = rate(channel)
    else:
        rated = between(*map(rate, on_either_side(channel, bins_for(None))))
    if has_known_nan(rated.value):
        raise refusal(scheme.name, scheme.needs)
    return rated


@require_float64
def transmitter(
    channel: Channel, result: Result | Params, *, key: PRNGKeyArray, feedback: bool | None = None
) -> Transmitter:
    """The scheme behind `result.lower`, for `simulate_battery`.

    Its random choices stand for a random codeword. A scheme is refused as by `scheme_rate`.

    Args:
        channel: One energy-harvesting channel, on which the scheme is to run.
        result: One result, as for `scheme_rate`.
        key: A JAX random key for the transmitter's choices. Give the simulation another.
        feedback: Whether the transmitter sees the outputs; by default as when the scheme was found.
    """
    check_key(key)
    channel = check_channel(channel)
    if not isinstance(channel, EnergyHarvestingChannel):
        raise ValueError(
            f"a Transmitter runs on an EnergyHarvestingChannel, got {type(channel).__name__}; "
            "simulate_channel drives any channel by a Markov source"
        )
    if channel._gaussian is not None:
        refuse_real_output()
    params, feedback, _ = _read(channel, result, feedback)
    if grid_shape(channel):
        raise ValueError("transmitter takes one channel and one result; take result[i] of a grid")
    if known_copy((channel, params)) is None:
        raise ValueError(
            "transmitter must see the channel and the result, to know that the scheme is legal; "
            "build it outside jit and vmap, though the key may be traced"
        )
    problem = Problem(channel, feedback)
    with eval_context():  # an enclosing `jit` must not hide an illegal scheme
        if (scheme := PLAIN_SCHEMES.get(frozenset(params))) is not None:
            candidate = scheme.rebuilt(problem, params)
        elif (name := _winner(params["rates"])) is not None:
            scheme, candidate = _SCHEMES[name], _proved(name, problem, params)[0]
        else:
            return Transmitter(lambda memory, level: (memory, 0))
    return scheme.transmitter(problem, candidate, key)


def _read(channel: Channel, result: Any, feedback: bool | None) -> tuple[Params, bool, Shape]:
    """The params, whether there is feedback, and the result's own grid.

    The params are those of a plain scheme, or else name their schemes under `rates`.
    """
    if not isinstance(result, Result | dict):
        raise ValueError(f"expected a Result, as capacity returns, got {type(result).__name__}")
    params, lower = (result, 1.0) if isinstance(result, dict) else (result.params, result.lower)
    params, grid = _nested(params) if isinstance(params, dict) else {}, np.shape(lower)
    if grid and grid != grid_shape(channel):
        raise ValueError(
            f"a result of shape {grid} needs a channel of that shape, got {grid_shape(channel)}; "
            "take result[i] to use one scheme throughout"
        )
    feedback = "feedback" in params if feedback is None else flag(feedback, "feedback")
    by_state = params.keys() == {"p_x"} and np.ndim(params["p_x"]) > len(grid) + 1
    if by_state and not is_memoryless(channel):  # of the genie bound
        params = {"rates": {"revealed": lower}, "revealed": {"policy": params["p_x"]}}
    if params.keys() >= {"successors", "policy", "update", "feedback"}:
        params = params | {"rates": {GRAPH.name: lower}}
    if "rates" not in params and frozenset(params) not in PLAIN_SCHEMES:
        raise ValueError(
            "this result holds no scheme; take one from capacity, graph_rate, markov_rate, "
            "naive_rate, modulo_rate, extended_modulo_rate or zero_storage_capacity"
        )
    return params, feedback, grid


def _nested(params: Params) -> Params:
    """Undo the dotted names by which a sweep holds its params, such as `source.probs`."""
    tree: Params = {}
    for dotted, leaf in params.items():
        *parents, name = dotted.split(".")
        if name == "probs" and parents and parents[-1].endswith("source"):
            table = np.reshape(leaf, (len(leaf), -1))
            name, leaf = parents.pop(), unchecked_source(table, np.ndim(leaf) == 3)
        functools.reduce(lambda node, key: node.setdefault(key, {}), parents, tree)[name] = leaf
    return tree


def _at_each_point(
    mapping: Callable[..., Result],
    rate: Callable[[Any, Params], Result],
    channel: Channel,
    params: Params,
    own_grid: Shape,
) -> Result:
    if own_grid:
        per_point: Any = params
        return map_grid(mapping, rate, channel, per_point)
    return map_grid(mapping, lambda single: rate(single, params), channel)


@functools.partial(jax.jit, static_argnames=("scheme", "own_grid"))
def _plain_rate(scheme: PlainScheme, channel: Channel, params: Params, own_grid: Shape) -> Result:
    def rate(single: Channel, params: Params) -> Result:
        bits = scheme.rate(single, Candidate(tables=params)) / LN2
        upper = bits if scheme.is_exact(single) else envelope(trivial_bits(single), bits)
        # A tiny q scales every term of a rate down with it.
        size = 4 * jnp.minimum(getattr(single, "q", 1.0), 1) + 4 * bits
        return bracket(
            bits, upper, quote="lower", tol=math.inf, params={}, magnitude=size, ceiling=math.inf
        )

    return _at_each_point(jax.lax.map, rate, channel, params, own_grid)


def _judged_rate(channel: Channel, params: Params, *, feedback: bool) -> Result:
    fixed = known_copy(channel) or jax.tree.map(_held, channel)
    params, problem = jax.tree.map(_held, params), Problem(fixed, feedback)
    moves = any(map(is_traced, jax.tree.leaves(channel)))

    def rated(name: str) -> Float[Array, "3"]:
        candidate, nats = _proved(name, problem, params)
        moving = (
            _SCHEMES[name].rate(binned(channel, candidate.binning), candidate) if moves else 0.0
        )
        return jnp.stack([nats, candidate.nats - nats, moving * jnp.where(nats == nats, 1, nats)])

    def rated_if_possible(name: str) -> Float[Array, "3"]:
        try:
            return rated(name)
        except ValueError:  # it may not be the winner
            return jnp.full(3, jnp.nan)

    def silent() -> Float[Array, "3"]:
        """It passes on the NaN of a bad traced value."""
        return jnp.zeros(3) * sum(jnp.sum(leaf) for leaf in jax.tree.leaves(fixed))

    if (rates := known_copy(params["rates"])) is None:
        options = [functools.partial(rated_if_possible, name) for name in params["rates"]]
        winner = jnp.array([0, *params["rates"].values()]).argmax()
        nats, unsettled, moving = jax.lax.switch(winner, [silent, *options])
    else:
        nats, unsettled, moving = rated(name) if (name := _winner(rates)) else silent()
    return _lower_bound_result(nats, unsettled, moving, trivial_bits(fixed))


@jax.jit
def _lower_bound_result(nats: Array, unsettled: Array, moving: Array, ceiling: Array) -> Result:
    lower = jnp.maximum(jax.lax.stop_gradient(nats), 0) / LN2
    ends = (envelope(end, moving / LN2) for end in (lower, ceiling + 0 * lower))
    # `unsettled` is the nats by which the bound lies below what its tables would settle to.
    found = bracket(*ends, quote="lower", tol=math.inf, params={}, ceiling=ceiling)
    return dataclasses.replace(found, converged=found.converged & (unsettled <= 1e-6))


def _held(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def _winner(rates: dict[str, Any]) -> str | None:
    """None for a lower end of 0, behind which no legal scheme need stand but silence."""
    return max((name for name in rates if rates[name] != 0), key=rates.__getitem__, default=None)


def _proved(name: str, problem: Problem, params: Params) -> tuple[Candidate, Array]:
    """The rebuilt candidate, and what its judge finds: NaN if the scheme is not legal."""
    binning = None
    if problem.channel._gaussian is not None:
        if (bins := params.get(f"{name}_bins")) is None:
            raise ValueError(
                "the scheme was made for finitely many outputs, but this channel's is a real "
                "number; use the matrix gaussian_noise(points, sigma, thresholds=...) as the noise"
            )
        binning = Binning(len(bins), False)
    candidate = _SCHEMES[name].rebuilt(problem.on(binning), params)._replace(binning=binning)
    nats = _METHODS[name].judged(problem, candidate).nats
    if (known := known_value(nats)) is not None and not np.isfinite(known):
        raise refusal(name, _SCHEMES[name].needs)
    return candidate, jnp.where(jnp.isfinite(nats), nats, jnp.nan)
