"""What changes between the rounds of the dual game: its graph, beliefs and inputs in play."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ehjax.finite_state.common._q_graph import normalised, regraph
from ehjax.finite_state.upper.dual._belief_search import OUT_OF_FAVOUR, Splits, new_beliefs
from ehjax.finite_state.upper.dual._search_game import (
    GROWN_TEMPERATURE,
    LEAST_LOG_POLICY,
    Game,
    belief_channel,
    best_gains,
    in_play,
    with_surprise,
)

# Inputs in play at each belief. The others are looked at between rounds, and by the judge.
MOST_ACTIVE = 4
_SMOOTHING = 0.005  # of each posterior towards the mean one, so that no rare belief vetoes a node
_SAME_INPUT = 1e-12  # the most that rounding puts between the fingerprints of equal inputs

Parents = Int[np.ndarray, " b"]  # the old belief whose settings each belief takes over


def grow_graph(game: Game, nodes: int, renewed: float) -> Game:
    # Edges go where their beliefs are likeliest. Sending them where the values are lowest
    # would favour the nodes at which the transmitter has not yet learned to play.
    posterior = game.mass / game.mass.sum(1, keepdims=True)
    worth = np.log(posterior + np.float32(_SMOOTHING) * game.mass.sum(0))
    graph, parents, mass, arrivals = regraph(
        game.graph, game.mass, game.arrivals, worth, nodes, renewed
    )
    return game._replace(
        graph=graph,
        mass=mass,
        arrivals=arrivals,
        values=game.values[parents],
        test_law=game.test_law[parents],
        log_policy=game.log_policy[..., parents],
    )


def add_beliefs(game: Game, wanted: int) -> Game:
    """None is ever dropped: the transmitter would soon steer into the gap that it left."""
    beliefs, splits, _ = game.channel
    use = game.use + OUT_OF_FAVOUR * game.use.mean(1, keepdims=True)
    fresh, nearest = new_beliefs(
        game.kernel, beliefs, splits, use, game.graph.quiet, wanted - len(beliefs)
    )
    parents = np.concatenate([np.arange(len(beliefs)), nearest])
    if len(fresh):
        game = game._replace(
            channel=belief_channel(game.kernel, np.concatenate([beliefs, fresh])),
            values=np.take(game.values, parents, axis=1),
            mass=np.pad(game.mass, ((0, 0), (0, len(fresh)))),
            arrivals=np.pad(game.arrivals, ((0, 0), (0, 0), (0, len(fresh)))),
            log_policy=game.log_policy[:, parents],
        )
    return choose_inputs(game, parents)


def choose_inputs(game: Game, parents: Parents) -> Game:
    """Keep the most promising inputs in play. One that enters starts halfway up from the least."""
    before = np.stack([active.inputs[:, parents] for active in game.active])
    phases, beliefs = len(before), np.arange(len(parents))
    if (count := len(game.inputs_at(0))) <= MOST_ACTIVE:
        return game._replace(active=in_play(game.channel, before))
    promise = np.where(_repeats(game.channel.splits, phases), -1, _promise(game, parents))
    inputs = np.argsort(-promise, axis=1, kind="stable")[:, :MOST_ACTIVE]
    inputs += count * np.arange(phases)[:, None, None]
    same, by_layer = inputs[:, :, None] == before[:, None], []
    for depth, layer in enumerate(game.graph.layers):
        own = same[depth % phases]
        kept = game.log_policy[own.argmax(1), beliefs, layer]
        by_layer.append(np.where(own.any(1)[..., None], kept, np.float32(LEAST_LOG_POLICY / 2)))
    log_policy = np.concatenate(by_layer, axis=2)
    return game._replace(active=in_play(game.channel, inputs), log_policy=log_policy)


def _promise(game: Game, parents: Parents) -> Float[np.ndarray, "phase u b"]:
    """How often each input is best, or nearly so, at a belief's nodes, plus its present use."""
    promise = np.zeros((len(game.channel.by_input), len(parents)))
    for depth, layer in enumerate(game.graph.layers):
        ahead = with_surprise(game.test_law[layer], game.values[game.graph.successors[layer]])
        best, mass = (
            best_gains(game, depth, ahead),
            game.mass[layer][:, parents].T,
        )
        for one in game.inputs_at(depth):
            moves, noise = game.channel.by_input[one]
            regret = best - (moves @ ahead - noise)
            promise[one] += (mass / (1 + (regret / GROWN_TEMPERATURE) ** 2)).sum(1)
    shape = game.outline.clock, -1, len(parents)
    return normalised(promise.reshape(shape), 1) + normalised(game.use[parents].T.reshape(shape), 1)


def _repeats(splits: Splits, phases: int) -> Bool[np.ndarray, "phase u b"]:
    """The inputs that differ from an earlier one only in states that the belief rules out."""
    joint = splits.posteriors * splits.chances[..., None]
    joint = joint.reshape(*joint.shape[:2], -1)
    marks = (joint @ np.sin(np.arange(1, joint.shape[2] + 1) ** 2)).T.reshape(
        phases, -1, len(joint)
    )
    repeats = [
        (np.abs(marks[:, :one] - marks[:, one, None]) < _SAME_INPUT).any(1)
        for one in range(marks.shape[1])
    ]
    return np.stack(repeats, axis=1)
