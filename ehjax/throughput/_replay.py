"""What a policy earns on a trace."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._parameters import Shape
from ehjax.core._checks import float_array, has_known_nan, within_limit
from ehjax.core._precision import prefer_float64
from ehjax.core._result import Result, bracket
from ehjax.throughput._arguments import (
    MAX_ENTRIES,
    RateLike,
    checked_energy,
    checked_rate,
    checked_storage,
    grid_of,
    over_grid,
)
from ehjax.throughput._policy import OnlinePolicy
from ehjax.throughput._rates import Rate
from ehjax.throughput._storage import Storage, at_most

_WIDEST = 1e-3


@prefer_float64
def replay(
    policy: Callable[..., Any] | Float[ArrayLike, "*batch t"] | list,
    energy: Any,
    battery: Float[ArrayLike, "*batch"] | list,
    *,
    rate: RateLike = None,
    harvest_first: bool = False,
    efficiency: Float[ArrayLike, "*batch"] | list = 1.0,
    memory: Any = None,
) -> Result:
    """The mean rate that a policy earns on a trace. It is differentiable, so it can train one.

    The model and the options are those of `offline_throughput`. The policy never sees a later
    harvest, and what it asks for is cut to lie between 0 and what is available.

    Args:
        policy: A JAX function or Equinox module that gives the spending of one interval. It gets
            as many as it requires of `(available, harvest, step)`: the energy that can be spent
            now, this interval's harvest, and the interval's number from 0. Or the `"policy"` of
            `online_throughput`, or an array with a spending for each interval.
        energy: The harvest at the start of each interval. In a gap (NaN) it is 0.
        battery: How much energy can be stored; `inf` for no limit.
        rate: What a spending earns, as in `offline_throughput`; here any function will do.
        harvest_first: Whether a harvest can be spent before it has to fit in the battery.
        efficiency: The share that is kept of what is stored.
        memory: The first memory, any pytree, of a policy that keeps one. It is then called as
            `policy(available, harvest, step, memory)`, and returns `(spending, memory)`.

    Returns:
        The rate in bits per channel use, exact but for rounding. `params["power"]` is what was
        spent in each interval, and `params["level"]` what the battery held after it.
    """
    harvests, checked = checked_energy(energy), checked_rate(rate)
    storage = checked_storage(battery, efficiency, harvest_first)
    intervals = harvests.shape[-1]
    if isinstance(policy, OnlinePolicy):
        batch = np.shape(policy.unit)
    elif callable(policy):
        batch = ()
    else:
        policy = _checked_schedule(policy, intervals)
        batch = policy.shape[:-1]
    grid = grid_of(storage, energy=harvests.shape[:-1], policy=batch)
    within_limit((*grid, intervals), MAX_ENTRIES, "the schedules", "; take fewer at once")
    arrays = jax.tree.map(jnp.asarray, (harvests, storage, memory))
    return _over_grid(grid, batch, policy, checked, *arrays)


@eqx.filter_jit
def _over_grid(
    grid: Shape,
    batch: Shape,
    policy: Any,
    rate: Rate,
    harvests: Array,
    storage: Storage,
    memory: Any,
) -> Result:
    tables, rest = eqx.partition(policy, eqx.is_array)

    def run(tables: Any, harvests: Array, storage: Storage) -> tuple[Array, Array]:
        spending, levels = _run(eqx.combine(tables, rest), memory, harvests, storage)
        # A bad traced argument has become NaN, and must show even where it plays no part.
        bad = jnp.isnan(harvests.sum() + storage.size + storage.kept)
        return spending * jnp.where(bad, jnp.nan, 1), levels

    own_axes = jax.tree.map(lambda table: table.ndim - len(batch), tables)
    turns = isinstance(policy, OnlinePolicy)
    spending, levels = over_grid(
        run, grid, (tables, harvests, storage), (own_axes, 1, 0), turns=turns
    )
    lower, upper = (earned.mean(-1) for earned in rate.enclosure(spending))
    return bracket(
        lower,
        upper,
        quote="lower",
        tol=_WIDEST,
        params={"power": spending, "level": levels},
    )


def _run(policy: Any, memory: Any, harvests: Array, storage: Storage) -> tuple[Array, Array]:
    if isinstance(policy, OnlinePolicy) and memory is None:
        memory = policy.memory
    ask = _as_function(policy, has_memory=memory is not None)

    def interval(carry: tuple[Array, Any], now: tuple[Array, Array]) -> tuple[Any, Any]:
        held, outside = storage.receive(carry[0], now[0])
        available = held + outside
        wish, memory = ask(available, *now, carry[1])
        if not eqx.is_array_like(wish) or jnp.size(wish) != 1:
            raise ValueError(f"the policy must give one spending, got {wish!r:.60}")
        wish = jnp.reshape(wish, ()).astype(available.dtype)
        spending = at_most(jnp.where(wish < 0, 0, wish), available)
        level = held + storage.flow(spending, outside)
        # Rounding may leave it a hair below 0, which must not cut off its derivative.
        level = at_most(level - jax.lax.stop_gradient(jnp.minimum(level, 0)), storage.size)
        return (level, memory), (spending, level)

    start = jnp.zeros((), harvests.dtype), memory
    return jax.lax.scan(interval, start, (harvests, jnp.arange(len(harvests))))[1]


def _as_function(policy: Any, *, has_memory: bool) -> Callable[..., Any]:
    """Any kind of policy as a function of (available, harvest, step, memory)."""
    if not callable(policy):
        return lambda available, harvest, step, memory: (policy[step], memory)
    signature = inspect.signature(policy)
    for count in [4] if has_memory else [1, 2, 3]:
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        return policy if has_memory else lambda *seen, n=count: (policy(*seen[:n]), None)
    raise ValueError(
        f"the policy takes {signature}, but it must take (available), (available, harvest) or "
        "(available, harvest, step); with memory= it must take the memory as a fourth"
    )


def _checked_schedule(policy: Any, intervals: int) -> Float[Array, "*batch t"]:
    if isinstance(policy, Result):
        raise ValueError('the policy is a whole result; take its params["policy"] or ["power"]')
    schedule = float_array(policy, "a policy that is no function")
    if schedule.shape[-1:] != (intervals,):
        raise ValueError(
            f"a policy that is no function needs a spending for each of the {intervals} "
            f"intervals, got shape {schedule.shape}"
        )
    if has_known_nan(schedule):
        raise ValueError("the policy's spendings hold NaN")
    return schedule
