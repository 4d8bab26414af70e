"""The arguments that all throughputs share: their checks, and their grid."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import check_channel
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
from ehjax.throughput._channel_rate import ChannelRate
from ehjax.throughput._rates import FunctionRate, GaussianRate, Rate
from ehjax.throughput._storage import Storage

Out = TypeVar("Out")
RateLike = Callable[[Any], Any] | MemorylessChannel | None

MAX_ENTRIES = 2**28
MAX_INTERVALS = 2**25
MAX_ENERGY = 1e30

# Where a function is tested, as shares of the largest spending, and what is put down to rounding.
_SAMPLES = np.unique(np.concatenate([np.linspace(0, 1, 513), np.geomspace(1e-12, 1, 512)]))
_ROUNDING = 1e4


def checked_energy(energy: Any) -> Float[Array, "*batch t"]:
    """The harvests, with 0 in the gaps."""
    within_limit(size_of(energy)[-1:], MAX_INTERVALS, "energy", "; add up neighbouring intervals")
    if not any(map(is_traced, jax.tree.leaves(energy))):
        energy = readings(energy, "energy", "nothing is harvested in them")
    array = float_array(energy, "energy")
    if array.ndim == 0:
        raise ValueError("energy must hold one harvest for each interval, got a single number")
    return amounts((jnp if is_traced(array) else np).where(array != array, 0, array), "energy")


def checked_storage(battery: Any, efficiency: Any, harvest_first: Any) -> Storage:
    kept = probability(efficiency, "efficiency")
    lossless = not is_traced(kept) and kept.ndim == 0 and kept == 1
    size = amounts(battery, "battery", most=math.inf)
    return Storage(size, None if lossless else kept, flag(harvest_first, "harvest_first"))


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


def checked_rate(rate: RateLike) -> Rate:
    if rate is None:
        return GaussianRate()
    if isinstance(rate, MemorylessChannel):
        return ChannelRate.of(_checked_channel(rate))
    if not callable(rate):
        raise ValueError(
            "rate must be a concave function or a MemorylessChannel with costs, got "
            f"{type(rate).__name__}"
        )
    try:
        shape = jax.eval_shape(lambda g: rate(g), jax.ShapeDtypeStruct((), jnp.result_type(float)))
    except TypeError as error:
        raise ValueError(
            "rate must be a function of one spending, written with jax.numpy so that its slope "
            f"can be taken; calling it gave {type(error).__name__}"
        ) from error
    if getattr(shape, "shape", None) != () or not jnp.issubdtype(shape.dtype, jnp.floating):
        raise ValueError(f"rate must give one real number for one spending, got {shape}")
    return FunctionRate(rate)


def concavity_factor(rate: Rate, most: Float[Array, "*grid"]) -> Float[Array, ""] | float:
    """1 if a function passes for a rate up to `most`. Otherwise an error, or NaN if traced."""
    if not isinstance(rate, FunctionRate):
        return 1.0
    spending = jax.lax.stop_gradient(jnp.max(most)) * _SAMPLES
    faults = _faults(rate, spending)
    for cause, where in faults.items():
        known, places = known_value(where), known_value(spending)
        if known is not None and places is not None and known.any():
            raise ValueError(cause.format(f"at a spending of {places[known.argmax()]:.3g}"))
    return jnp.where(jnp.stack(list(faults.values())).any(), jnp.nan, 1.0)


def grid_of(storage: Storage, **shapes: Shape) -> Shape:
    """The batch axes of all arguments together."""
    shapes = {"battery": np.shape(storage.size), "efficiency": np.shape(storage.kept)} | shapes
    return _common_shape(shapes, shapes)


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
    in_turns = turns and jax.default_backend() == "cpu"
    results = jax.lax.map(at, places) if in_turns else jax.vmap(at)(places)
    return jax.tree.map(lambda leaf: leaf.reshape(grid + leaf.shape[1:]), results)


def _checked_channel(channel: MemorylessChannel) -> MemorylessChannel:
    if channel.costs is None:
        raise ValueError(
            "a channel that serves as the rate needs costs; write MemorylessChannel(matrix, costs, "
            "budget) with any budget, since each spending takes its place"
        )
    costs = known_value(channel.costs)
    if costs is not None and costs.min() > 0:
        raise ValueError(
            f"the cheapest input of the rate's channel costs {costs.min():g}, so nothing can be "
            "sent from an empty battery; give it an input that costs 0"
        )
    channel = check_channel(channel._with(budget=np.float64(0)))
    if channel._grid:
        raise ValueError("rate must be one channel, not a batch; use jax.vmap for several")
    return channel


@eqx.filter_jit
def _faults(rate: FunctionRate, spending: Float[Array, " n"]) -> dict[str, Bool[Array, " n"]]:
    values, line = rate.earned(spending), rate.tangent(spending)
    sizes = 1 + jnp.abs(values) + jnp.abs(line.intercept)
    slack = _ROUNDING * jnp.finfo(values.dtype).eps * sizes
    above = (
        values - slack > line.intercept[:, None] + line.slope[:, None] * spending + slack[:, None]
    )
    finite = jnp.isfinite(values + line.slope + rate.function(spending[0]))
    return {
        "rate and its slope must be finite, but are not {}": ~finite,
        "rate must be concave, but rises above its tangent {}": above.any(1),
        "rate must never fall, but does {}; hold it at its peak with jnp.minimum(g, peak)": (
            line.slope * spending < -slack
        ),
    }
