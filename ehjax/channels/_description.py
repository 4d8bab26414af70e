"""A channel as the arguments that would build it."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from ehjax.channels._batching import Channel, require_channel
from ehjax.channels._causal_state import CausalStateChannel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._finite_state import FiniteStateChannel
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._noisy import NoisyChannel
from ehjax.channels.harvests._process import HarvestProcess
from ehjax.channels.noise._gaussian import GaussianNoise
from ehjax.core._checks import known_value

Kind = TypeVar("Kind", bound=Channel)

_KINDS = {
    kind.__name__: kind
    for kind in (
        EnergyHarvestingChannel,
        FiniteStateChannel,
        CausalStateChannel,
        MemorylessChannel,
        NoisyChannel,
    )
}
# These are written only if set, so that a channel without them reads as older files describe it.
_OPTIONAL = ("start", "receiver_sees", "observed")


def replace(channel: Kind, **changes: Any) -> Kind:
    """A checked copy with some of the constructor's arguments replaced."""
    checked = require_channel(channel)._checked()
    return type(checked)(**_arguments(checked) | changes)


def describe(channel: Channel) -> dict[str, Any]:
    """A concrete channel as plain data for JSON: its `kind`, and its constructor's arguments."""
    checked = require_channel(channel)._checked()
    written = {"kind": type(checked).__name__} | _plain(_arguments(checked))
    return {name: x for name, x in written.items() if x is not None or name not in _OPTIONAL}


def from_description(description: dict[str, Any]) -> Channel:
    """The channel that `describe` wrote down."""
    arguments = dict(description)
    kind = _KINDS.get(arguments.pop("kind", None))
    if kind is None:
        raise ValueError(f"a channel's kind must be one of {', '.join(_KINDS)}")
    if arguments.get("harvest") is not None:
        arguments["harvest"] = HarvestProcess(**arguments["harvest"])
    if kind is NoisyChannel:
        arguments["clean"] = from_description(arguments["clean"])
    for name in ("noise", "matrix"):
        if isinstance(arguments.get(name), dict):
            given = {key: _numbers(x) for key, x in arguments[name].items() if key != "kind"}
            arguments[name] = GaussianNoise(**given)
    return kind(**arguments)


def _numbers(value: Any) -> Any:
    is_complex = isinstance(value, dict)
    return np.array(value["real"]) + 1j * np.array(value["imag"]) if is_complex else value


def _arguments(model: Any) -> dict[str, Any]:
    if hasattr(model, "_arguments"):
        return model._arguments
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}


def _plain(value: Any) -> Any:
    if isinstance(value, Channel):
        return describe(value)
    if isinstance(value, GaussianNoise):
        value = {"kind": "GaussianNoise"} | _arguments(value)
    if isinstance(value, HarvestProcess):
        value = _arguments(value)
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if value is None or isinstance(value, str):
        return value
    known = known_value(value)
    if known is None:
        raise ValueError("a traced channel cannot be written down; do this outside jit and vmap")
    if np.iscomplexobj(known):
        return {"real": np.real(known).tolist(), "imag": np.imag(known).tolist()}
    return known.tolist()
