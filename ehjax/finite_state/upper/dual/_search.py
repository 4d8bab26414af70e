"""The search for a good dual bound. It runs on the host in float32, and need not be right.

`_search_game` plays the test law against the transmitter, and `_search_growth` enlarges the graph
and the set of beliefs that they play on. This is the schedule: start, grow while the temperature
falls, settle while it falls to nearly 0, and find the values for the judge.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehjax.finite_state.common._q_graph import (
    Arrivals,
    Kernel,
    Outline,
    Report,
    Table,
    settle_largest,
)
from ehjax.finite_state.upper.dual._belief_search import first_beliefs
from ehjax.finite_state.upper.dual._judge import DualProof
from ehjax.finite_state.upper.dual._search_game import (
    FIRST_TEMPERATURE,
    GROWN_TEMPERATURE,
    LONG_SILENCE,
    SWEEPS_PER_ROUND,
    Game,
    best_gains,
    first_game,
    play,
    with_surprise,
)
from ehjax.finite_state.upper.dual._search_growth import add_beliefs, choose_inputs, grow_graph

_DRIFTING = 0.4  # the share of the beliefs that `first_beliefs` picks, where silences are long
_SWEEPS_FOR_NEW_BELIEFS = 2  # they start with no mass, and the graph is learned from the mass
_RENEWED = 0.15  # the share of the nodes dropped in a round, to make room for better ones

_LAYER_OVERHEAD = 3000  # handling a layer takes as long as this many pairs of a node and a belief
_MOST_EXTRA_SETTLING = 16  # times the planned sweeps, however small the game stayed
# Settling comes in parts, each with its own temperature and its own mean test law.
_SWEEPS_PER_PART, _FEWEST_PARTS, _MOST_PARTS = 15, 3, 12
_LAST_BIAS = 0.05  # the last temperature times the sweeps, so that a longer search is less biased
_COOLING = 0.6  # a power of the share done; below 1, it spends more of the sweeps cold
# Near temperature 0 nothing damps the game, and a whole step slowly builds up a swing.
_SETTLING_STEPS = 0.85, 0.55

# The values for the judge get a share of the sweeps, and a tolerance that falls as a power of them.
_SETTLING_PER_PROOF_SWEEP, _FEWEST_PROOF_SWEEPS = 5, 16
_PROOF_TOL, _PROOF_TOL_POWER = 5e-4, 1.5
_GROWING_WORK, _SETTLING_WORK, _GROWTH_PACE = 0.2, 0.7, 4  # only for the reports of progress

TestLaw = Float[np.ndarray, "n y"]


class DualSizes(NamedTuple):
    nodes: int
    beliefs: int
    rounds: int  # of growth
    settling: int  # sweeps, once all has grown


def search_dual(
    kernel: Kernel, outline: Outline, sizes: DualSizes, step: float, report: Report
) -> tuple[float, DualProof, float]:
    """Grow to these sizes and settle. Gives about the bound, its proof, and a stable step."""
    game = _start(kernel, outline, sizes, step)
    game = _grow(game, sizes, report)
    sweeps = _settling_sweeps(game, sizes)
    game, laws = _settle(game, sweeps, report)
    # The last test law is the best if the game came to rest, and the mean one if it still swings.
    sweeps = max(sweeps // _SETTLING_PER_PROOF_SWEEP, _FEWEST_PROOF_SWEEPS)
    mean = _prove(game, np.mean(laws[len(laws) // 2 :], axis=0), game.values, sweeps)
    last = _prove(game, laws[-1], np.asarray(mean[1].values), sweeps)
    return *min(mean, last, key=lambda found: found[0]), game.step


def _start(kernel: Kernel, outline: Outline, sizes: DualSizes, step: float) -> Game:
    drifting = round(_DRIFTING * sizes.beliefs) if outline.silence > LONG_SILENCE else 0
    beliefs = first_beliefs(kernel, outline.quiet, outline.silence, drifting)
    return play(first_game(kernel, outline, beliefs, step), 2 * SWEEPS_PER_ROUND, FIRST_TEMPERATURE)


def _grow(game: Game, sizes: DualSizes, report: Report) -> Game:
    """Add nodes in every round and beliefs in every other. The last three are at full size."""
    fewest_nodes = len(game.graph) + 1
    fewest_beliefs = min(len(game.kernel) + len(game.channel.beliefs), sizes.beliefs)
    for turn in range(1, sizes.rounds + 1):
        grown = min(turn / (sizes.rounds - 2), 1)
        temperature = _between(FIRST_TEMPERATURE, GROWN_TEMPERATURE, grown)
        if turn % 2 == sizes.rounds % 2:
            game = add_beliefs(game, round(_between(fewest_beliefs, sizes.beliefs, grown)))
            game = play(game, _SWEEPS_FOR_NEW_BELIEFS, temperature)
        nodes = round(_between(fewest_nodes, sizes.nodes, grown))
        game = grow_graph(game, nodes, _RENEWED * (grown < 1))
        game = play(game, SWEEPS_PER_ROUND, temperature)
        report(_GROWING_WORK * grown**_GROWTH_PACE)
    return game


def _settling_sweeps(game: Game, sizes: DualSizes) -> int:
    """A small set of beliefs may be complete, and the time that it saves goes into settling."""
    overhead = _LAYER_OVERHEAD * len(game.graph.layers)
    spare = (sizes.nodes * sizes.beliefs + overhead) / (game.mass.size + overhead)
    return round(sizes.settling * min(max(spare, 1), _MOST_EXTRA_SETTLING))


def _settle(game: Game, sweeps: int, report: Report) -> tuple[Game, list[TestLaw]]:
    """Play on at a falling temperature. Also gives the test law of each part."""
    parts, laws = min(max(sweeps // _SWEEPS_PER_PART, _FEWEST_PARTS), _MOST_PARTS), []
    for part in range(1, parts + 1):
        if part % 2:
            game = choose_inputs(game, np.arange(len(game.channel.beliefs)))
        cooled = _between(GROWN_TEMPERATURE, _LAST_BIAS / sweeps, (part / parts) ** _COOLING)
        game = play(game, sweeps // parts, cooled, _between(*_SETTLING_STEPS, part / parts))
        laws.append(game.test_law)
        report(_GROWING_WORK + _SETTLING_WORK * part / parts)
    return game, laws


def _prove(game: Game, test_law: TestLaw, values: Table, sweeps: int) -> tuple[float, DualProof]:
    """The tables for the judge, with the values of the best reply among all inputs."""
    graph, (beliefs, splits, _), values = game.graph, game.channel, values.copy()

    def best_reply(depth: int, ahead: Arrivals) -> Table:
        return best_gains(game, depth, with_surprise(test_law[graph.layers[depth]], ahead)).T

    live, tol = game.outline.live(graph), _PROOF_TOL / sweeps**_PROOF_TOL_POWER
    in_step = live[:, beliefs.argmax(1)]
    bound = settle_largest(graph, values, game.mass, game.gain, best_reply, in_step, sweeps, tol)
    tables = (test_law.astype(float), beliefs, splits.corners, splits.weights, values)
    phases = graph.phase if game.outline.clock > 1 else None
    return bound, DualProof._make((graph.successors, live, *tables, phases))


def _between(first: float, last: float, share: float) -> float:
    return first * (last / first) ** share
