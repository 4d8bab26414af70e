"""A code with a memory of its own as a lower bound. `_judge` has the inequality."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ehjax.channels._battery import Battery
from ehjax.channels._channel import Channel
from ehjax.channels._transmitter import Index, Transmitter, draw_from
from ehjax.core._compiling import jit_brief
from ehjax.finite_state._effort import Effort, PowerLaw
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
)
from ehjax.finite_state.common._chain_judge import mean_reward
from ehjax.finite_state.lower.codeword._judge import (
    Code,
    CodewordProof,
    as_run,
    codeword_bound,
    codeword_chain,
    normalised,
)
from ehjax.finite_state.lower.codeword._search import fitted, search_codeword


class CodewordSearch(Search):
    # As fine as a small battery's methods have, or a larger battery would seem to carry less.
    bins = PowerLaw(32, 0)

    def applies(self, problem: Problem) -> bool:
        return problem.battery is not None

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return self._search(problem, run.seconds, run.report)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        return self._search(problem, effort.seconds, None)

    def _search(self, problem: Problem, seconds: float, report: Any) -> Candidate | None:
        found = problem.battery and search_codeword(
            problem.battery, problem.period, seconds, report
        )
        return Candidate(found[0], tables=found[1], sizes=found[2]) if found else None


class CodewordCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if not (problem.channel._has_battery and problem.channel._sees_whole_state):
            return np.nan
        return codeword_bound(problem.channel._battery(), candidate.tables, candidate.sizes)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        code, mass, values = candidate.tables
        tables = code._asdict() | {"mass": mass, "values": values}
        return Evidence(candidate.name, tables, {"slots": candidate.sizes})


class CodewordScheme(Scheme):
    needs = (
        "a battery that the receiver does not see, modes that keep its clock, and costs at which "
        "each level can pay for what it sends there"
    )

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        return _mean_reward(channel._battery(), candidate.tables, candidate.sizes)

    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        """The entries after the code's own serve `rebuilt`. `slots` counts by its length."""
        code, mass, values = candidate.tables
        proof = {"mass": mass, "values": values, "slots": np.ones(candidate.sizes)}
        return {self.name: code._asdict() | proof}

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        if not problem.channel._has_battery:
            raise refusal(self.name, self.needs)
        battery, scheme = problem.channel._battery(), params[self.name]
        code = Code(scheme["flags"], *(_unpadded(scheme[name]) for name in Code._fields[1:]))
        (period, modes, *_, symbols), (levels, flags) = code.sending.shape, code.flags.shape
        own = period * modes, levels, symbols, len(code.classes)
        other = len(battery.harvests), *battery.feasible.shape, battery.noise.shape[1]
        check_fit("modes, levels, symbols and outputs", own, other)
        # The judge would drop a symbol that is too dear, and so rate another code than this.
        too_dear = ~np.repeat(battery.feasible, flags, axis=0)[:, None, None]
        code = code._replace(
            policy=jnp.where((code.sending * too_dear).any(), jnp.nan, code.policy)
        )
        proof = CodewordProof(code, scheme["mass"], scheme["values"])
        nats, proof = fitted(battery, proof, len(scheme["slots"]))
        return Candidate(nats, tables=proof, sizes=len(scheme["slots"]))

    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        code = Code(*map(jnp.asarray, candidate.tables.code))
        code = normalised(as_run(problem.channel._battery(), len(code.policy), code.flags), code)
        return Transmitter(_send, _Memory(code, key, *jnp.zeros(2, int)), informed=True)


CODEWORD = Method(
    "codeword",
    CodewordSearch(),
    CodewordCertificate(),
    CodewordScheme("codeword"),
    needs_kernel=False,
)


@jit_brief(2)
def _mean_reward(battery: Battery, proof: CodewordProof, slots: int) -> Nats:
    return mean_reward(codeword_chain(battery, proof.code, slots), proof.mass, proof.values)


def _unpadded(table: Float[Array, "*rest k"]) -> Float[Array, "*rest k"]:
    """A row of zeros, which brings a grid's codes to one shape, takes the first choice."""
    return table + (table.sum(-1, keepdims=True) == 0) * np.eye(table.shape[-1])[0]


class _Memory(NamedTuple):
    code: Code
    key: PRNGKeyArray
    memory: Index
    flag: Index


def _send(last: _Memory, level: Index, state: Index, output: Any) -> tuple[_Memory, Index]:
    code, (period, modes) = last.code, last.code.sending.shape[:2]
    phase, mode = jnp.divmod(state % (period * modes), modes)
    flag = code.flags[level, last.flag].astype(int)
    letter, key = draw_from(code.policy[phase, last.memory], last.key)
    sending = code.sending[phase, mode, level * code.flags.shape[1] + flag]
    symbol, key = draw_from(sending[last.memory, letter], key)
    memory, key = draw_from(code.update[phase, last.memory, letter], key)
    return _Memory(code, key, memory, flag), symbol
