"""The capacity of a memoryless channel, with or without a cost budget."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._batching import Channel, check_channel
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._parameters import map_grid
from ehjax.channels.noise._real_output import Quote, closes_for_real_outputs
from ehjax.core._checks import tolerance
from ehjax.core._compiling import on_cpu
from ehjax.core._entropy import mutual_information_nats
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import under_transformation
from ehjax.core._result import Result
from ehjax.finite_state.memoryless._judge import Budget, judge_memoryless
from ehjax.finite_state.memoryless._search import search_memoryless
from ehjax.methods._threads import in_two_threads

# On a CPU: how many matrices are solved at once, and how many repay a second thread.
_GROUP, _WORTH_TWO_CORES = 8, 256


def is_memoryless(channel: Channel) -> bool:
    """Whether this is a `MemorylessChannel` or a kernel with one state."""
    return not channel._sees_state and (
        isinstance(channel, MemorylessChannel) or len(channel.feasible) == 1
    )


@closes_for_real_outputs("lower")
def memoryless_capacity(channel: Channel, *, tol: float = 1e-9, quote: Quote = "lower") -> Result:
    """The capacity of a channel that `is_memoryless`, which feedback does not raise.

    `params["p_x"]` is the best input distribution; for a kernel it has an axis for the one state.
    With a budget, `params["multiplier"]` is the derivative in it, in bits per unit of cost. Call it
    in float64.
    """
    channel, wanted = check_channel(channel), tolerance(tol)
    if on_cpu() and not under_transformation() and math.prod(channel._grid) >= _WORTH_TWO_CORES:
        result = map_grid(_in_halves, lambda half: _over_grid(half, wanted, quote), channel)
    else:
        result = _over_grid(channel, wanted, quote)
    if isinstance(channel, MemorylessChannel):
        return result
    return eqx.tree_at(lambda r: r.params["p_x"], result, replace_fn=lambda p: p[..., None, :])


def _in_halves(solve: Callable[[Any], Result], rows: Any) -> Result:
    """XLA runs a loop on one core, so use two threads. Halves of one size share their program."""
    rows = jax.tree.map(np.asarray, rows)
    count = len(jax.tree.leaves(rows)[0])
    half = (count + 1) // 2

    def solved(start: int) -> Result:
        return jax.device_get(solve(jax.tree.map(lambda leaf: leaf[start : start + half], rows)))

    halves = in_two_threads(lambda: solved(0), lambda: solved(count - half))
    return jax.device_put(jax.tree.map(lambda a, b: np.concatenate([a, b[count % 2 :]]), *halves))


@functools.partial(jax.jit, static_argnums=2)
def _over_grid(channel: Channel, tol: Float[Array, ""], quote: Quote) -> Result:
    def solve(single: Channel) -> Result:
        if not isinstance(single, MemorylessChannel):
            return matrix_capacity(single.input_kernel[0, :, :, 0], None, tol, quote=quote)
        costs, most = single.costs, single.budget
        budget = None if costs is None or most is None else Budget(costs, most)
        return matrix_capacity(single._finite_matrix, budget, tol, quote=quote)

    return map_grid(_in_groups, solve, channel)


def _in_groups(function: Callable[[Any], Result], rows: Any) -> Result:
    """`vmap`, but a few at a time on a CPU: they fit its cache, and wait for fewer others."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= _GROUP or not on_cpu():
        return jax.vmap(function)(rows)
    places = jnp.minimum(jnp.arange(count + -count % _GROUP), count - 1)
    padded = jax.tree.map(lambda leaf: leaf[places], rows) if count % _GROUP else rows
    return jax.lax.map(function, padded, batch_size=_GROUP)[:count]


def matrix_capacity(
    rows: Float[Array, "x y"],
    budget: Budget | None,
    tol: Float[ArrayLike, ""],
    *,
    quote: Quote = "lower",
    law_name: str = "p_x",
    ceiling: Float[ArrayLike, ""] = math.inf,
    break_ties: Callable[[Float[Array, " x"]], Float[Array, " x"]] = lambda law: law,
) -> Result:
    """The capacity of one matrix. Its gradient is the Lagrangian's at `break_ties(best input)`."""
    fixed = jax.lax.stop_gradient((rows, budget))
    tables = search_memoryless(*fixed)
    ends = judge_memoryless(*fixed, tables)
    lagrangian, params = mutual_information_nats(break_ties(ends.law), rows), {law_name: ends.law}
    if budget is not None:
        lagrangian += tables.multiplier * (budget.most - ends.law @ budget.costs)
        params["multiplier"] = tables.multiplier / math.log(2)
    return optimum_bracket(
        ends.lower,
        ends.upper,
        gradient_of=lagrangian,
        quote=quote,
        tol=tol,
        params=params,
        magnitude=ends.magnitude,
        ceiling=jnp.minimum(ceiling, math.log2(min(rows.shape))),
    )
