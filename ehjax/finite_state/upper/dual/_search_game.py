"""The game behind the dual bound: its state, and the sweeps that play it.

One player picks the test law r(y | n) and the output graph, to make the mean divergence of the
outputs from r small. The other, the transmitter, picks a policy π(u | n, β) over nodes n and
beliefs β to make it large. `_judge` has the Bellman operator T. One sweep does three things:

    the mass    moves towards the stationary law of (n, β) under π;
    r           becomes the output law of that mass at each node, which is the best reply to π;
    π           takes a Blahut–Arimoto step, log π += step × (Q − temperature × log π),
                where Q(n, β, u) is the term of T for input u, and the values v follow.

The temperature rewards a random policy, which damps the game but biases it. The mass and the values
lag behind the policy, and a step too long for that lag oscillates; it is then shortened.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ehjax.finite_state.common._q_graph import (
    Arrivals,
    Graph,
    Kernel,
    Outline,
    Table,
    centre_values,
    first_tables,
    sweep_mass,
    sweep_values,
)
from ehjax.finite_state.upper.dual._belief_search import Beliefs, Splits, splits_of

FIRST_TEMPERATURE, GROWN_TEMPERATURE = 0.05, 0.01  # when growth begins, and when it ends
SWEEPS_PER_ROUND = 5  # and the fewest in which a swing can be told from a transient
LONG_SILENCE = 4  # slots; a longer one lowers the temperature and gets beliefs of its own
LEAST_LOG_POLICY = -9.0  # so that an input that fell out of favour can soon come back
LEAST_CHANCE = 1e-7  # added to the test law, so that every surprise is finite
_LEAST_MOVE = 1e-9  # rarer moves are left out of the sparse tables
# The gain is the information plus the reward for a random policy. A guess outside these shares of
# the information would make silences seem worth far too much or too little.
_LEAST_GAIN, _MOST_GAIN = 0.98, 1.02

# A swing is how far the test law moves in a sweep. Late ones are compared with early ones.
_LEAST_SWING = 1e-4  # at a whole step; a smaller one is left alone
_STILL_SWINGING, _SHORTER = 0.5, 0.75
_COMING_TO_REST, _LONGER = 0.2, 1.05
# A shorter step gets more sweeps, by this power. The shortest one bounds their number.
_MORE_SWEEPS, _SHORTEST_STEP = 0.5, 0.05
# A gain this far above twice the information means that the policy swings from one extreme to
# another. Its logits are then divided, which pulls it towards uniform, and the step is halved.
_WILD, _PULL_BACK = 0.05, 8

Ahead = Float[np.ndarray, "yb n"]  # tables on one layer keep the node last, where sums are quick
ByLayer = list[Float[np.ndarray, "a b n"]]


class BeliefChannel(NamedTuple):
    """The channel whose state is one of the beliefs."""

    beliefs: Beliefs
    splits: Splits
    # For each input, the law of the output and the next belief, and the output's entropy.
    by_input: list[tuple["scipy.sparse.csr_array", Float[np.ndarray, "b 1"]]]


class Active(NamedTuple):
    """The inputs in play at each belief, and their rows of `BeliefChannel.by_input`."""

    inputs: Int[np.ndarray, "a b"]
    moves: "scipy.sparse.csr_array"
    onward: "scipy.sparse.csr_array"  # the transpose
    noise: Float[np.ndarray, "ab 1"]


class Game(NamedTuple):
    """The state of the search. A step may overwrite the arrays of the state that it is given."""

    kernel: Kernel
    outline: Outline
    graph: Graph
    channel: BeliefChannel
    active: list[Active]  # for each phase of a folded kernel, or else one
    mass: Table
    arrivals: Arrivals
    values: Table
    gain: float
    test_law: Float[np.ndarray, "n y"]
    log_policy: Float[np.ndarray, "a b n"]
    use: Float[np.ndarray, "b u"]  # the law of the belief and the input, in the last `play`
    step: float

    def active_at(self, depth: int) -> Active:
        return self.active[depth % len(self.active)]

    def inputs_at(self, depth: int) -> Int[np.ndarray, " u"]:
        """All the inputs of a layer, in play or not."""
        count = len(self.channel.by_input) // self.outline.clock
        return depth % self.outline.clock * count + np.arange(count)


def first_game(kernel: Kernel, outline: Outline, beliefs: Beliefs, step: float) -> Game:
    """Uniform laws on the first graph, with every input in play."""
    _, inputs, outputs, _ = kernel.shape
    graph, channel = outline.graph(outputs), belief_channel(kernel, beliefs)
    every_input = np.tile(np.arange(inputs).reshape(outline.clock, -1, 1), len(beliefs))
    return Game(
        kernel,
        outline,
        graph,
        channel,
        in_play(channel, every_input),
        *first_tables(outline.live(graph)[:, beliefs.argmax(1)], outputs),
        gain=0.0,
        test_law=np.full((len(graph), outputs), 1 / outputs, np.float32),
        log_policy=np.zeros((*every_input.shape[1:], len(graph)), np.float32),
        use=np.zeros((len(beliefs), inputs)),
        step=step,
    )


def belief_channel(kernel: Kernel, beliefs: Beliefs) -> BeliefChannel:
    splits, by_input = splits_of(kernel, beliefs), []
    count, inputs, outputs, _ = splits.corners.shape
    chances = (splits.weights * splits.chances[..., None]).astype(np.float32)
    columns = splits.corners + count * np.arange(outputs)[:, None]
    noise = scipy.special.entr(splits.chances).sum(2).astype(np.float32)
    for one in range(inputs):
        kept = chances[:, one] > _LEAST_MOVE
        entries = (chances[:, one][kept], (np.nonzero(kept)[0], columns[:, one][kept]))
        moves = scipy.sparse.csr_array(entries, (count, outputs * count))
        by_input.append((moves, noise[:, one, None]))
    return BeliefChannel(beliefs, splits, by_input)


def in_play(channel: BeliefChannel, inputs: Int[np.ndarray, "phase a b"]) -> list[Active]:
    moves, noise = zip(*channel.by_input, strict=True)
    moves, noise = scipy.sparse.csr_array(scipy.sparse.vstack(moves)), np.concatenate(noise)

    def active(own: Int[np.ndarray, "a b"]) -> Active:
        rows = (own * own.shape[1] + np.arange(own.shape[1])).ravel()
        return Active(own, moves[rows], moves[rows].T.tocsr(), noise[rows])

    return list(map(active, inputs))


def play(game: Game, sweeps: int, temperature: float, longest_step: float = 1.0) -> Game:
    """Sweep, then keep the mean test law, which is steadier than the last."""
    started = temperature < FIRST_TEMPERATURE
    # The reward for a random policy comes in every slot, but information once in a silence.
    temperature *= min(LONG_SILENCE / game.outline.silence, 1)
    bonus = temperature * np.log(len(game.log_policy))
    step = min(game.step, longest_step)
    logits = [np.ascontiguousarray(game.log_policy[..., layer]) for layer in game.graph.layers]
    policies = [np.exp(layer) / np.exp(layer).sum(0) for layer in logits]

    total_law, swings, wild = np.zeros_like(game.test_law), [], False
    for _ in range(round(sweeps / game.step**_MORE_SWEEPS)):
        noise = _move_mass(game, policies)
        game, swing, information = _fit_test_law(game, noise)
        gain = np.clip(game.gain, _LEAST_GAIN * information, _MOST_GAIN * information + bonus)
        game = _step_policy(game._replace(gain=float(gain)), logits, policies, step, temperature)
        total_law += game.test_law
        swings.append(swing)
        wild |= started and len(swings) > 2 and game.gain > 2 * information + bonus + _WILD

    centre_values(game.values, game.mass)
    steadied = max(step / 2, _SHORTEST_STEP) if wild else _steadied(step, swings)
    return game._replace(
        test_law=total_law / total_law.sum(1, keepdims=True),
        log_policy=np.concatenate(logits, axis=2) / (_PULL_BACK if wild else 1),
        use=_use(game, policies),
        step=steadied if steadied < step else max(steadied, game.step),
    )


def _move_mass(game: Game, policies: ByLayer) -> float:
    """Sweep the mass and the arrivals. Gives the output's entropy, given the belief and input."""
    noise = np.zeros(len(policies))

    def forward(depth: int, mass: Table) -> Arrivals:
        flow = (policies[depth] * np.ascontiguousarray(mass.T)).reshape(-1, len(mass))
        noise[depth] = (game.active_at(depth).noise.T @ flow).sum()
        return (game.active_at(depth).onward @ flow).T.reshape(len(mass), -1, mass.shape[1])

    sweep_mass(game.graph, game.mass, game.arrivals, forward)
    return noise.sum()


def _fit_test_law(game: Game, noise: float) -> tuple[Game, float, float]:
    """Reply to the arrivals. Also gives the swing of the test law, and the information."""
    chances = game.arrivals.sum(2)
    law = chances / chances.sum(1, keepdims=True) + np.float32(LEAST_CHANCE)
    moved = (law - game.test_law) ** 2 / (law + game.test_law)
    information = (scipy.special.entr(law).sum(1) @ chances.sum(1) - noise) / chances.sum()
    return game._replace(test_law=law), float(chances.sum(1) @ moved.sum(1)), information


def _step_policy(
    game: Game, log_policies: ByLayer, policies: ByLayer, step: float, temperature: float
) -> Game:
    """Sweep the values, and move each layer's policy and its logarithm in place on the way."""

    def improve(depth: int, ahead: Arrivals) -> Table:
        _, moves, _, noise = game.active_at(depth)
        gains = moves @ with_surprise(game.test_law[game.graph.layers[depth]], ahead)
        gains -= noise
        gains *= step
        logits = log_policies[depth]
        logits *= 1 - step * temperature
        logits += gains.reshape(logits.shape)
        top = logits.max(0)
        logits -= top
        np.maximum(logits, LEAST_LOG_POLICY, out=logits)
        total = np.exp(logits, out=policies[depth]).sum(0)
        policies[depth] /= total
        logits -= np.log(total, out=total)
        return ((top + total) / step).T

    drift = sweep_values(game.graph, game.values, game.mass, game.gain, improve).mean
    return game._replace(gain=game.gain + drift)


def _steadied(step: float, swings: list[float]) -> float:
    """A shorter step if the test law keeps swinging, and a longer one if it comes to rest."""
    if len(swings) < SWEEPS_PER_ROUND:
        return step
    late, early = np.mean(swings[-2:]), np.mean(swings[1:3])
    if late > _LEAST_SWING * step**2 and late > _STILL_SWINGING * early:
        return max(_SHORTER * step, _SHORTEST_STEP)
    return min(_LONGER * step, 1.0) if late < _COMING_TO_REST * early else step


def _use(game: Game, policies: ByLayer) -> Float[np.ndarray, "b u"]:
    use = np.zeros(game.channel.splits.chances.shape[:2])
    for depth, (policy, layer) in enumerate(zip(policies, game.graph.layers, strict=True)):
        inputs = game.active_at(depth).inputs
        use[np.arange(len(use)), inputs] += np.einsum("abn,nb->ab", policy, game.mass[layer])
    return use


def with_surprise(test_law: Float[np.ndarray, "n y"], ahead: Arrivals) -> Ahead:
    """v(n′, β′) − log r(y | n) for every output and next belief. It overwrites `ahead`."""
    ahead -= np.log(test_law[..., None])
    return np.ascontiguousarray(ahead.reshape(len(ahead), -1).T)


def best_gains(game: Game, depth: int, ahead: Ahead) -> Float[np.ndarray, "b n"]:
    """The largest Q among all inputs, in play or not."""
    best = np.full((len(game.channel.beliefs), ahead.shape[1]), -np.inf, np.float32)
    for one in game.inputs_at(depth):
        moves, noise = game.channel.by_input[one]
        gains = moves @ ahead
        gains -= noise
        np.maximum(best, gains, out=best)
    return best
