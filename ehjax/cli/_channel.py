"""The one channel that the flags of `ehjax certify` describe."""

import argparse

import jax

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel, channel_from_settings
from ehjax.channels._variants import SETTINGS
from ehjax.sweeps._channels import costs_as_text
from ehjax.sweeps._grid import parse_number


def channel_from_options(options: argparse.Namespace) -> EnergyHarvestingChannel | None:
    """The channel; None if no flag but --q and --alphabet departs from the paper's channel."""
    settings = {name: getattr(options, name) for name in SETTINGS}
    settings["costs"] = costs_as_text(settings["costs"])
    if all(settings[name] == SETTINGS[name].default for name in SETTINGS.keys() - {"alphabet"}):
        return None
    with jax.enable_x64(True):
        return channel_from_settings(float(parse_number(options.q.strip(), "q")), **settings)
