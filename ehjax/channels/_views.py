"""The kernels of a single channel that a bound can be about."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._channel import Channel
from ehjax.channels._strategies import every_strategy, frozen
from ehjax.core._checks import at_hand


class View(NamedTuple):
    """`strategies[u][state]` is the symbol that input u sends; None if the inputs are symbols.

    A `noiseless` view has the clean outputs of the channel's `NoiseSplit`. `merged` marks the one
    class that the receiver keeps of each output, which can only lower a rate.
    """

    strategies: tuple[tuple[int, ...], ...] | None = None
    noiseless: bool = False
    merged: Float[Array | np.ndarray, "y class"] | None = None


def viewed_kernel(channel: Channel, view: View) -> Float[Array, "s u y s"]:
    split: Any = channel._split_noise() if view.noiseless else None
    kernel = split.kernel if view.noiseless else channel.input_kernel
    if view.merged is not None:
        kernel = jnp.einsum("sxyt,yc->sxct", kernel, view.merged)
    if view.strategies is None or not channel._sees_state:
        return jnp.asarray(kernel)
    symbols = np.array(view.strategies).T
    return jnp.asarray(at_hand(kernel)[np.arange(len(symbols))[:, None], symbols])


def every_action_shape(channel: Channel) -> tuple[int, ...]:
    """The shape of the kernel in the view `every_action`, without building either."""
    states, symbols, outputs, _ = channel._symbol_shape
    return states, channel._map_count if channel._sees_state else symbols, outputs, states


def every_action(channel: Channel) -> View:
    """All that the transmitter can do in a slot, over which an upper bound must range."""
    return View(frozen(every_strategy(channel.feasible))) if channel._sees_state else View()


def searched_actions(channel: Channel) -> View:
    """The actions among which a lower end is sought."""
    if (listed := channel._listed_strategies) is None:
        return View()
    modes = len(channel.feasible) // listed.shape[1]
    return View(frozen(np.repeat(listed[channel._searched_rows], modes, axis=1)))


def listed_inputs(channel: Channel) -> int:
    """Over how many inputs a scheme that was found is written down."""
    listed = channel._listed_strategies
    return channel._symbol_shape[1] if listed is None else len(listed)
