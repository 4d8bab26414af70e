"""A code with a memory of its own as a method of the general bracket."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ehjax.channels._channel import Channel
from ehjax.channels._transmitter import Transmitter
from ehjax.finite_state._effort import PowerLaw
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Scheme,
    Search,
    check_fit,
    refusal,
    rounding,
)
from ehjax.finite_state._traced_effort import Effort
from ehjax.finite_state.common._battery_sizes import Counts
from ehjax.finite_state.lower.codeword._judge import Code, CodewordProof, codeword_floor, mean_floor
from ehjax.finite_state.lower.codeword._search import fitted, search_codeword
from ehjax.finite_state.lower.codeword._sizes import codeword_sizes
from ehjax.finite_state.lower.codeword._transmitter import codeword_transmitter


class CodewordSearch(Search):
    bins = PowerLaw(16, 0)

    def applies(self, problem: Problem) -> bool:
        return problem.battery is not None

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return self._climb(problem, run, math.ceil(run.seconds))

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        return self._climb(problem, Run(effort.source_seconds), 1)

    def _climb(self, problem: Problem, run: Run, parts: int) -> Candidate | None:
        if (battery := problem.battery) is None:
            return None
        sizes = codeword_sizes(Counts.of(battery, problem.period), run.seconds)
        nats, proof = search_codeword(battery, sizes, parts, run.report)
        return Candidate(nats, tables=proof, sizes=sizes.judged_slots)


class CodewordCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if not problem.channel._has_battery:
            return np.nan
        floor = codeword_floor(problem.channel._battery(), candidate.tables, candidate.sizes)
        return floor - rounding(candidate.tables.values)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        code, mass, values = candidate.tables
        tables = code._asdict() | {"mass": mass, "values": values}
        return Evidence(candidate.name, tables, {"slots": candidate.sizes})


class CodewordScheme(Scheme):
    needs = "a battery that the receiver does not see, and modes that keep its clock"

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        return mean_floor(channel._battery(), candidate.tables, candidate.sizes)

    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        """The entries after the code's own serve `rebuilt`. `slots` counts by its length."""
        code, mass, values = candidate.tables
        proof = {"mass": mass, "values": values, "slots": np.ones(candidate.sizes)}
        return {self.name: code._asdict() | proof}

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        if not problem.channel._has_battery:
            raise refusal(self.name, self.needs)
        battery, scheme = problem.channel._battery(), params[self.name]
        flags, *laws = (scheme[name] for name in Code._fields)
        (period, modes, *_, symbols), outputs = scheme["sending"].shape, len(scheme["classes"])
        own = period * modes, len(flags), symbols, outputs
        other = len(battery.harvests), *battery.feasible.shape, battery.noise.shape[1]
        check_fit("modes, levels, symbols and outputs", own, other)
        proof = CodewordProof(Code(flags, *map(_unpadded, laws)), scheme["mass"], scheme["values"])
        nats, proof = fitted(battery, proof, len(scheme["slots"]))
        return Candidate(nats, tables=proof, sizes=len(scheme["slots"]))

    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        return codeword_transmitter(problem.channel._battery(), candidate.tables.code, key)


CODEWORD = Method(
    "codeword",
    CodewordSearch(),
    CodewordCertificate(),
    CodewordScheme("codeword"),
    needs_kernel=False,
)


def _unpadded(laws: Float[Array, "*rest k"]) -> Float[Array, "*rest k"]:
    """A row of zeros, which brings a grid's codes to one shape, takes the first choice."""
    return laws + (laws.sum(-1, keepdims=True) == 0) * np.eye(laws.shape[-1])[0]
