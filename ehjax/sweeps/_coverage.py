"""What keeps the storage extremes from covering a channel, in the words of a refusal."""

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import is_zero

_NO_BATTERY = "a general finite-state channel"


def infinite_storage_obstacle(channel: Channel) -> str | None:
    return None if isinstance(channel, EnergyHarvestingChannel) else _NO_BATTERY


def zero_storage_obstacle(channel: Channel) -> str | None:
    if not isinstance(channel, EnergyHarvestingChannel):
        return _NO_BATTERY
    return None if is_zero(channel.burstiness) else "bursty harvests"
