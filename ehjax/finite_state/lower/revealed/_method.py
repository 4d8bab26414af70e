"""The genie's policy as a lower bound, where the state is revealed. `_judge` has the inequality."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ehjax.channels._channel import Channel
from ehjax.channels._transmitter import Transmitter, policy_transmitter
from ehjax.core._chains import drifts, long_run, relative_values
from ehjax.core._checks import known_value
from ehjax.core._compiling import jit_brief
from ehjax.finite_state._method import (
    ROUNDING,
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Scheme,
    Search,
    check_fit,
)
from ehjax.finite_state.common._chain_judge import first_states
from ehjax.finite_state.lower.revealed._judge import Policy, classes, is_revealed, revealed_rate
from ehjax.finite_state.upper.genie._judge import (
    GenieTables,
    Kernel,
    divergences,
    outcome_distribution,
)
from ehjax.finite_state.upper.genie._slope import first_order


class RevealedSearch(Search):
    def propose(self, problem: Problem) -> list[Candidate]:
        revealed = known_value(_is_revealed(problem))
        if revealed is not None and not revealed:
            return []
        channel, tables = problem.channel, problem.genie_tables
        # The genie's policy may sit still in a state that it never visits, unless it is lifted.
        policies = (
            _steered(channel.input_kernel, channel.feasible, tables.policy + lift)
            for lift in (0, 1e-13)
        )
        return [Candidate(tables=tables._replace(policy=one)) for one in policies]


class RevealedCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        rate = _worst_class(problem.channel, candidate)[0]
        return jnp.where(_is_revealed(problem), rate - ROUNDING, jnp.nan)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        policy, _, values = candidate.tables
        return Evidence(candidate.name, {"policy": policy, "values": values})


class RevealedScheme(Scheme):
    needs = "a state that both sides can follow, in which each of its symbols is feasible"

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        states = _worst_class(jax.lax.stop_gradient(channel), candidate)[1]
        return first_order(channel.input_kernel, candidate.tables, states)

    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        policy = jnp.where(channel.feasible, jnp.maximum(candidate.tables.policy, 0), 0)
        return {self.name: {"policy": policy / policy.sum(1, keepdims=True)}}

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        channel, policy = problem.channel, params[self.name]["policy"]
        check_fit("states and symbols", policy.shape, channel.feasible.shape)
        return Candidate(0, tables=_tables(channel.input_kernel, channel.feasible, policy))

    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        return policy_transmitter(candidate.tables.policy, key)


REVEALED = Method("revealed", RevealedSearch(), RevealedCertificate(), RevealedScheme("revealed"))


@jit_brief()
def _steered(kernel: Kernel, feasible: Bool[Array, "s x"], policy: Policy) -> Policy:
    """Wherever some input surely leads on to better classes than the policy's worst, take it."""
    leaves = (kernel > 0).any(2) & ~jnp.eye(len(kernel), dtype=bool)[:, None]

    def improve(carry: tuple[Policy, Array, Array]) -> tuple[Policy, Array, Array]:
        policy, _, rounds = carry
        _, rates, endings = classes(kernel, feasible, policy)
        sure = jnp.where(endings, rates, jnp.inf).min(1)
        after = jnp.where(leaves, sure, jnp.inf).min(2)
        after = jnp.where(feasible & leaves.any(2), after, -jnp.inf)
        better = after.max(1) > sure + 1e-10  # by less, a class may only seem better
        moving = jax.nn.one_hot(after.argmax(1), policy.shape[1])
        return jnp.where(better[:, None], moving, policy), better.any(), rounds + 1

    start = policy, jnp.asarray(True), jnp.asarray(0)
    return jax.lax.while_loop(lambda now: now[1] & (now[2] < 2 * len(kernel)), improve, start)[0]


@jit_brief()
def _tables(kernel: Kernel, feasible: Bool[Array, "s x"], policy: Policy) -> GenieTables:
    """Those that give a fixed policy its gradient. They are NaN if it is not feasible."""
    policy = jnp.where(policy.any(where=~feasible), jnp.nan, policy)
    outcomes = outcome_distribution(kernel, policy)
    moves, rewards = outcomes.sum(1), (policy * divergences(kernel, outcomes)).sum(1)
    values = relative_values(
        long_run(moves), lambda v: rewards + drifts(moves[:, None], v)[0][:, 0]
    )
    return GenieTables(policy, outcomes, values)


def _is_revealed(problem: Problem) -> Any:
    kernel = problem.channel.input_kernel
    known = known_value(kernel)
    sees_state = problem.feedback or problem.channel._sees_whole_state
    return is_revealed(kernel if known is None else known, sees_state)


def _worst_class(channel: Channel, candidate: Candidate) -> tuple[Nats, Float[Array, " s"]]:
    first = first_states(channel)
    return revealed_rate(channel.input_kernel, channel.feasible, first, candidate.tables.policy)
