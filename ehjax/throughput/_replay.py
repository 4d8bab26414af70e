"""What a policy earns on a trace."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._parameters import Shape
from ehjax.channels.harvests._readings import starting_slot
from ehjax.core._checks import float_array, has_known_nan, is_traced, whole_number
from ehjax.core._precision import prefer_float64
from ehjax.core._result import Result, bracket
from ehjax.core._user_function import Snapshot, jit_bounded, snapshot
from ehjax.throughput._arguments import (
    Batch,
    RateLike,
    checked_energy,
    checked_gains,
    checked_node,
    checked_rate,
    mean_of_real,
    most_received,
    on_padded,
    over_grid,
    per_interval,
    trace_grid,
)
from ehjax.throughput._node import Node, Radio, at_most, is_outage, or_zero
from ehjax.throughput._policy import OnlinePolicy
from ehjax.throughput._rates import Rate, concavity_factor


@prefer_float64
def replay(
    policy: Callable[..., Any] | Float[ArrayLike, "*batch t"] | list,
    energy: Any,
    battery: Batch,
    *,
    rate: RateLike = None,
    harvest_first: bool = False,
    efficiency: Batch = 1.0,
    leak: Batch = 0.0,
    load: Batch = 0.0,
    circuit: Batch = 0.0,
    peak: Batch | None = None,
    gains: Any = None,
    phase: int | None = None,
    memory: Any = None,
) -> Result:
    """The mean rate that a policy earns on a trace. It is differentiable, so it can train one.

    The model and the options are those of `offline_throughput`. The load is paid first. The policy
    never sees a later harvest, and what it asks for is cut to what is left and to the peak.

    Args:
        policy: A JAX function or Equinox module that gives the radio's spending in one interval.
            It gets as many as it requires of `(available, harvest, step)`: the energy that can be
            spent now, this interval's harvest, and the interval's number. If it requires a
            `gain`, it gets that too. Or the `"policy"` of `online_throughput`, or an array with a
            spending for each interval.
        energy: The harvest at the start of each interval. In a gap (NaN) it is 0.
        battery: How much energy can be stored; `inf` for no limit.
        rate: What a spending earns. Without a `circuit`, any function will do.
        phase: The number of the first interval, and so its place in a cycle. By default it is 0,
            unless the trace and the one that an online policy was fitted to both have a clock.
        memory: The first memory, any pytree, of a policy that keeps one. It is then called as
            `policy(available, harvest, step, memory)`, and returns `(spending, memory)`.

    Returns:
        The rate in bits per channel use, exact but for rounding. For each interval, `params` has
        the radio's `"power"` and `"duty_cycle"`, and the battery's `"level"` after it.
        `params["outage"]` is the share of the intervals that could not pay the load.
    """
    if isinstance(policy, Result):
        raise ValueError('the policy is a whole result; take its params["policy"] or ["power"]')
    options = {"battery": battery, "efficiency": efficiency, "leak": leak, "load": load}
    options |= {"circuit": circuit, "peak": peak}
    schedule = None if callable(policy) else policy
    batch = np.shape(policy.unit) if isinstance(policy, OnlinePolicy) else ()
    traces = {"energy": energy, "gains": gains, "schedule": schedule}
    grid = trace_grid(traces, {"policy": batch}, **options)
    harvests, node = checked_energy(energy), checked_node(harvest_first, **options)
    gains, checked = checked_gains(gains, harvests.shape[-1]), checked_rate(rate)
    soundness = 1.0
    if node.circuit is not None:  # the best duty cycle is found by concavity
        reach = most_received(node, gains, harvests, harvests.sum(-1).max())
        soundness = concavity_factor(checked, reach, has_circuit=True)

    memory, ask = jax.tree.map(jnp.asarray, memory), None
    if isinstance(policy, OnlinePolicy):
        phase = starting_slot(policy.clock, energy) % policy.phases if phase is None else phase
        ask = dataclasses.replace(policy, clock=None)  # so that another clock compiles nothing
    elif callable(policy):
        ask, memory = _snapshot_of(policy, memory)
    else:
        name = "a policy that is no function"
        schedule = per_interval(float_array(policy, name), name, harvests.shape[-1])
        if has_known_nan(schedule):
            raise ValueError("the policy's spendings hold NaN")
    if not is_traced(phase):
        phase = whole_number(0 if phase is None else phase, "phase", 0, 2**30)
    numbers = jnp.asarray(phase, int), jnp.asarray(soundness, float)
    return on_padded(
        _replay, grid, (harvests, gains, schedule), ask, memory, node, checked, *numbers
    )


@jit_bounded
def _replay(
    grid: Shape,
    traces: tuple,
    is_real: Array,
    policy: OnlinePolicy | Snapshot | None,
    memory: Any,
    node: Node,
    rate: Rate,
    phase: Array,
    soundness: Array,
) -> Result:
    is_online, quick = isinstance(policy, OnlinePolicy), rate.quick(jnp.inf)

    def run(harvests: Array, gains: Array | None, schedule: Any, policy: Any, node: Node) -> tuple:
        def ask(available: Array, now: tuple, memory: Any) -> tuple[Array, Any]:
            harvest, step, gain, planned = now
            gain = jnp.ones_like(harvest) if gain is None else gain
            if policy is None:
                return planned, memory
            return policy(available, harvest, step, memory, gain)

        first = policy.first_belief(phase) if is_online and memory is None else memory
        seen = harvests, phase + jnp.arange(len(harvests)), gains, schedule
        spending, levels, margins = simulate(node, ask, first, seen)
        spending *= soundness * node.validity(harvests, gains)
        outages = is_outage(-margins, jnp.asarray(or_zero(node.load)))
        radio = Radio.of(quick, node, gains).with_rate(rate)
        params = {
            "power": spending,
            "duty_cycle": radio.duty_cycle(spending),
            "level": levels,
            "outage": mean_of_real(outages, is_real) * node.validity(harvests),
        }
        return *(mean_of_real(end, is_real) for end in radio.enclosure(spending)), params

    batch_axes = np.ndim(policy.unit) if isinstance(policy, OnlinePolicy) else 0
    own_axes = 1, 1, 1, jax.tree.map(lambda table: table.ndim - batch_axes, policy), 0
    lower, upper, params = over_grid(run, grid, (*traces, policy, node), own_axes, turns=is_online)
    return bracket(lower, upper, quote="lower", tol=1e-3, params=params)


class _Level(NamedTuple):
    """A compensated sum, since in float32 many small harvests would drown in a large level."""

    energy: Array
    rounded_off: Array

    def plus(self, change: Array, size: Array) -> "_Level":
        change += self.rounded_off
        total = self.energy + change
        taken = total - self.energy
        error = jax.lax.stop_gradient((self.energy - (total - taken)) + (change - taken))
        # Rounding may leave it a hair below 0, which must not cut off its derivative.
        energy = at_most(total - jax.lax.stop_gradient(jnp.minimum(total, 0)), size)
        return _Level(energy, jnp.where((total > 0) & (total < size), error, 0))


def simulate(node: Node, ask: Callable[..., Any], memory: Any, seen: tuple) -> tuple[Array, ...]:
    """For each interval: the spending, the level after it, and the energy less the load.

    `seen` holds the harvests, and whatever else `ask(available, seen now, memory)` needs.
    """

    def interval(carry: tuple[_Level, Any], now: tuple) -> tuple[Any, Any]:
        (level, memory), harvest = carry, now[0]
        stored, outside = (0.0, harvest) if node.harvest_first else (node.kept * harvest, 0.0)
        level = level.plus(stored - or_zero(node.leak) * level.energy, node.battery)
        margin = level.energy + outside - or_zero(node.load)
        available = jnp.where(margin < 0, 0, margin)
        wish, memory = ask(available, now, memory)
        spending = at_most(at_most(jnp.where(wish < 0, 0, wish), available), node.most_spending)
        spare = outside - spending - or_zero(node.load) - (margin - available)
        level = level.plus(jnp.where(spare > 0, node.kept * spare, spare), node.battery)
        return (level, memory), (spending, level.energy, margin)

    return jax.lax.scan(interval, (_Level(jnp.zeros(()), jnp.zeros(())), memory), seen)[1]


def _snapshot_of(policy: Callable[..., Any], memory: Any) -> tuple[Snapshot, Any]:
    """A user's policy as a function of (available, harvest, step, memory, gain), and its memory."""
    signature, has_memory = inspect.signature(policy), memory is not None
    count, wants_gain = _arguments_taken(signature, has_memory)

    def ask(available: Array, harvest: Array, step: Array, memory: Any, gain: Array) -> tuple:
        keywords = {"gain": gain} if wants_gain else {}
        wish = policy(*(available, harvest, step, memory)[:count], **keywords)
        if has_memory:
            wish, memory = wish
        if not eqx.is_array_like(wish) or jnp.size(wish) != 1:
            raise ValueError(f"the policy must give one spending, got {wish!r:.60}")
        return jnp.reshape(wish, ()).astype(float), memory

    real, whole = (jax.ShapeDtypeStruct((), jnp.result_type(kind)) for kind in (float, int))
    if has_memory:  # a memory that starts as the integer 0 may go on as a float
        _, later = jax.eval_shape(ask, real, real, whole, memory, real)
        memory = jax.tree.map(lambda first, like: first.astype(like.dtype), memory, later)
    return snapshot(ask, real, real, whole, memory, real), memory


def _arguments_taken(signature: inspect.Signature, has_memory: bool) -> tuple[int, bool]:
    """How many arguments a policy takes by position, and whether it requires the gain."""
    for keywords in ({}, {"gain": 1}):
        for count in [4] if has_memory else [1, 2, 3]:
            try:
                bound = signature.bind(*range(count), **keywords)
            except TypeError:
                continue
            if keywords or "gain" not in bound.arguments:
                return count, bool(keywords)
    raise ValueError(
        f"the policy takes {signature}, but it must take (available), (available, harvest) or "
        "(available, harvest, step); with memory= it must take the memory as a fourth"
    )
