"""The search for a good dual bound on the host, in float32.

`_search_game` plays the test distribution against the transmitter. Here the Q-graph and the set of
beliefs grow between its rounds, while the temperature falls. The game then settles at a temperature
near 0, and value iteration finds the values for the judge.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from ehjax.finite_state.common._q_graph import (
    Arrivals,
    Kernel,
    Outline,
    Report,
    Table,
    normalised,
    regraph,
    settle_largest,
)
from ehjax.finite_state.upper.dual._belief_search import BELIEFS, Splits, first_beliefs, new_beliefs
from ehjax.finite_state.upper.dual._judge import DualProof
from ehjax.finite_state.upper.dual._search_game import (
    GAME,
    Game,
    belief_channel,
    best_gains,
    first_game,
    in_play,
    play,
    with_log_loss,
)
from ehjax.finite_state.upper.dual._sizes import COSTS, DualSizes

Test = Float[np.ndarray, "n y"]
Parents = Int[np.ndarray, " b"]  # the old belief whose settings each belief takes over


def search_dual(
    kernel: Kernel, outline: Outline, sizes: DualSizes, step: float, report: Report
) -> tuple[float, DualProof, float]:
    """Grow to these sizes and settle. Gives about the bound, its proof, and a stable step."""
    drifting = GAME.drifting * sizes.beliefs if outline.silence > GAME.long_silence else 0
    beliefs = first_beliefs(kernel, outline.quiet, outline.silence, round(drifting))
    game = first_game(kernel, outline, beliefs, step, lambda: report(0))
    game = _grow(play(game, 2 * GAME.sweeps, GAME.temperatures[0]), sizes, report)

    # A small set of beliefs may be complete, and the time that it saves goes into settling.
    overhead = 0.15 * COSTS.layer / COSTS.input * len(game.graph.layers)
    spare = (sizes.nodes * sizes.beliefs + overhead) / (game.distribution.size + overhead)
    sweeps = round(sizes.settling * min(max(spare, 1), GAME.most_spare))
    game, tests = _settle(game, sweeps, sizes.active, report)

    # The last test is the best if the game came to rest, and the mean one if it still swings.
    sweeps = max(sweeps // 5, 16)
    mean = _prove(game, np.mean(tests[len(tests) // 2 :], axis=0), game.values, sweeps)
    last = _prove(game, tests[-1], np.asarray(mean[1].values), sweeps)
    return *min(mean, last, key=lambda found: found[0]), game.step


def _grow(game: Game, sizes: DualSizes, report: Report) -> Game:
    """Add nodes in every round and beliefs in every other. The last three are at full size."""
    fewest_nodes = len(game.graph) + 1
    fewest_beliefs = min(len(game.kernel) + len(game.channel.beliefs), sizes.beliefs)
    for turn in range(1, sizes.rounds + 1):
        grown = min(turn / (sizes.rounds - 2), 1)
        temperature = _between(*GAME.temperatures, grown)
        if turn % 2 == sizes.rounds % 2:
            game, parents = _add_beliefs(
                game, round(_between(fewest_beliefs, sizes.beliefs, grown))
            )
            # New beliefs start with no probability, from which the graph could not be learned.
            game = play(_choose_inputs(game, parents, sizes.active), 2, temperature)
        nodes = round(_between(fewest_nodes, sizes.nodes, grown))
        game = play(_add_nodes(game, nodes, GAME.renewed * (grown < 1)), GAME.sweeps, temperature)
        report(0.2 * grown**4)
    return game


def _settle(game: Game, sweeps: int, active: int, report: Report) -> tuple[Game, list[Test]]:
    """Play on in a few parts, each colder than the last. Also gives the test of each part."""
    parts, tests = min(max(sweeps // 15, 3), 12), []
    for part in range(1, parts + 1):
        if part % 2:
            game = _choose_inputs(game, np.arange(len(game.channel.beliefs)), active)
        cooled = _between(GAME.temperatures[1], GAME.last_bias / sweeps, (part / parts) ** 0.6)
        game = play(game, sweeps // parts, cooled, _between(*GAME.settling_steps, part / parts))
        tests.append(game.test)
        report(0.2 + 0.7 * part / parts)
    return game, tests


def _prove(game: Game, test: Test, values: Table, sweeps: int) -> tuple[float, DualProof]:
    """The tables for the judge, with the values of the best reply among all inputs."""
    graph, (beliefs, splits, _), values = game.graph, game.channel, values.copy()

    def bellman(depth: int, ahead: Arrivals) -> Table:
        return best_gains(game, depth, with_log_loss(test[graph.layers[depth]], ahead)).T

    live, tol = game.outline.live(graph), 5e-4 / sweeps**1.5
    in_step = live[:, beliefs.argmax(1)]
    bound = settle_largest(
        graph, values, game.distribution, game.gain, bellman, in_step, sweeps, tol
    )
    tables = (test.astype(float), beliefs, splits.corners, splits.weights, values)
    phases = graph.phase if game.outline.clock > 1 else None
    return bound, DualProof._make((graph.successors, live, *tables, phases))


def _between(first: float, last: float, share: float) -> float:
    return first * (last / first) ** share


def _add_nodes(game: Game, nodes: int, renewed: float) -> Game:
    # Edges go where their beliefs are likeliest. Sending them where the values are lowest
    # would favour the nodes at which the transmitter has not yet learned to play.
    posterior = game.distribution / game.distribution.sum(1, keepdims=True)
    scores = np.log(posterior + np.float32(GAME.smoothing) * game.distribution.sum(0))
    graph, parents, distribution, arrivals = regraph(
        game.graph, game.distribution, game.arrivals, scores, nodes, renewed
    )
    return game._replace(
        graph=graph,
        distribution=distribution,
        arrivals=arrivals,
        values=game.values[parents],
        test=game.test[parents],
        log_policy=game.log_policy[..., parents],
    )


def _add_beliefs(game: Game, wanted: int) -> tuple[Game, Parents]:
    """None is ever dropped: the transmitter would soon steer into the gap that it left."""
    beliefs, splits, _ = game.channel
    use = game.use + BELIEFS.unused * game.use.mean(1, keepdims=True)
    fresh, nearest = new_beliefs(
        game.kernel, beliefs, splits, use, game.graph.quiet, wanted - len(beliefs)
    )
    parents = np.concatenate([np.arange(len(beliefs)), nearest])
    if len(fresh):
        game = game._replace(
            channel=belief_channel(game.kernel, np.concatenate([beliefs, fresh]), game.pause),
            values=np.take(game.values, parents, axis=1),
            distribution=np.pad(game.distribution, ((0, 0), (0, len(fresh)))),
            arrivals=np.pad(game.arrivals, ((0, 0), (0, 0), (0, len(fresh)))),
            log_policy=game.log_policy[:, parents],
        )
    return game, parents


def _choose_inputs(game: Game, parents: Parents, most: int) -> Game:
    """Keep the most promising inputs in play. One that enters starts halfway up from the least."""
    before = np.stack([active.inputs[:, parents] for active in game.active])
    phases, beliefs = len(before), np.arange(len(parents))
    if (count := len(game.inputs_at(0))) <= most:
        return game._replace(active=in_play(game.channel, before))
    promise = np.where(_repeats(game.channel.splits, phases), -1, _promise(game, parents))
    inputs = np.argsort(-promise, axis=1, kind="stable")[:, :most]
    inputs += count * np.arange(phases)[:, None, None]
    same, by_layer = inputs[:, :, None] == before[:, None], []
    for depth, layer in enumerate(game.graph.layers):
        own = same[depth % phases]
        kept = game.log_policy[own.argmax(1), beliefs, layer]
        by_layer.append(
            np.where(own.any(1)[..., None], kept, np.float32(GAME.least_log_policy / 2))
        )
    log_policy = np.concatenate(by_layer, axis=2)
    return game._replace(active=in_play(game.channel, inputs), log_policy=log_policy)


def _promise(game: Game, parents: Parents) -> Float[np.ndarray, "phase u b"]:
    """How often each input is best, or nearly so, at a belief's nodes, plus its present use."""
    promise = np.zeros((len(game.channel.by_input), len(parents)))
    for depth, layer in enumerate(game.graph.layers):
        ahead = with_log_loss(game.test[layer], game.values[game.graph.successors[layer]])
        best, weights = best_gains(game, depth, ahead), game.distribution[layer][:, parents].T
        for one in game.inputs_at(depth):
            moves, noise = game.channel.by_input[one]
            regret = best - (moves @ ahead - noise)
            promise[one] += (weights / (1 + (regret / GAME.temperatures[1]) ** 2)).sum(1)
    shape = game.outline.clock, -1, len(parents)
    return normalised(promise.reshape(shape), 1) + normalised(game.use[parents].T.reshape(shape), 1)


def _repeats(splits: Splits, phases: int) -> Bool[np.ndarray, "phase u b"]:
    """The inputs that differ from an earlier one only in states that the belief rules out."""
    joint = (splits.posteriors * splits.chances[..., None]).reshape(*splits.chances.shape[:2], -1)
    marks = (joint @ np.sin(np.arange(1, joint.shape[2] + 1) ** 2)).T.reshape(
        phases, -1, len(joint)
    )
    repeats = np.ones(marks.shape, bool)
    for phase, belief in np.ndindex(phases, len(joint)):
        first = np.unique(marks[phase, :, belief].round(11), return_index=True)[1]
        repeats[phase, first, belief] = False
    return repeats
