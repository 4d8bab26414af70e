"""The kernels of a harvesting channel that a bound can be about."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._strategies import every_strategy, threshold_strategies

_MOST_LISTED = 9
_MOST_THRESHOLDS = 6


class View(NamedTuple):
    """`strategies[u][state]` is the symbol that input u sends. A bare kernel has none."""

    strategies: tuple[tuple[int, ...], ...] | None = None
    noiseless: bool = False


def viewed_kernel(channel: Channel, view: View) -> Float[Array, "s u y s"]:
    """The kernel of a single channel in this view."""
    if view.strategies is None or not isinstance(channel, EnergyHarvestingChannel):
        return jnp.asarray(channel.kernel)
    symbols = np.array(view.strategies).T
    channel = channel._with(noise=None) if view.noiseless else channel
    return channel.input_kernel[np.arange(len(symbols))[:, None], symbols]


def every_action_shape(channel: Channel) -> tuple[int, ...]:
    """The shape of the kernel in the view `every_action`, without building either."""
    if not isinstance(channel, EnergyHarvestingChannel):
        return channel._kernel_shape
    states = len(channel.feasible)
    return states, math.prod(channel.feasible.sum(1).tolist()), channel._outputs, states


def every_action(channel: Channel) -> View:
    """Every map from the state to a feasible symbol, over which an upper bound must range."""
    if not isinstance(channel, EnergyHarvestingChannel):
        return View()
    return View(_frozen(every_strategy(channel.feasible)))


def symbols_sent(channel: Channel, view: View) -> Bool[np.ndarray, "u x"]:
    """Whether each input sends each symbol in any state."""
    return (np.array(view.strategies)[..., None] == np.arange(channel.feasible.shape[1])).any(1)


def listed_strategies(channel: EnergyHarvestingChannel) -> Int[np.ndarray, "u level"]:
    """The inputs in which a source or a controller that was found is written down."""
    if channel._chosen_strategies is not None or channel._strategy_count <= _MOST_LISTED:
        return channel.strategies
    return threshold_strategies(channel._levels - 1, channel.alphabet, channel.costs)


def searched_rows(channel: EnergyHarvestingChannel) -> Int[np.ndarray, " u"]:
    """Which of the `listed_strategies` a search for a lower end uses."""
    table = listed_strategies(channel)
    if channel._chosen_strategies is not None or (
        channel.alphabet > 2 and len(table) <= _MOST_LISTED
    ):
        return np.arange(len(table))
    # A symbol is worth sending from some level up, and in a large battery a few units more or less
    # matter only near empty.
    spare = (table > 0).argmax(1) - np.array(channel.costs)[table.max(1)]
    kept = np.geomspace(1, max(channel._levels - 1, 1), _MOST_THRESHOLDS).round() - 1
    return np.flatnonzero((np.diff(table) >= 0).all(1) & np.isin(spare, kept))


def searched_actions(channel: Channel) -> View:
    if not isinstance(channel, EnergyHarvestingChannel):
        return View()
    table = listed_strategies(channel)[searched_rows(channel)]
    return View(_frozen(np.repeat(table, len(channel.feasible) // table.shape[1], axis=1)))


def _frozen(table: Int[np.ndarray, "u s"]) -> tuple[tuple[int, ...], ...]:
    return tuple(map(tuple, table.tolist()))
