"""The strategies in which a source or a controller that was found is written down."""

from ehjax.channels._batching import Channel
from ehjax.channels._description import replace
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._views import listed_strategies


def searchable(channel: Channel) -> Channel:
    """The same channel, with threshold strategies if none were chosen and there are too many."""
    if not isinstance(channel, EnergyHarvestingChannel):
        return channel
    table = listed_strategies(channel)
    return channel if len(table) == channel._strategy_count else replace(channel, strategies=table)
