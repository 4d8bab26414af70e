"""The dual bound on a given Q-graph, with its error and its gradient. All of it is in JAX.

The beliefs come from a short game that ignores any given test distribution, so that the bound is
convex in the logits of that distribution. By the envelope theorem, the gain has the gradient of the
mean of R + E v, with the values and the distribution of the state and the action held fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._linear import in_turns
from ehjax.finite_state.common._chain_solver import Sweeps
from ehjax.finite_state.common._graph_judge import Kernel, Successors
from ehjax.finite_state.upper._process_judge import PerAction, PerOutput, PerState, log_loss
from ehjax.finite_state.upper._process_search import (
    Descent,
    Rounds,
    descend,
    stationary,
    value_iteration,
)
from ehjax.finite_state.upper.dual._belief_search import BeliefSet, split_in_jax, splits_of
from ehjax.finite_state.upper.dual._judge import BeliefMoves, DualProcess, DualProof, judge_dual
from ehjax.finite_state.upper.dual._traced_search import played


class Settings(NamedTuple):
    """Those of `bound_on_graph`.

    Attributes:
        rounds: Of the game that chooses the beliefs.
        rounding: The step to which that game rounds the logarithm of the kernel.
        descent: For the best test distribution.
        sweeps: For the last values and the stationary distribution.
        most_work: The multiplications that those sweeps may take in all.
    """

    rounds: Rounds = Rounds(growing=20, settling=0, sweeps=5, step=0.5)
    rounding: float = 0.1
    descent: Descent = Descent(
        evaluations=100,
        temperatures=(0.1, 0.03, 0.01, 0.003, 0.001, 0.0005, 0.0003, 0.0002, 0.0001, 0.0001),
        sweeps=Sweeps(300, distribution_tol=1e-7, value_tol=1e-5),
    )
    sweeps: Sweeps = Sweeps(50_000, distribution_tol=1e-13, value_tol=1e-12)
    most_work: float = 5e10


SETTINGS = Settings()


class GraphBound(NamedTuple):
    """The ends in nats, a number with their gradient, and p(y, n) in the long run."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    moving: Float[Array, ""]
    test: PerOutput
    beliefs: Float[Array, "b s"]
    caused: PerOutput


def bound_on_graph(
    kernel: Kernel, successors: Successors, test: PerOutput | None, places: int
) -> GraphBound:
    """With so many beliefs, for this test distribution or else for the best."""
    fixed = jax.lax.stop_gradient(kernel)
    beliefs = _beliefs(fixed, successors, places)
    process, values = DualProcess(beliefs.moves(), successors), jnp.zeros((len(successors), places))
    work = successors.size * kernel.shape[1] * places**2
    most = jnp.clip(int(SETTINGS.most_work / work), 100, SETTINGS.sweeps.most)
    sweeps, policy = SETTINGS.sweeps._replace(most=most), None
    if test is None:
        _, values, test, policy = descend(
            process, values.shape, successors.T.shape, SETTINGS.descent
        )
    # An output of no probability gets a finite loss, which is harmless where it cannot recur.
    positive = jnp.maximum(test, 1e-300)
    held = jax.lax.stop_gradient(positive)
    values = value_iteration(process, held, values, sweeps)[1]
    live = jnp.ones((len(successors), len(kernel)), bool)
    upper = judge_dual(fixed, DualProof(successors, live, held.T, *beliefs.tables(), values))

    if policy is None:
        lower, flow = _least_for_this_test(process, held, values, sweeps)
    else:
        lower, flow = _least_for_any_test(process, policy, values, sweeps)
    moved = DualProcess(_moving(kernel, beliefs).dense(), successors)
    moving = jnp.vdot(flow, moved.rewards(log_loss(positive)) + moved.expectation(values))
    return GraphBound(lower, upper, moving, test, beliefs.beliefs, _caused(process, flow))


def _beliefs(kernel: Kernel, successors: Successors, places: int) -> BeliefSet:
    """The game sees a rounded kernel, so that its choices stay put as the channel moves."""
    states = BeliefSet.of_states(kernel, places)

    def chosen() -> BeliefSet:
        rounded = jnp.exp(jnp.round(jnp.log(kernel) / SETTINGS.rounding) * SETTINGS.rounding)
        rounded /= rounded.sum((2, 3), keepdims=True)
        found = played(rounded, successors, places, SETTINGS.rounds, float, learns=False).beliefs
        beliefs = _posteriors(kernel, found)
        return BeliefSet(beliefs, found.origins, splits_of(kernel, beliefs, split_in_jax))

    if places == len(kernel):
        return states
    return jax.lax.cond((states.splits.told > 0).any(), chosen, lambda: states)


def _posteriors(kernel: Kernel, chosen: BeliefSet) -> Float[Array, "b s"]:
    """The beliefs that the same inputs and outputs lead to under this kernel."""

    def follow(place: Array, beliefs: Array) -> Array:
        earlier, action, output = chosen.origins[place]
        after = jnp.where(earlier < 0, beliefs[place], beliefs[earlier] @ kernel[:, action, output])
        return beliefs.at[place].set(after / after.sum())

    return jax.lax.fori_loop(len(kernel), len(chosen.beliefs), follow, chosen.beliefs)


def _least_for_this_test(
    process: DualProcess, test: PerOutput, values: PerState, sweeps: Sweeps
) -> tuple[Array, PerAction]:
    """The greedy policy earns at least the least Tv − v on a set that it never leaves."""
    gains = process.rewards(log_loss(test)) + process.expectation(values)
    policy = jax.nn.one_hot(gains.argmax(1), gains.shape[1], axis=1)
    residual = gains.max(1) - values
    best = jax.nn.one_hot(residual.argmax(), residual.size).reshape(residual.shape)
    distribution = stationary(process, policy, best, sweeps)
    inside = distribution > 0
    leaves = (inside[:, None] * policy * process.expectation(1.0 * ~inside)).any()
    return jnp.where(inside | leaves, residual, jnp.inf).min(), policy * distribution[:, None]


def _least_for_any_test(
    process: DualProcess, policy: PerAction, values: PerState, sweeps: Sweeps
) -> tuple[Array, PerAction]:
    """No test distribution does better against a policy than the one that the policy causes."""
    flow = policy * stationary(process, policy, jnp.ones_like(values), sweeps)[:, None]
    (arrived,) = jax.linear_transpose(process.expectation, values)(flow)
    unsettled = abs(arrived - flow.sum(1)).sum()
    information = jnp.vdot(flow, process.rewards(log_loss(_caused(process, flow) + 1e-300)))
    return jnp.where(unsettled < 1e-10, information - unsettled * jnp.ptp(values), 0), flow


def _caused(process: DualProcess, flow: PerAction) -> PerOutput:
    return jnp.einsum("nub,uby->yn", flow, process.outputs)


def _moving(kernel: Kernel, fixed: BeliefSet) -> BeliefMoves:
    """The moves, to first order in the kernel. Each split keeps its corners, which move too."""
    beliefs, (chances, _, corners, weights, _) = _posteriors(kernel, fixed), fixed.splits
    joint, weights = jnp.tensordot(beliefs, kernel, 1), chances[..., None] * weights
    if len(beliefs) == len(kernel):
        return BeliefMoves(corners, 0 * weights, joint)
    misfit = joint - jnp.einsum("buyk,buyks->buys", weights, beliefs[corners])
    inverse = jnp.vectorize(in_turns(jnp.linalg.inv), signature="(k,s)->(s,k)")(
        fixed.beliefs[corners]
    )
    return BeliefMoves(
        corners, weights + jnp.einsum("buys,buysk->buyk", misfit, inverse), 0 * joint
    )
