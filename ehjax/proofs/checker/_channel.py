"""The channel that a proof is about, read from its description."""

import itertools
import json
import math
from typing import Any

import numpy as np

from ehjax.proofs.checker._balls import Ball, contract
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._gaussian import Gaussian
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._kernel import Bare
from ehjax.proofs.checker._laws import Chances
from ehjax.proofs.checker._reading import afford, one_of, rational, require, whole, with_keys

_KINDS = (
    "EnergyHarvestingChannel",
    "FiniteStateChannel",
    "CausalStateChannel",
    "MemorylessChannel",
)
_NOISY, _MAX_SEEN = "NoisyChannel", 1024
CUTS = ("cuts", "pairs")  # the tables of any evidence about a real output
_DEFAULTS = {"alphabet": 2, "harvest_size": 1, "seen": 1}
_FIRST = ("q", "matrix", "units", "points", "sigma")
_LONGEST_SHOWN = 200  # characters of one setting


Channel = Harvesting | Bare


class RealOutput:
    """A channel with Gaussian noise. Each end is proved on a finite channel on its own side."""

    def __init__(self, fields: dict[str, Any], noise: Any) -> None:
        self._fields, self._noise, self._seen = fields, Gaussian(noise), 1
        if fields["kind"] == _NOISY:
            self._fields = with_keys(fields, "the channel", ["kind", "clean", "noise", "seen"])[
                "clean"
            ]
            one_of(self._fields, "kind", "the clean channel", _KINDS[1:3])
            self._seen = whole(fields["seen"], "seen", 1, _MAX_SEEN)
        self.inputs = self.finite("lower", Evidence({}, [])).inputs

    def finite(self, end: str, evidence: Evidence) -> Channel:
        """The lower digit of a clean output, of `seen` values, passes the noise by."""
        (matrix, possible), seen = self._noise.matrix(end == "upper", evidence), np.eye(self._seen)
        afford("the noise", possible.size * seen.size)
        rows = Ball(np.kron(matrix.mid, seen), np.kron(matrix.rad, seen))
        return _finite(self._fields, Chances(rows, np.kron(possible, seen) > 0))


def read_channel(fields: Any) -> Channel | RealOutput:
    kind = one_of(fields, "kind", "the channel", (*_KINDS, _NOISY))
    noise = fields.get("matrix" if kind == "MemorylessChannel" else "noise")
    is_real = kind == _NOISY or (kind not in _KINDS[1:3] and isinstance(noise, dict))
    return RealOutput(fields, noise) if is_real else _finite(fields, None)


def on_its_side(channel: Channel | RealOutput, end: str, evidence: Evidence) -> Channel:
    """The finite channel that the evidence for this end is about.

    An upper end is about full CSI. The strategies that read only an observed part would not do:
    what the transmitter saw before can tell it about the rest.
    """
    if isinstance(channel, RealOutput):
        channel = channel.finite(end, evidence)
    else:
        has_cuts = evidence.fields.keys() & {*CUTS, "lattice"}
        require(not has_cuts, "it cuts an output that is not a real number")
    return channel.informed() if end == "upper" and isinstance(channel, Bare) else channel


def _finite(fields: dict[str, Any], noise: Chances | None) -> Channel:
    return Harvesting(fields, noise) if fields["kind"] == _KINDS[0] else Bare(fields, noise)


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
    return _sending(kernel, every_map(channel.feasible, kernel.possible[:, 0].size))


def every_map(feasible: np.ndarray, entries_each: int) -> np.ndarray:
    """The symbol of each state and map."""
    choices = [np.flatnonzero(row) for row in feasible]
    afford("the kernel", math.prod(map(len, choices)) * entries_each)
    return np.array(list(itertools.product(*choices))).T


def driven_kernel(channel: Channel, kernel: Chances, evidence: Evidence) -> Chances:
    """Likewise over the inputs of a scheme, which are its `strategies` if it has any CSI."""
    if not channel.sees_state and channel.observed is None:
        require(evidence.fields["strategies"] is None, "strategies need to see the state")
        return sized(kernel, evidence)
    require(evidence.fields["strategies"], "it names no strategies")
    evidence.sizes["s"] = channel.states
    symbols = evidence.indices("strategies", "us", channel.inputs).T
    feasible = np.take_along_axis(channel.feasible, symbols, 1)
    require(feasible.all(), "a strategy sends what it cannot pay for")
    reads_observed = channel.sees_state or (symbols == symbols[channel.observed]).all()
    require(reads_observed, "a strategy reads a part of the state that is hidden")
    afford("the kernel", symbols.shape[1] * kernel.possible[:, 0].size)
    return sized(_sending(kernel, symbols), evidence)


def merged(kernel: Chances, evidence: Evidence) -> Chances:
    """For a lower end, the receiver may keep only a class of each output."""
    if "merged" not in evidence.fields:
        return kernel
    require("heard" not in evidence.fields, "it hears outputs that it has merged")
    classes = evidence.indices("merged", "y", "y")
    count = int(classes.max()) + 1
    afford("the classes", len(classes) * count, kernel.possible.size * count)
    members = 1.0 * (classes[:, None] == np.arange(count))
    evidence.sizes["y"], possible = count, members.T @ kernel.possible > 0
    return Chances(contract("suyt,yc->suct", kernel.ball, members), possible)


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
        if isinstance(value, dict) and "imag" in value:
            return f"{shown(value['real'])} + 1j * {shown(value['imag'])}"
        if isinstance(value, dict):
            return in_words({"kind": "HarvestProcess"} | value)
        if isinstance(value, list) and len(text) > _LONGEST_SHOWN:
            return f"<the {' x '.join(map(str, np.shape(value)))} array in the proof>"
        return text

    settings = (
        f"{name}={shown(value)}"
        for name, value in sorted(fields.items(), key=lambda item: (item[0] not in _FIRST, item[0]))
        if name != "kind" and value is not None and value is not (name == "gain_known")
        if name not in _DEFAULTS or rational(value, name) != _DEFAULTS[name]
    )
    return f"{fields['kind']}({', '.join(settings)})"
