"""Recognising a checkpoint of format 1.

It stores its values of q only inside one digest, together with a text for each channel. Nothing
but that digest shows that its rows belong to a sweep, so the text is needed to resume one safely.
"""

import functools
import hashlib
import json
from typing import Any

import jax
import numpy as np

from ehjax.channels._description import replace
from ehjax.channels.noise._matrices import erasure_noise, gaussian_noise
from ehjax.sweeps._channels import arguments_given, built_in_channel, channel_at
from ehjax.sweeps._plan import Request
from ehjax.sweeps._rows import Piece

_BINS, _SCHEMES = 64, ("naive", "iid", "markov")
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
    q, make = request.q, request.make_channel or built_in_channel
    built_in = make is built_in_channel
    digest = hashlib.sha256(b"" if q is None else q.tobytes())
    for settings in request.settings:
        for value in [None] if q is None else q[:1] if built_in else q:
            channel: Any = channel_at(make, value, settings)
            if request.is_gaussian:
                channel = replace(channel, noise=_quantised(channel.noise))
            rescaled = built_in and settings["strategies"] == "threshold"
            digest.update(_channel_bytes(channel, rescaled))
    return digest.hexdigest()


def settings_today(saved: dict[str, Any], asked: dict[str, Any]) -> dict[str, Any]:
    """The settings of format 1, whose default of `bins` stands for today's."""
    by_default = "snr_db" in saved and saved.get("bins") == _BINS and "bins" not in asked
    return {name: x for name, x in saved.items() if not (by_default and name == "bins")}


def still_true(request: Request, piece: Piece) -> Piece:
    """Without the rows of a Gaussian sweep whose upper ends held only for a quantiser."""
    if not request.is_gaussian:
        return piece
    combination, _, rate = np.unravel_index(piece.rows, request.shape)
    is_binary = np.array([settings["alphabet"] == 2 for settings in request.settings])
    is_scheme = np.array([name.startswith(_SCHEMES) for name in request.rates])
    kept = is_binary[combination] & ~is_scheme[rate]
    rows = piece.rows[kept]
    params = {row: piece.params[row] for row in piece.params.keys() & rows.tolist()}
    return Piece(rows, piece.figures[:, kept], params)


def _quantised(noise: Any) -> np.ndarray:
    matrix = gaussian_noise(noise.points, noise.sigma, noise.bins or _BINS)
    stages = [matrix] if noise.before is None else [noise.before, matrix]
    if noise.erasure is not None:
        stages.append(erasure_noise(noise.erasure, matrix.shape[1]))
    return functools.reduce(np.matmul, map(np.asarray, stages))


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
