"""One code path for both kinds of channel, and for a single q or a grid."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._finite_state import FiniteStateChannel

Channel = EnergyHarvestingChannel | FiniteStateChannel
Out = TypeVar("Out")


def check_channel(channel: Any) -> None:
    if not isinstance(channel, Channel):
        raise ValueError(
            "expected an EnergyHarvestingChannel or a FiniteStateChannel, got "
            f"{type(channel).__name__}; for a harvest probability write EnergyHarvestingChannel(q)"
        )


def grid_shape(channel: Channel) -> tuple[int, ...]:
    return () if isinstance(channel, FiniteStateChannel) else channel.q.shape


def kernel_shape(channel: Channel) -> tuple[int, ...]:
    """(states, inputs, outputs, states), without building the kernel."""
    check_channel(channel)
    return jax.eval_shape(lambda channel: channel.kernel, channel).shape[-4:]


def over_q(function: Callable[[Any], Out], channel: Channel) -> Out:
    """Apply a function of a single-q channel at all q side by side.

    Every leaf gains the shape of q.
    """
    check_channel(channel)
    return _map_q(lambda at, rows: jax.vmap(at)(rows), function, channel)


def each_q(function: Callable[..., Out], channel: Channel, *per_q: Array) -> Out:
    """Like `over_q` with `function(channel at one q, *per_q)`, but the values of q take turns.

    For work that fills the processor alone, where side by side every q would wait for the slowest.
    """
    return _map_q(jax.lax.map, function, channel, *per_q)


def _map_q(
    mapping: Callable[..., Out], function: Callable[..., Out], channel: Channel, *per_q: Array
) -> Out:
    grid = grid_shape(channel)
    if isinstance(channel, FiniteStateChannel) or not grid:
        return function(channel, *per_q)

    def at(row: list[Array]) -> Out:
        return function(eqx.tree_at(lambda c: c.q, channel, row[0]), *row[1:])

    rows = [array.reshape(-1, *array.shape[len(grid) :]) for array in (channel.q, *per_q)]
    return jax.tree.map(lambda leaf: leaf.reshape(grid + leaf.shape[1:]), mapping(at, rows))
