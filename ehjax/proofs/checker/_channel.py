"""The channel that a proof is about, read from its description."""

import json
from typing import Any

import numpy as np

from ehjax.proofs.checker._balls import Ball
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._laws import Chances, laws, rationals
from ehjax.proofs.checker._reading import one_of, rational, require, with_keys

_KINDS = ("EnergyHarvestingChannel", "FiniteStateChannel", "MemorylessChannel")
_DEFAULTS = {"alphabet": 2, "harvest_size": 1}
_FIRST = ("q", "matrix", "units")
_LONGEST_SHOWN = 200  # characters of one setting


class Bare:
    """A kernel or a matrix. With a budget, `overspent[x]` is each cost less the budget."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.overspent = None
        if fields["kind"] == "FiniteStateChannel":
            with_keys(fields, "the channel", ["kind", "kernel"])
            kernel = laws(fields["kernel"], "kernel", 4, law_axes=2)
        else:
            with_keys(fields, "the channel", ["kind", "matrix", "costs", "budget"])
            kernel = laws(fields["matrix"], "matrix", 2)[None, :, :, None]
            if (fields["costs"], fields["budget"]) != (None, None):
                costs = rationals(fields["costs"], "costs", 1)
                self.overspent = costs - rationals([fields["budget"]], "budget", 1)
                if len(costs) != kernel.shape[1] or self.overspent.min() > 0:
                    raise ValueError("costs needs an entry for each input, one within the budget")
        self.states, self.inputs, self.outputs, next_states = kernel.shape
        if next_states != self.states:
            raise ValueError(
                f"kernel must be (states, inputs, outputs, states), not {kernel.shape}"
            )
        self.feasible = np.ones((self.states, self.inputs), bool)
        self._kernel = Chances.of(kernel)

    def symbol_kernel(self) -> Chances:
        require(self.overspent is None, "it ignores the budget")
        return self._kernel

    def rows(self) -> Ball:
        require(self.states == 1, "a kernel of several states has memory")
        return self._kernel.ball[0, :, :, 0]


Channel = Harvesting | Bare


def read_channel(fields: Any) -> Channel:
    harvesting = one_of(fields, "kind", "the channel", _KINDS) == _KINDS[0]
    return Harvesting(fields) if harvesting else Bare(fields)


def driven_kernel(channel: Channel, evidence: Evidence, noiseless: bool = False) -> Chances:
    """The kernel that a scheme drives. A harvesting transmitter picks among its `strategies`."""
    evidence.sizes["s"] = channel.states
    if isinstance(channel, Harvesting):
        require(evidence.fields["strategies"], "it names no strategies")
        symbols = evidence.indices("strategies", "us", channel.inputs).T
        return sized(channel.kernel(symbols, noiseless=noiseless), evidence)
    require(evidence.fields["strategies"] is None, "only a harvesting channel has strategies")
    return sized(channel.symbol_kernel(), evidence)


def sized(kernel: Chances, evidence: Evidence) -> Chances:
    """Make the letters s, u and y of the evidence stand for the sizes of this kernel."""
    evidence.sizes.update(zip("suy", kernel.possible.shape, strict=False))
    return kernel


def in_words(fields: dict[str, Any]) -> str:
    """A description that has been read, as the call that builds it. Long arrays are left out."""

    def shown(value: Any) -> str:
        text = json.dumps(value).replace('"', "").replace("true", "True")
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
