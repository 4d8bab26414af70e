"""Every upper end on random channels whose transmitter sees the state, against real schemes."""

import numpy as np
import pytest

import ehjax
from ehjax.finite_state._method import Problem, Run
from ehjax.methods._table import METHODS
from ehjax.proofs._offers import written
from tests.enumeration import best_block_rate
from tests.proofs.tampering import checked_bits
from tests.properties.generators import DRAWS, generator, random_causal_state

pytestmark = pytest.mark.long


@pytest.mark.parametrize("kind", ["dense", "sparse", "deterministic"] * DRAWS)
def test_every_bound_lies_above_every_scheme(kind, request):
    channel = random_causal_state(generator("causal", request.node.name), kind)
    problem, ends = Problem(channel, feedback=False), {"lower": {}, "upper": {}}
    for name in (
        "genie",
        "dual",
        "delay",
        "source",
        "blind_controller",
        "noiseless_controller",
    ):
        method = METHODS[name]
        (found,) = method.proposals(problem) or [
            method.searched(problem, Run(1.0, effort=1) if name == "delay" else Run(0.1))
        ]
        ends[method.end][name] = bits = float(method.judged(problem, found).nats) / np.log(2)
        assert checked_bits(method.end, channel, written(problem, found)) == pytest.approx(
            bits, abs=1e-6
        )
    ends["lower"]["blocks"] = best_block_rate(channel.kernel, channel.feasible, slots=3)
    assert max(ends["lower"].values()) <= min(ends["upper"].values()), ends
    seeing = ehjax.capacity(channel, feedback=True, effort=0)
    assert max(ends["lower"].values()) <= seeing.upper
    assert seeing.lower <= min(ends["upper"]["dual"], ends["upper"]["genie"])
