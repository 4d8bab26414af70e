"""The genie bound as a method of the general bracket."""

from ehjax.core._compiling import jit_brief
from ehjax.finite_state._method import (
    ROUNDING,
    Candidate,
    Evidence,
    Method,
    Nats,
    Problem,
)
from ehjax.finite_state.upper.genie._judge import judge_genie

_judge_genie = jit_brief()(judge_genie)


class Genie(Method):
    name, end = "genie", "upper"

    def at_once(self, problem: Problem) -> list[Candidate]:
        return [Candidate(self.name, 0, tables=problem.genie_tables)]

    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        channel = problem.channel
        return (
            _judge_genie(channel.input_kernel, channel.feasible, candidate.tables).upper + ROUNDING
        )

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        _, test_law, values = candidate.tables
        return Evidence(self.name, {"test_law": test_law, "values": values})
