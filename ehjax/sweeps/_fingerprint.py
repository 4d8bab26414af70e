"""What identifies a sweep, so that a checkpoint is resumed by that sweep and no other.

Whatever is left at its default plays no part, so a release that adds a setting or an argument
still knows the sweeps of earlier ones.
"""

import hashlib
import inspect
import json
from typing import Any

from ehjax.channels._batching import Channel
from ehjax.channels._description import describe
from ehjax.channels._variants import SETTINGS


def fingerprint(description: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def settings_given(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of the built-in channel that depart from their defaults."""
    return {
        name: value
        for name, value in settings.items()
        if name not in SETTINGS or value != SETTINGS[name].default
    }


def arguments_given(channel: Channel) -> dict[str, Any]:
    """The channel's kind, and the arguments of its constructor that depart from their defaults."""
    parameters = inspect.signature(type(channel).__init__).parameters
    return {
        name: value
        for name, value in describe(channel).items()
        if value is not None and (name not in parameters or value != parameters[name].default)
    }
