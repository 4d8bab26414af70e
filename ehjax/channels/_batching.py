"""One code path for every kind of channel, and for a single channel or a grid of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from ehjax.channels._channel import Channel as Channel
from ehjax.channels._parameters import all_at_once, map_grid
from ehjax.channels.noise._gaussian import GaussianNoise

Kind = TypeVar("Kind", bound=Channel)
Out = TypeVar("Out")


def check_channel(channel: Kind) -> Kind:
    """The channel as every method wants it. Each public function starts with this.

    Pytree edits bypass the constructor, so its checks are repeated: a bad concrete value raises,
    and a bad traced value becomes NaN. In the copy every real parameter is an array of the working
    precision, with the whole grid's axes or none; q always has them. Harvests that a released
    variant can express are rewritten as that variant, so q may differ from the one given.
    """
    checked: Any = require_channel(channel)._checked()
    return checked._simplified()


def require_channel(channel: Kind) -> Kind:
    """Refuse anything but a channel, with the way to make one of it."""
    if isinstance(channel, Channel):
        return channel
    if isinstance(channel, GaussianNoise):
        raise ValueError(
            "a GaussianNoise is not yet a channel; write MemorylessChannel(noise), "
            "EnergyHarvestingChannel(q, noise=noise) or with_noise(channel, noise)"
        )
    axes = np.array(channel, object).ndim if isinstance(channel, list | tuple) else None
    advice = {
        2: "for a matrix p(y | x) write MemorylessChannel(matrix)",
        4: "for a kernel p(y, s′ | x, s) write FiniteStateChannel(kernel), or "
        "CausalStateChannel(kernel) if the transmitter sees the state",
    }.get(
        getattr(channel, "ndim", axes) or 0,
        "for a harvest probability write EnergyHarvestingChannel(q)",
    )
    raise ValueError(
        "expected an EnergyHarvestingChannel, a FiniteStateChannel, a CausalStateChannel or a "
        f"MemorylessChannel, got {type(channel).__name__}; {advice}"
    )


def grid_shape(channel: Channel) -> tuple[int, ...]:
    """The batch axes of all parameters together, which is the shape of every result."""
    return channel._grid


def kernel_shape(channel: Channel) -> tuple[int, ...]:
    """(states, inputs, outputs, states), without building the kernel."""
    return require_channel(channel)._kernel_shape


def over_q(function: Callable[[Any], Out], channel: Channel) -> Out:
    """Apply a function of a single channel to all points of the grid at once, by `vmap`.

    Every leaf gains the shape of the grid.
    """
    return map_grid(all_at_once, function, require_channel(channel)._checked())


def each_q(function: Callable[..., Out], channel: Channel, *per_q: Array) -> Out:
    """Like `over_q` with `function(single channel, *per_q)`, but the points take turns.

    For work that fills the processor alone, where under `vmap` every q would wait for the slowest.
    """
    return map_grid(jax.lax.map, function, require_channel(channel)._checked(), *per_q)
