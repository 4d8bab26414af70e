"""The rate with a revealed state as a method of the general bracket."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._channel import Channel
from ehjax.core._checks import known_value
from ehjax.finite_state._method import (
    ROUNDING,
    Candidate,
    Evidence,
    Method,
    Nats,
    Problem,
)
from ehjax.finite_state.genie._slope import first_order
from ehjax.finite_state.revealed._judge import is_revealed, revealed_rate
from ehjax.finite_state.revealed._search import steered

# The genie's policy may sit still in a state that it never visits, unless this is added to it.
_STIRRING = 1e-13


class Revealed(Method):
    name, end = "revealed", "lower"

    def at_once(self, problem: Problem) -> list[Candidate]:
        revealed = known_value(_is_revealed(problem))
        if revealed is not None and not revealed:
            return []
        channel, tables = problem.channel, problem.genie_tables
        policies = (
            steered(channel.input_kernel, channel.feasible, tables.policy + stirring)
            for stirring in (0, _STIRRING)
        )
        return [Candidate(self.name, 0, tables=tables._replace(policy=one)) for one in policies]

    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        rate = _worst_class(problem.channel, candidate)[0]
        return jnp.where(_is_revealed(problem), rate - ROUNDING, jnp.nan)

    def slope(self, channel: Channel, candidate: Candidate) -> Nats:
        states = _worst_class(jax.lax.stop_gradient(channel), candidate)[1]
        return first_order(channel.input_kernel, candidate.tables, states)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        policy, _, values = candidate.tables
        return Evidence(self.name, {"policy": policy, "values": values})


def _is_revealed(problem: Problem) -> Any:
    kernel = problem.channel.input_kernel
    known = known_value(kernel)
    sees_state = problem.feedback or problem.channel._sees_state
    return is_revealed(kernel if known is None else known, sees_state)


def _worst_class(channel: Channel, candidate: Candidate) -> tuple[Nats, Float[Array, " s"]]:
    states = np.arange(len(channel.feasible))
    first = np.isin(states, channel._first_states or states)
    return revealed_rate(channel.input_kernel, channel.feasible, first, candidate.tables.policy)
