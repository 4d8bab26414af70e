"""Recognising a checkpoint of format 1.

It stores its values of q only inside one digest, together with a text for each channel. Nothing
but that digest shows that its rows belong to a sweep, so the text is needed to resume one safely.
"""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from ehjax.sweeps._channels import built_in_channel, channel_at
from ehjax.sweeps._fingerprint import arguments_given
from ehjax.sweeps._plan import Request

_ARRAYS = ("q", "noise", "burstiness", "discharge")
_SIZES = ("battery", "alphabet", "costs", "harvest_size", "harvest_first", "_chosen_strategies")
# The arguments that format 1 knew, with their defaults and in its order.
_MEMORYLESS = dict.fromkeys(["kind", "matrix", "costs", "budget"])
_HARVESTING = {
    "kind": None,
    "q": None,
    "battery": 1,
    "alphabet": 2,
    "noise": None,
    "harvest_size": 1,
    "burstiness": None,
    "discharge": None,
    "harvest_first": False,
    "costs": None,
    "strategies": None,
}


@jax.enable_x64(True)
def grid_digest(request: Request) -> str:
    q, built_in = request.q, request.make_channel is built_in_channel
    digest = hashlib.sha256(b"" if q is None else q.tobytes())
    for settings in request.settings:
        for value in [None] if q is None else q[:1] if built_in else q:
            channel: Any = channel_at(request.make_channel, value, settings)
            rescaled = built_in and settings["strategies"] == "threshold"
            digest.update(_channel_bytes(channel, rescaled))
    return digest.hexdigest()


def _channel_bytes(channel: Any, rescaled: bool) -> bytes:
    given = arguments_given(channel)
    kind = given["kind"]
    if kind == "FiniteStateChannel" and given.keys() == {"kind", "kernel"}:
        arrays, sizes, variant = [channel.kernel], "", "a general finite-state channel"
    elif (
        kind == "EnergyHarvestingChannel"
        and not channel._gaussian
        and given.keys() <= _HARVESTING.keys()
    ):
        arrays = [getattr(channel, name) for name in _ARRAYS]
        sizes = " " + ", ".join(repr(getattr(channel, name)) for name in _SIZES)
        variant = _first_variant(channel)
        if rescaled and channel.noise is not None:
            arrays[1] = channel.noise / channel.noise.sum(-1, keepdims=True)
    else:
        return json.dumps((_HARVESTING if "q" in given else _MEMORYLESS) | given).encode()
    leaves = [np.asarray(array) for array in arrays if array is not None]
    slots = ", ".join("None" if array is None else "*" for array in arrays)
    tree = f"PyTreeDef(CustomNode({kind}[(Missing,{sizes})], [{slots}]))"
    text = f"({tree}, {[leaf.shape for leaf in leaves]}, {variant!r})"
    return text.encode() + b"".join(leaf.tobytes() for leaf in leaves)


def _first_variant(channel: Any) -> str | None:
    noise = np.eye(1) if channel.noise is None else channel.noise
    every_strategy = tuple((0, symbol) for symbol in range(channel.alphabet))
    variants = {
        f"battery {channel.battery}": channel.battery != 1,
        "noise": not np.array_equal(noise, np.eye(*np.shape(noise))),
        "unequal symbol costs": set(channel.costs[1:]) != {1},
        "bursty harvests": bool(channel.burstiness),
        "self-discharge": bool(channel.discharge),
        "harvest-first order": channel.harvest_first,
        "a chosen set of strategies": channel._chosen_strategies not in (None, every_strategy),
    }
    return next((name for name, present in variants.items() if present), None)
