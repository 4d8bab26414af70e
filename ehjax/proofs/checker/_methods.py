"""The kinds of evidence for each end: what each holds, and the inequality that it enters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from flint import arb, ctx, fmpq

from ehjax.proofs.checker._channel import CUTS, Channel, RealOutput, on_its_side
from ehjax.proofs.checker._codeword import codeword_rate
from ehjax.proofs.checker._controller import (
    blind_controller_rate,
    controller_rate,
    noiseless_controller_rate,
)
from ehjax.proofs.checker._delay import belief_delay_bound, delay_bound
from ehjax.proofs.checker._dual import clocked_dual_bound, dual_bound
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._genie import genie_bound, revealed_rate
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._memoryless import (
    infinite_storage_bound,
    memoryless_bound,
    memoryless_rate,
)
from ehjax.proofs.checker._plans import plan_bound
from ehjax.proofs.checker._reading import Unproved, one_of, require, with_keys
from ehjax.proofs.checker._source import source_rate
from ehjax.proofs.checker._unit_battery import policy_bits, read_policy, read_rho, rho_bits
from ehjax.proofs.checker._virtual import throughput_bound, virtual_bound
from ehjax.proofs.checker._window import window_bound

PRECISION = 128  # bits, of python-flint's balls


class Method(NamedTuple):
    inequality: Callable[[Channel, bool, Evidence], arb]
    tables: str = ""
    settings: str = ""
    in_bits: bool = False
    optional: str = ""  # tables that only some channels need


def _unit_battery_q(channel: Channel, no_better: bool) -> fmpq:
    if not isinstance(channel, Harvesting):
        raise Unproved("only a harvesting channel has a battery")
    require(not no_better or channel.levels == 2, "the channel holds more than one unit")
    require(not no_better or channel.shown is None, "the receiver sees more than the outputs")
    return channel.unit_battery_q()


def _unit_battery_rate(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    policy = read_policy(evidence.fields["policy"])
    return policy_bits(_unit_battery_q(channel, no_better=False), channel.inputs, policy)


def _unit_battery_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    rho = read_rho(evidence.fields["rho"])
    return rho_bits(_unit_battery_q(channel, no_better=True), channel.inputs, rho)


def _alphabet_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    return arb(min(channel.inputs, channel.outputs)).log_base(2)


_CONTROLLER = "strategies successors live policy update mass values"
_CONTEXTS = "classes successors test_law values"
_SOURCE = Method(
    source_rate, "strategies probs mass values", "output_slots noise_slots", optional="merged"
)
METHODS = {
    "lower": {
        "zero": Method(lambda *_: arb(0)),
        "memoryless": Method(memoryless_rate, "law", optional="lattice"),
        "unit_battery": Method(_unit_battery_rate, settings="policy", in_bits=True),
        "revealed": Method(revealed_rate, "policy values"),
        "source": _SOURCE,
        "hidden_source": _SOURCE,
        "controller": Method(controller_rate, _CONTROLLER),
        "blind_controller": Method(
            blind_controller_rate, _CONTROLLER + " clock", optional="heard merged"
        ),
        "noiseless_controller": Method(noiseless_controller_rate, _CONTROLLER, optional="clean"),
        "codeword": Method(
            codeword_rate, "flags policy update sending successors classes mass values", "slots"
        ),
    },
    "upper": {
        "alphabet": Method(_alphabet_bound, in_bits=True),
        "memoryless": Method(memoryless_bound, "test_law multiplier", optional="lattice"),
        "unit_battery": Method(_unit_battery_bound, settings="rho", in_bits=True),
        "infinite_storage": Method(infinite_storage_bound, "test_law multiplier values"),
        "throughput": Method(throughput_bound, "test_law prices levels lines harvest_rows worth"),
        "virtual_battery": Method(
            virtual_bound, "test_law after_output after_harvest harvest_rows values"
        ),
        "genie": Method(genie_bound, "test_law values"),
        "dual": Method(dual_bound, "successors live test_law beliefs corners weights values"),
        "clocked_dual": Method(
            clocked_dual_bound,
            "phases successors test_law beliefs corners weights values",
            "period",
        ),
        "window": Method(window_bound, _CONTEXTS, "past noise_slots"),
        "plans": Method(
            plan_bound, _CONTEXTS + " beliefs corners weights", "past noise_slots", optional="clean"
        ),
        "delay": Method(delay_bound, _CONTEXTS, "past", optional="clean"),
        "belief_delay": Method(
            belief_delay_bound,
            _CONTEXTS + " live beliefs corners weights",
            "past plan_slots",
            optional="clean",
        ),
    },
}


def read_evidence(end: str, fields: Any) -> Evidence:
    name = f"{end}_evidence"
    method = METHODS[end][one_of(fields, "method", name, METHODS[end])]
    tables, optional = method.tables.split(), [*method.optional.split(), *CUTS]
    with_keys(fields, name, ["method", *tables, *method.settings.split()], optional)
    absent = {"strategies"} if fields.get("strategies") is None else set()
    return Evidence(fields, [one for one in tables + optional if one in fields.keys() - absent])


def proved_bits(end: str, channel: Channel | RealOutput, feedback: bool, evidence: Evidence) -> arb:
    """A ball around a number on that side of the capacity. Raises `Unproved` if there is none."""
    method = METHODS[end][evidence.fields["method"]]
    with ctx.workprec(PRECISION), np.errstate(all="ignore"):
        value = method.inequality(on_its_side(channel, end, evidence), feedback, evidence)
        require(value.is_finite(), "its tables give no finite number")
        return value if method.in_bits else value / arb(2).log()
