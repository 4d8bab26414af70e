"""What identifies a sweep, so that a checkpoint is resumed by that sweep and no other."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import json
from typing import Any

import jax
import numpy as np

import ehjax
from ehjax.channels._batching import Channel
from ehjax.channels._description import describe
from ehjax.channels._variants import is_zero

# The text of `channel_bytes` is part of checkpoint format 1, so these names never follow the code.
_ARRAYS = {
    "EnergyHarvestingChannel": ("q", "noise", "burstiness", "discharge"),
    "FiniteStateChannel": ("kernel",),
}
_SIZES = ("battery", "alphabet", "costs", "harvest_size", "harvest_first", "_chosen_strategies")


def fingerprint(description: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


@functools.cache
def package_versions() -> dict[str, str]:
    # Asking the installer spares the import of packages that this sweep may not need.
    asked = {name: importlib.metadata.version(name) for name in ("jaxlib", "equinox", "optax")}
    return {"ehjax": ehjax.__version__, "jax": jax.__version__, **asked, "numpy": np.__version__}


def channel_bytes(channel: Channel, *, rescale_noise: bool) -> bytes:
    """Bytes that differ for any two channels that differ.

    For the built-in threshold strategies the format holds noise whose rows were divided by their
    sums once more, which can change a last bit.
    """
    if rescale_noise and (noise := getattr(channel, "noise", None)) is not None:
        channel = channel._with(noise=noise / noise.sum(-1, keepdims=True))
    kind = type(channel).__name__
    set_fields = {
        f.name for f in dataclasses.fields(channel) if getattr(channel, f.name) is not None
    }
    if kind not in _ARRAYS or not set_fields <= {*_ARRAYS[kind], *_SIZES}:
        return json.dumps(describe(channel)).encode()
    arrays = [getattr(channel, name) for name in _ARRAYS[kind]]
    leaves = [np.asarray(array) for array in arrays if array is not None]
    sizes = ", ".join(repr(getattr(channel, name)) for name in _SIZES if hasattr(channel, name))
    slots = ", ".join("None" if array is None else "*" for array in arrays)
    tree = f"PyTreeDef(CustomNode({kind}[(Missing,{sizes and ' '}{sizes})], [{slots}]))"
    text = f"({tree}, {[leaf.shape for leaf in leaves]}, {_first_variant(channel)!r})"
    return text.encode() + b"".join(leaf.tobytes() for leaf in leaves)


def _first_variant(channel: Any) -> str | None:
    if not hasattr(channel, "battery"):
        return "a general finite-state channel"
    noise = np.eye(1) if channel.noise is None else channel.noise
    every_strategy = tuple((0, symbol) for symbol in range(channel.alphabet))
    variants = {
        f"battery {channel.battery}": channel.battery != 1,
        "noise": not np.array_equal(noise, np.eye(*np.shape(noise))),
        "unequal symbol costs": set(channel.costs[1:]) != {1},
        "bursty harvests": not is_zero(channel.burstiness),
        "self-discharge": not is_zero(channel.discharge),
        "harvest-first order": channel.harvest_first,
        "a chosen set of strategies": channel._chosen_strategies not in (None, every_strategy),
    }
    return next((name for name, present in variants.items() if present), None)
