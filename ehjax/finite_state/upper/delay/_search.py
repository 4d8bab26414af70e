"""The search for a good delay bound, in JAX on arrays of fixed size.

The Q-graph and the classes are fixed first. `play` then improves the test distribution, while the
set of beliefs grows wherever the transmitter gains most from a split. If the transmitter can follow
the state, it needs no other beliefs, and `descend` finds more digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.finite_state.common._battery_search import in_parts
from ehjax.finite_state.common._chain_solver import Sweeps
from ehjax.finite_state.common._output_classes import output_classes
from ehjax.finite_state.common._q_graph import Report, last_outputs
from ehjax.finite_state.upper._process_search import (
    Descent,
    Game,
    Rounds,
    descend,
    play,
    value_iteration,
    with_dtype,
)
from ehjax.finite_state.upper.delay._judge import (
    DelayProcess,
    DelayProof,
    Kernel,
    Noise,
    delay_process,
    every_plan,
)
from ehjax.finite_state.upper.dual._belief_search import BeliefSet
from ehjax.finite_state.upper.window._judge import Window


class DelaySizes(NamedTuple):
    """The settings of one search.

    Attributes:
        window: Its `noise` is the length of a plan.
        nodes: Of the Q-graph, for each phase of the channel's clock.
        beliefs: With as many as there are states, the inputs may be the symbols.
        final_sweeps: Of the values for the judge, in each of `rounds.settling` parts.
        scarce: If all clean outputs but one are rarer than this, the Q-graph counts how long that
            one has lasted. Otherwise it remembers the last few.
        kept: The share of that count which any other output leaves. It may be noise, or leave
            energy in the battery.
    """

    window: Window
    nodes: int
    beliefs: int
    rounds: Rounds = Rounds()
    final_sweeps: int = 16
    scarce: float = 0.22
    kept: float = 0.3


class _Search(NamedTuple):
    beliefs: BeliefSet
    process: DelayProcess
    game: Game
    bound: Float[Array, ""]


def search_delay(
    kernel: Kernel, noise: Noise, phases: np.ndarray, sizes: DelaySizes, report: Report | None
) -> tuple[Float[Array, ""], DelayProof]:
    """Gives about the bound, and its proof. `phases` labels the states, and rises in each slot."""
    frame, search = _start(kernel, noise, phases, int(phases.max()) + 1, sizes)
    (beliefs, process, game, _), rounds = search, sizes.rounds
    if sizes.beliefs == len(kernel):
        settings = Descent(rounds.growing, sizes.window.past)
        bound, values, test, _ = descend(
            process, game.values.shape, game.test.shape, settings, report
        )
    else:

        def advance(search: _Search, first: int, last: int) -> _Search:
            return _advanced(kernel, noise, frame, search, first, last, sizes)

        turns = rounds.total + rounds.settling
        beliefs, _, game, bound = in_parts(advance, search, turns, turns, report)
        values, test = game.values, game.test
    values = values.reshape(-1, sizes.beliefs, values.shape[1])
    return bound, DelayProof._make((*frame[:3], test, *beliefs.tables(), values))


@jit_brief(3, 4)
def _start(
    kernel: Kernel, noise: Noise, phases: Int[Array, " s"], period: int, sizes: DelaySizes
) -> tuple[DelayProof, _Search]:
    """The tables of the proof that never change, and the first state of the search."""
    window = sizes.window
    classes = jnp.asarray(
        output_classes(jnp.einsum("suzt,zy->suyt", kernel, noise), window.classes)
    )
    graph = _graph(kernel, noise @ jax.nn.one_hot(classes, window.classes), sizes)
    later = (jnp.arange(period) + 1) % period
    successors = (len(graph) * later[:, None, None] + graph).reshape(-1, window.classes)
    live = jnp.arange(period).repeat(len(graph))[:, None] == phases
    frame = DelayProof._make((classes, successors, live, *[None] * 5))

    beliefs = BeliefSet.of_states(kernel, sizes.beliefs)
    process = _process(kernel, noise, frame, beliefs, sizes)
    is_state = jnp.arange(len(process.live)) % sizes.beliefs < len(kernel)
    start = (process.live & is_state[:, None]).astype(process.noise.dtype)
    test = noise.shape[1], window.classes**window.past * len(successors)
    game = Game.start(process, start / start.sum(), test, sizes.rounds.step)
    return frame, _Search(beliefs, process, game, game.coldness)


def _graph(
    kernel: Kernel, by_class: Float[Array, "z class"], sizes: DelaySizes
) -> Int[Array, "n class"]:
    """It moves by the clean output that each class most likely came from."""
    moves, states = kernel.mean(1), len(kernel)
    lazy = (moves.sum(1) + jnp.eye(states)) / 2
    mixed = jax.lax.fori_loop(0, 12, lambda _, power: power @ power, lazy)
    chances, nodes = mixed.mean(0) @ moves.sum(2), np.arange(sizes.nodes)[:, None]
    counter = jnp.where(
        jnp.arange(len(chances)) == chances.argmax(),
        np.minimum(nodes + 1, sizes.nodes - 1),
        (sizes.kept * nodes).astype(int),
    )
    recent = last_outputs(len(chances), sizes.nodes)
    recent = recent[np.arange(sizes.nodes) % len(recent)]
    return jnp.where(1 - chances.max() < sizes.scarce, counter, recent)[:, by_class.argmax(0)]


def _process(
    kernel: Kernel, noise: Noise, frame: DelayProof, beliefs: BeliefSet, sizes: DelaySizes
) -> DelayProcess:
    proof = frame._replace(beliefs=beliefs.beliefs)
    process = delay_process(kernel, noise, proof, beliefs.moves(), sizes.window)
    return process if sizes.beliefs == len(kernel) else with_dtype(process, jnp.float32)


@jit_loop(6)
@jax.default_matmul_precision("highest")
def _advanced(
    kernel: Kernel,
    noise: Noise,
    frame: DelayProof,
    search: _Search,
    first: int,
    last: int,
    sizes: DelaySizes,
) -> _Search:
    """The turns after the last round find the values for the judge."""
    rounds, maps = sizes.rounds, kernel.shape[1]
    plans = every_plan(maps, len(noise), sizes.window.noise)[-1]
    first_map = np.eye(maps)[plans.first[plans.extensions()]]

    def with_more_beliefs(search: _Search, turn: Array) -> _Search:
        flow = search.game.flow.sum(2).reshape(*first_map.shape[:2], -1)
        use = jnp.einsum("apb,apu->bu", flow, first_map)
        beliefs, parents = search.beliefs.grown(kernel, use, rounds, turn)
        values = search.game.values
        values = values.reshape(-1, len(parents), values.shape[1])[:, parents].reshape(values.shape)
        process = _process(kernel, noise, frame, beliefs, sizes)
        return _Search(beliefs, process, search.game._replace(values=values), search.bound)

    def played(search: _Search, turn: Array) -> _Search:
        search = jax.lax.cond(rounds.grows(turn), with_more_beliefs, lambda s, _: s, search, turn)
        return search._replace(game=play(search.process, search.game, rounds, turn))

    def levelled(search: _Search, _: Array) -> _Search:
        game, sweeps = search.game, Sweeps(sizes.final_sweeps, value_tol=1e-5)
        bound, values = value_iteration(search.process, game.test, game.values, sweeps)
        return search._replace(game=game._replace(values=values), bound=bound)

    def one_turn(turn: Array, search: _Search) -> _Search:
        return jax.lax.cond(turn < rounds.total, played, levelled, search, turn)

    return jax.lax.fori_loop(first, last, one_turn, search)
