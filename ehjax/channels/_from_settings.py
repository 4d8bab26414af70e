"""The harvesting channel that the settings of a sweep or a command describe."""

from typing import Any

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._variants import SETTINGS, VARIANTS


def channel_from_settings(q: Any, **settings: Any) -> EnergyHarvestingChannel:
    """Those of `SETTINGS` that are left out have their default."""
    for name in settings.keys() - SETTINGS.keys():
        raise ValueError(f"the channel has no setting {name!r}; it has {', '.join(SETTINGS)}")
    settings = {name: setting.default for name, setting in SETTINGS.items()} | settings
    for name, setting in SETTINGS.items():
        if setting.needs and settings[setting.needs] is None and settings[name] != setting.default:
            raise ValueError(f"{name} has no effect without {setting.needs}")
    plain = {v.argument: settings[v.argument] for v in VARIANTS if v.build is None}
    # These come first, so that a bad size is refused by name before anything is built on it.
    EnergyHarvestingChannel(q, **plain)
    built = {v.argument: v.build(settings) for v in VARIANTS if v.build is not None}
    return EnergyHarvestingChannel(q, **plain, **built)
