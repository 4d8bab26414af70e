"""One code path for both kinds of channel, and for a single q or a grid."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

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


def over_q(function: Callable[[Any], Out], channel: Channel) -> Out:
    """Apply a function of a single-q channel at each q; every leaf gains the shape of q."""
    check_channel(channel)
    if isinstance(channel, FiniteStateChannel) or channel.q.ndim == 0:
        return function(channel)
    shape = channel.q.shape
    flat = jax.vmap(lambda q: function(eqx.tree_at(lambda c: c.q, channel, q)))(
        jnp.ravel(channel.q)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)
