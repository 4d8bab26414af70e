"""The search for a good dual bound in JAX, on arrays of fixed size.

Rounds of sweeps improve the test distribution. Between them the set of beliefs grows, and so does
the Q-graph, unless it is given.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.finite_state.common import _traced_graph as graph
from ehjax.finite_state.common._chain_solver import Sweeps
from ehjax.finite_state.common._graph_judge import Kernel, Successors
from ehjax.finite_state.upper._process_search import (
    Game,
    Rounds,
    play,
    value_iteration,
    with_dtype,
)
from ehjax.finite_state.upper.dual._belief_search import BeliefSet
from ehjax.finite_state.upper.dual._judge import DualProcess, DualProof


class Search(NamedTuple):
    beliefs: BeliefSet
    successors: Successors
    game: Game

    def process(self) -> DualProcess:
        return with_dtype(
            DualProcess(self.beliefs.moves(), self.successors), self.game.values.dtype
        )


def search_dual(kernel: Kernel, beliefs: int, nodes: int, rounds: Rounds) -> DualProof:
    """From a graph of one node, with places for so many beliefs and nodes."""
    first = graph.single_node(nodes, kernel.shape[2])
    found, successors, game = played(kernel, first, beliefs, rounds, jnp.float32, learns=True)
    used = graph.in_use(successors, game.distribution)[:, None]
    process = with_dtype(DualProcess(found.moves(), successors, used), jnp.float32)
    sweeps = Sweeps(10 * rounds.sweeps, value_tol=2e-6)
    with jax.default_matmul_precision("highest"):
        values = value_iteration(process, game.test, game.values, sweeps)[1]
    return DualProof(successors, used.repeat(len(kernel), 1), game.test.T, *found.tables(), values)


@jax.default_matmul_precision("highest")
def played(
    kernel: Kernel, successors: Successors, places: int, rounds: Rounds, dtype: Any, learns: bool
) -> Search:
    """The state after all the rounds. If it `learns`, it starts at node 0 and changes the graph."""

    def grown(search: Search, turn: Array) -> Search:
        beliefs, successors, game = search
        beliefs, parents = beliefs.grown(kernel, game.flow.sum(0).T, rounds, turn)
        return Search(
            beliefs,
            successors,
            game._replace(values=game.values[:, parents], flow=game.flow[..., parents]),
        )

    def one_round(turn: Array, search: Search) -> Search:
        search = jax.lax.cond(rounds.grows(turn), grown, lambda same, _: same, search, turn)
        if not learns:
            return search._replace(game=play(search.process(), search.game, rounds, turn))
        search = search._replace(game=_follow(search.process(), search.game, rounds, turn))
        return jax.lax.cond(
            turn < rounds.growing, lambda: _regraphed(search, rounds, turn), lambda: search
        )

    beliefs, nodes = BeliefSet.of_states(kernel, places), len(successors)
    start = jnp.zeros((nodes, places), dtype).at[: 1 if learns else nodes, : len(kernel)].set(1)
    process = with_dtype(DualProcess(beliefs.moves(), successors), dtype)
    game = Game.start(process, start / start.sum() + 1e-14, successors.shape[::-1], rounds.step)
    return jax.lax.fori_loop(0, rounds.total, one_round, Search(beliefs, successors, game))


def _follow(process: DualProcess, game: Game, rounds: Rounds, turn: Array) -> Game:
    """One round, like `play`, but the policy takes small steps of its own.

    In `play` the policy replies at once to a change of the graph, and the graph is learnt from the
    policy, so on channels such as the trapdoor the two oscillate.
    """
    turns, logs = np.array([0, rounds.growing, rounds.total]), np.log(rounds.temperatures)
    temperature = jnp.exp(jnp.interp(turn, turns, logs)).astype(game.values.dtype)
    # The last rounds are too cold for a full step.
    step = rounds.step * 0.75 ** jnp.maximum(turn + 6 - rounds.total, 0).astype(game.values.dtype)

    def sweep(_: Array, carry: tuple[Game, Array, Array]) -> tuple[Game, Array, Array]:
        game, log_policy, total = carry
        rewards, to_outputs = jax.vjp(process.rewards, game.mean_loss)
        expected, to_states = jax.vjp(process.expectation, game.values)
        gains = rewards + expected
        logits = log_policy + step * (gains - temperature * log_policy)
        # With a least probability, an input that fell out of favour can come back.
        log_policy = jnp.maximum(jax.nn.log_softmax(logits, 1), -14)
        policy = jnp.exp(log_policy)
        values = (policy * (gains - temperature * log_policy)).sum(1)
        values = game.values + Sweeps().damping * (values - game.values)
        flow = policy * game.distribution[:, None]
        (caused,), (arrived,) = to_outputs(flow), to_states(flow)
        test = caused / caused.sum(0) + 1e-7
        moved = game.distribution + Sweeps().damping * (arrived - game.distribution)
        game = game._replace(
            mean_loss=-jnp.log(test),
            values=values - jnp.vdot(game.distribution, values),
            distribution=moved / moved.sum() + graph.LEAST_MASS,
            flow=flow,
        )
        return game, log_policy, total + test

    # The coarse early rounds need fewer sweeps.
    sweeps = jnp.ceil(rounds.sweeps * (1 + 3 * rounds.grown(1.25 * turn) ** 2) / 4).astype(int)
    start = game, jnp.log(game.flow / game.flow.sum(1, keepdims=True)), 0 * game.test
    game, _, total = jax.lax.fori_loop(0, sweeps, sweep, start)
    return game._replace(test=(game.test + total / total.sum(0)) / 2)


def _regraphed(search: Search, rounds: Rounds, turn: Array) -> Search:
    """Send each edge to the node of the nearest posterior, and give the worst fits new nodes."""
    game, moves = search.game, search.process().moves
    nodes, beliefs = game.values.shape
    edges: Float[Array, "n y b"] = jnp.zeros((*search.successors.shape, beliefs), game.flow.dtype)
    (edges,) = jax.linear_transpose(moves.mean, edges)(game.flow)
    used = graph.in_use(search.successors, game.distribution)
    centres = graph.root_posterior(game.distribution)
    ends = graph.redirect(graph.root_posterior(edges), centres, used)
    wanted = jnp.ceil(nodes ** rounds.grown(1.25 * turn + 2)).astype(int) + turn
    wanted *= turn < rounds.growing - 3  # the last rounds only move edges
    ends, parents, distribution = graph.grow(ends, game.distribution, edges, wanted)
    game = game._replace(
        mean_loss=game.mean_loss[:, parents],
        flow=game.flow[parents],
        values=game.values[parents],
        distribution=distribution / distribution.sum(),
        test=game.test[:, parents],
    )
    return Search(search.beliefs, ends, game)
