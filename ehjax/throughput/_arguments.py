"""The arguments that all throughputs share: their checks, their batch axes and their length."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._parameters import Shape, _common_shape
from ehjax.channels.harvests._readings import readings
from ehjax.core._checks import (
    all_digits,
    flag,
    float_array,
    is_traced,
    known_value,
    probability,
    size_of,
    within_limit,
)
from ehjax.core._compiling import on_cpu
from ehjax.core._precision import under_transformation
from ehjax.core._result import Result
from ehjax.throughput._channel_rate import ChannelRate
from ehjax.throughput._node import Node, or_zero
from ehjax.throughput._rates import FunctionRate, GaussianRate, Rate

Out = TypeVar("Out")
RateLike = Callable[[Any], Any] | MemorylessChannel | None
Batch = Float[ArrayLike, "*batch"] | list

MAX_ENTRIES = 2**28
MAX_INTERVALS = 2**25
MAX_ENERGY = 1e30


def amounts(values: Any, name: str, most: float = MAX_ENERGY) -> Float[Array, "..."]:
    """Check energies. A bad concrete value raises ValueError, and a bad traced one becomes NaN."""
    array = float_array(values, name)
    known = known_value(array)
    if known is None:
        return array * jnp.where((array >= 0) & (array <= most), 1.0, jnp.nan)
    for place in np.argwhere(~((known >= 0) & (known <= most)))[:1]:
        wanted = "at least 0" + f" and at most {most:g}" * (most < math.inf)
        where = f" at position {', '.join(map(str, place))}" * bool(known.ndim)
        raise ValueError(f"{name} must be {wanted}, got {all_digits(known[tuple(place)])}{where}")
    return array


def checked_grid(own: dict[str, Shape], entries: int, name: str, **options: Any) -> Shape:
    """The batch axes of all arguments together, tested against the limit before any is copied."""
    shapes = own | {option: size_of(value) for option, value in options.items()}
    grid = _common_shape(shapes, shapes)
    within_limit((*grid, entries), MAX_ENTRIES, name, "; take fewer at once")
    return grid


def trace_grid(traces: dict[str, Any], own: dict[str, Shape], **options: Any) -> Shape:
    """The same for `traces`, whose last axis is that of the intervals. The first is the energy."""
    shapes = {name: size_of(values) for name, values in traces.items()}
    is_column = shapes["energy"][1:] == (1,)
    intervals = shapes["energy"][0] if is_column else math.prod(shapes["energy"][-1:])
    within_limit((intervals,), MAX_INTERVALS, "energy", "; add up neighbouring intervals")
    batches = {name: () if s == (intervals, 1) else s[:-1] for name, s in shapes.items()}
    return checked_grid(batches | own, intervals, "the schedules", **options)


def checked_energy(energy: Any) -> Float[Array, "*batch t"]:
    """The harvests, with 0 in the gaps. A single column is one trace."""
    if not any(map(is_traced, jax.tree.leaves(energy))):
        energy = readings(energy, "energy", "nothing is harvested in them")
    array = float_array(energy, "energy")
    if array.ndim == 0:
        raise ValueError("energy must hold one harvest for each interval, got a single number")
    array = array[:, 0] if array.shape[1:] == (1,) else array
    return amounts(_numpy_for(array).where(array != array, 0, array), "energy")


def per_interval(array: Array, name: str, intervals: int) -> Float[Array, "*batch t"]:
    array = array[:, 0] if array.shape == (intervals, 1) else array
    if array.shape[-1:] != (intervals,):
        raise ValueError(
            f"{name} needs a value for each of the {intervals} intervals, got shape {array.shape}"
        )
    return array


def checked_gains(gains: Any, intervals: int) -> Float[Array, "*batch t"] | None:
    if gains is None:
        return None
    array = amounts(gains, "gains")
    if array.shape[-1:] in ((), (1,)) and array.shape != (intervals, 1):
        return _numpy_for(array).broadcast_to(array, (*array.shape[:-1], intervals))
    return per_interval(array, "gains", intervals)


def checked_node(
    harvest_first: Any,
    battery: Any,
    efficiency: Any,
    leak: Any,
    load: Any,
    circuit: Any = 0.0,
    peak: Any = None,
) -> Node:
    def unless(idle: float, option: Array) -> Array | None:
        return None if not is_traced(option) and option.ndim == 0 and option == idle else option

    peak = unless(math.inf, amounts(math.inf if peak is None else peak, "peak", most=math.inf))
    return Node(
        battery=amounts(battery, "battery", most=math.inf),
        efficiency=unless(1, probability(efficiency, "efficiency")),
        leak=unless(0, probability(leak, "leak")),
        load=unless(0, amounts(load, "load")),
        circuit=unless(0, amounts(circuit, "circuit")),
        peak=None if peak is None else _numpy_for(peak).minimum(peak, MAX_ENERGY),
        harvest_first=flag(harvest_first, "harvest_first"),
    )


def checked_rate(rate: RateLike) -> Rate:
    if rate is None:
        return GaussianRate()
    if isinstance(rate, MemorylessChannel):
        return ChannelRate.of(rate)
    if not callable(rate):
        raise ValueError(
            "rate must be a concave function or a MemorylessChannel with costs, got "
            f"{type(rate).__name__}"
        )
    return FunctionRate.of(rate)


def most_received(node: Node, gains: Array | None, harvests: Array, total: Any) -> Any:
    """The largest argument that the rate is likely to get, if no battery holds over `total`."""
    xp = _numpy_for(node, gains, harvests, total)
    # A burst can have far more power than an interval has energy.
    power = harvests.max() + xp.minimum(node.battery, total).max() + 100 * or_zero(node.circuit)
    power = xp.max(power if node.peak is None else xp.minimum(power, node.peak))
    return power if gains is None else power * gains.max()


def over_grid(
    function: Callable[..., Out], grid: Shape, arguments: tuple, own_axes: tuple, *, turns: bool
) -> Out:
    """`function(*arguments)` at each point, where each array ends in so many axes of its own.

    With `turns` a CPU takes the points one by one, so that none waits for the slowest.
    """
    if not grid:
        return function(*arguments)

    def at(place: Array) -> Out:
        def pick(leaf: Array, own: int) -> Array:
            batch = leaf.shape[: leaf.ndim - own]
            rows = np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), grid).ravel()
            flat = leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])
            return flat[jnp.asarray(rows)[place]] if batch else leaf

        def pick_all(own: int, part: Any) -> Any:
            return jax.tree.map(lambda leaf: pick(leaf, own), part)

        return function(*jax.tree.map(pick_all, own_axes, arguments))

    places = jnp.arange(math.prod(grid))
    results = jax.lax.map(at, places) if turns and on_cpu() else jax.vmap(at)(places)
    return jax.tree.map(lambda leaf: leaf.reshape(grid + leaf.shape[1:]), results)


def on_padded(program: Callable[..., Result], grid: Shape, traces: tuple, *others: Any) -> Result:
    """`program(grid, traces, is_real, *others)`, on traces padded with zeros to a round length.

    Traces of nearly the same length then share one compiled program. The padding is done by NumPy
    and cut off again by NumPy, since JAX would compile those steps for each length.
    """
    intervals = traces[0].shape[-1]
    if under_transformation():
        return program(grid, traces, np.ones(intervals, bool), *others)
    step = max(2 ** max(intervals.bit_length() - 4, 0), 64 // math.prod(grid))
    extra = -intervals % step
    traces = jax.tree.map(lambda x: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, extra)]), traces)
    result = program(grid, traces, np.arange(intervals + extra) < intervals, *others)

    def cut(leaf: Array) -> Array:
        is_trace = leaf.ndim > len(grid)
        return jax.device_put(np.asarray(leaf)[..., :intervals]) if is_trace else leaf

    return dataclasses.replace(result, params=jax.tree.map(cut, result.params))


def mean_of_real(values: Array, is_real: Array) -> Float[Array, "..."]:
    """The mean over the intervals that are not padding."""
    return jnp.where(is_real, values, 0).sum(-1) / is_real.sum()


def _numpy_for(*arrays: Any) -> Any:
    """NumPy unless something is traced, since each small step in JAX compiles its own program."""
    return jnp if any(map(is_traced, jax.tree.leaves(arrays))) else np
