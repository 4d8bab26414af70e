"""The genie bound as a method of the general bracket."""

from ehjax.core._compiling import jit_brief
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Search,
)
from ehjax.finite_state.upper.genie._judge import judge_genie

_judge_genie = jit_brief()(judge_genie)


class GenieSearch(Search):
    def propose(self, problem: Problem) -> list[Candidate]:
        return [Candidate(tables=problem.genie_tables)]


class GenieCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        channel = problem.channel
        return _judge_genie(channel.input_kernel, channel.feasible, candidate.tables).upper + 1e-11

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        _, test_law, values = candidate.tables
        return Evidence(candidate.name, {"test_law": test_law, "values": values})


GENIE = Method("genie", GenieSearch(), GenieCertificate())
