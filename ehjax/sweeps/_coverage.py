"""What keeps a rate from covering a channel, in the words of a refusal; None if nothing does."""

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._unit_battery import unit_battery_obstacle
from ehjax.channels._variants import Trait, obstacle


def unit_battery(channel: Channel) -> str | None:
    return unit_battery_obstacle(channel)


def no_budget(channel: Channel) -> str | None:
    has_budget = isinstance(channel, MemorylessChannel) and channel.budget is not None
    return "a cost budget" if has_budget else None


def _harvesting(channel: Channel) -> str | None:
    return None if isinstance(channel, EnergyHarvestingChannel) else unit_battery_obstacle(channel)


def infinite_storage(channel: Channel) -> str | None:
    return _harvesting(channel) or obstacle(channel, Trait.HIDDEN_BATTERY)


def zero_storage(channel: Channel) -> str | None:
    needed = Trait.INDEPENDENT_HARVESTS | Trait.OUTPUTS_ALONE
    return _harvesting(channel) or obstacle(channel, needed)
