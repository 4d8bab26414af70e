"""The channel that a proof is about, read from its description."""

import itertools
import json
import math
from typing import Any

import numpy as np

from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._kernel import Bare
from ehjax.proofs.checker._laws import Chances
from ehjax.proofs.checker._reading import afford, one_of, rational, require

_KINDS = (
    "EnergyHarvestingChannel",
    "FiniteStateChannel",
    "CausalStateChannel",
    "MemorylessChannel",
)
_DEFAULTS = {"alphabet": 2, "harvest_size": 1}
_FIRST = ("q", "matrix", "units")
_LONGEST_SHOWN = 200  # characters of one setting


Channel = Harvesting | Bare


def read_channel(fields: Any) -> Channel:
    harvesting = one_of(fields, "kind", "the channel", _KINDS) == _KINDS[0]
    return Harvesting(fields) if harvesting else Bare(fields)


def knows(channel: Channel, labels: np.ndarray) -> bool:
    """Whether a transmitter without feedback knows `labels[y]` of each output."""
    confused = channel.confusions()
    return bool((~confused | (labels == labels[confused.argmax(1), None])).all())


def every_action(channel: Channel, kernel: Chances) -> Chances:
    """From a kernel over the symbols to one over all that the transmitter can do in a slot.

    If it sees the state, those are all maps from it to a feasible symbol, in lexical order.
    """
    if not channel.sees_state:
        return kernel
    choices = [np.flatnonzero(row) for row in channel.feasible]
    afford("the kernel", math.prod(map(len, choices)) * kernel.possible[:, 0].size)
    return _sending(kernel, np.array(list(itertools.product(*choices))).T)


def driven_kernel(channel: Channel, kernel: Chances, evidence: Evidence) -> Chances:
    """Likewise over the inputs of a scheme, which are its `strategies` if it sees the state."""
    if not channel.sees_state:
        require(evidence.fields["strategies"] is None, "strategies need to see the state")
        return sized(kernel, evidence)
    require(evidence.fields["strategies"], "it names no strategies")
    evidence.sizes["s"] = channel.states
    symbols = evidence.indices("strategies", "us", channel.inputs).T
    feasible = np.take_along_axis(channel.feasible, symbols, 1)
    require(feasible.all(), "a strategy sends what it cannot pay for")
    afford("the kernel", symbols.shape[1] * kernel.possible[:, 0].size)
    return sized(_sending(kernel, symbols), evidence)


def _sending(kernel: Chances, symbols: np.ndarray) -> Chances:
    return kernel.at(np.arange(len(symbols))[:, None], symbols)


def sized(kernel: Chances, evidence: Evidence) -> Chances:
    """Make the letters s, u and y of the evidence stand for the sizes of this kernel."""
    evidence.sizes.update(zip("suy", kernel.possible.shape, strict=False))
    return kernel


def in_words(fields: dict[str, Any]) -> str:
    """A description that has been read, as the call that builds it. Long arrays are left out."""

    def shown(value: Any) -> str:
        text = json.dumps(value).replace('"', "").replace("true", "True").replace("false", "False")
        if value in ("harvest", "battery"):
            return repr(value)
        if isinstance(value, dict):
            return in_words(value | {"kind": "HarvestProcess"})
        if isinstance(value, list) and len(text) > _LONGEST_SHOWN:
            return f"<the {' x '.join(map(str, np.shape(value)))} array in the proof>"
        return text

    settings = (
        f"{name}={shown(value)}"
        for name, value in sorted(fields.items(), key=lambda item: (item[0] not in _FIRST, item[0]))
        if name != "kind" and value is not None and value is not False
        if name not in _DEFAULTS or rational(value, name) != _DEFAULTS[name]
    )
    return f"{fields['kind']}({', '.join(settings)})"
