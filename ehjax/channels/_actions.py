"""What a transmitter that knows the state can do in one slot, whatever strategies were chosen."""

import math

import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel
from ehjax.channels._description import replace
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._strategies import every_strategy, threshold_strategies

_MOST_SEARCHED_STRATEGIES = 9


def action_shape(channel: Channel) -> tuple[int, ...]:
    """The shape of `action_kernel`, without building it."""
    if not isinstance(channel, EnergyHarvestingChannel):
        return channel._kernel_shape
    states = len(channel.feasible)
    return states, math.prod(channel.feasible.sum(1).tolist()), channel._outputs, states


def action_kernel(channel: Channel) -> Float[Array, "s u y s"]:
    """The kernel over every map from the state, harvest mode included, to a feasible symbol."""
    if not isinstance(channel, EnergyHarvestingChannel):
        return channel.kernel
    symbols = every_strategy(channel.feasible).T
    return channel.input_kernel[np.arange(len(symbols))[:, None], symbols]


def searchable(channel: Channel) -> Channel:
    """The same channel, with threshold strategies if none were chosen and there are too many."""
    if not isinstance(channel, EnergyHarvestingChannel) or channel._chosen_strategies is not None:
        return channel
    if channel._strategy_count <= _MOST_SEARCHED_STRATEGIES:
        return channel
    return with_threshold_strategies(channel)


def with_threshold_strategies(channel: EnergyHarvestingChannel) -> EnergyHarvestingChannel:
    thresholds = threshold_strategies(channel._levels - 1, channel.alphabet, channel.costs)
    return replace(channel, strategies=thresholds)
