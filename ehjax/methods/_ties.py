"""Gradients at the edges where some energy levels never occur.

There, strategies that differ only at such levels tie. The one-sided gradient belongs to whichever
is best just inside the edge, so the distribution that gives the gradient is found there.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel

# Far enough inside each edge for a search to tell the strategies apart, and no further.
_INSIDE = 1e-20, 1 - 1e-8


def optimum_for_gradients(
    search: Callable[[EnergyHarvestingChannel], Float[Array, " u"]],
    channel: EnergyHarvestingChannel,
    law: Float[Array, " u"],
) -> Float[Array, " u"]:
    """`law`, unless this single channel all but always harvests or loses its charge."""
    channel = jax.lax.stop_gradient(channel)
    edges = {"q": channel.q}
    if channel.discharge is not None:
        edges["discharge"] = channel.discharge
    inside = channel._with(**{name: jnp.clip(edge, *_INSIDE) for name, edge in edges.items()})
    at_edge = (jnp.stack(list(edges.values())) > _INSIDE[1]).any()
    return jax.lax.cond(at_edge, lambda: search(inside), lambda: law)
