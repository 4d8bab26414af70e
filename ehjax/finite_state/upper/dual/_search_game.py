"""The game behind the dual bound on the host: its state, and the sweeps that play it.

One player picks the test distribution r(y | n) and the Q-graph, to make the mean divergence of the
outputs from r small. The other, the transmitter, picks a policy π(u | n, β) over nodes n and
beliefs β to make it large. `_judge` has the Bellman operator T. One sweep does three things:

- The distribution of (n, β) moves towards the stationary one under π.
- r becomes the distribution of the outputs at each node, which is the best reply to π.
- π takes a Blahut–Arimoto step, log π += step × (Q − temperature × log π), where Q(n, β, u) is the
  term of T for the input u. The values v follow.

The temperature rewards a random policy, which damps the game but biases it. This is
`_process_search.play` with sparse moves, and with the layers of the graph taken in order.
"""

import functools
from collections.abc import Callable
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
from ehjax.finite_state.upper.dual._belief_search import Beliefs, Splits, split, splits_of


class GameSettings(NamedTuple):
    """The settings of the dual search on the host.

    Attributes:
        temperatures: When growth begins, and when it ends.
        last_bias: The last temperature times the sweeps, so that a longer search is less biased.
        sweeps: Of a round of growth. With fewer, an oscillation looks like a transient.
        long_silence: A mean silence of more slots lowers the temperature, and the share `drifting`
            of the beliefs is then chosen beforehand to follow silences.
        renewed: The share of the nodes dropped in a round, to make room for better ones.
        smoothing: Of each posterior towards the mean one, so that no rare belief vetoes a node.
        most_spare: The most that a game which stayed small multiplies its settling by.
        settling_steps: The first and the last. Near temperature 0 nothing damps the game, and whole
            steps slowly build up an oscillation.
        shortest_step: A shorter step gets more sweeps, and this bounds their number.
        least_log_policy: So that an input that fell out of use can soon come back.
        least_swing: A swing is how far r moves in a sweep. One this small is left alone.
        wild: A gain this many nats above twice the information means that the policy flips from one
            extreme to another. It is then pulled towards uniform, and the step is halved.
    """

    temperatures: tuple[float, float] = (0.05, 0.01)
    last_bias: float = 0.05
    sweeps: int = 5
    long_silence: float = 4
    drifting: float = 0.4
    renewed: float = 0.15
    smoothing: float = 0.005
    most_spare: float = 16
    settling_steps: tuple[float, float] = (0.85, 0.55)
    shortest_step: float = 0.05
    least_log_policy: float = -9.0
    least_swing: float = 1e-4
    wild: float = 0.05


GAME = GameSettings()

Ahead = Float[np.ndarray, "yb n"]  # tables on one layer keep the node last, where sums are quick
ByLayer = list[Float[np.ndarray, "a b n"]]


class BeliefChannel(NamedTuple):
    """The channel whose state is one of the beliefs."""

    beliefs: Beliefs
    splits: Splits
    # For each input, the distribution of the output and the next belief, and the output's entropy.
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
    distribution: Table
    arrivals: Arrivals
    values: Table
    gain: float
    test: Float[np.ndarray, "n y"]
    log_policy: Float[np.ndarray, "a b n"]
    use: Float[
        np.ndarray, "b u"
    ]  # the distribution of the belief and the input, in the last `play`
    step: float
    pause: Callable[[], None]  # called often, so that an abandoned search soon ends

    def active_at(self, depth: int) -> Active:
        return self.active[depth % len(self.active)]

    def inputs_at(self, depth: int) -> Int[np.ndarray, " u"]:
        """All the inputs of a layer, in play or not."""
        count = len(self.channel.by_input) // self.outline.clock
        return depth % self.outline.clock * count + np.arange(count)


def first_game(
    kernel: Kernel, outline: Outline, beliefs: Beliefs, step: float, pause: Callable[[], None]
) -> Game:
    """Uniform distributions on the first graph, with every input in play."""
    _, inputs, outputs, _ = kernel.shape
    graph, channel = outline.graph(outputs), belief_channel(kernel, beliefs, pause)
    every_input = np.tile(np.arange(inputs).reshape(outline.clock, -1, 1), len(beliefs))
    return Game(
        kernel,
        outline,
        graph,
        channel,
        in_play(channel, every_input),
        *first_tables(outline.live(graph)[:, beliefs.argmax(1)], outputs),
        gain=0.0,
        test=np.full((len(graph), outputs), 1 / outputs, np.float32),
        log_policy=np.zeros((*every_input.shape[1:], len(graph)), np.float32),
        use=np.zeros((len(beliefs), inputs)),
        step=step,
        pause=pause,
    )


def belief_channel(kernel: Kernel, beliefs: Beliefs, pause: Callable[[], None]) -> BeliefChannel:
    splits, by_input = splits_of(kernel, beliefs, functools.partial(split, pause=pause)), []
    count, inputs, outputs, _ = splits.corners.shape
    chances = (splits.weights * splits.chances[..., None]).astype(np.float32)
    columns = splits.corners + count * np.arange(outputs)[:, None]
    noise = scipy.special.entr(splits.chances).sum(2).astype(np.float32)
    for one in range(inputs):
        kept = chances[:, one] > 1e-9  # rarer moves would only slow the sparse products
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
    """Sweep, then keep the mean of r, which is steadier than the last."""
    started = temperature < GAME.temperatures[0]
    # The reward for a random policy comes in every slot, but information once in a silence.
    temperature *= min(GAME.long_silence / game.outline.silence, 1)
    bonus = temperature * np.log(len(game.log_policy))
    step = min(game.step, longest_step)
    logits = [np.ascontiguousarray(game.log_policy[..., layer]) for layer in game.graph.layers]
    policies = [np.exp(layer) / np.exp(layer).sum(0) for layer in logits]

    total, swings, wild = np.zeros_like(game.test), [], False
    for _ in range(round(sweeps / game.step**0.5)):
        game.pause()
        noise = _move_distribution(game, policies)
        game, swing, information = _fit_test(game, noise)
        # A gain far from the information would make silences seem worth far too much or little.
        gain = np.clip(game.gain, 0.98 * information, 1.02 * information + bonus)
        game = _step_policy(game._replace(gain=float(gain)), logits, policies, step, temperature)
        total += game.test
        swings.append(swing)
        wild |= started and len(swings) > 2 and game.gain > 2 * information + bonus + GAME.wild

    centre_values(game.values, game.distribution)
    steadied = max(step / 2, GAME.shortest_step) if wild else _steadied(step, swings)
    return game._replace(
        test=total / total.sum(1, keepdims=True),
        log_policy=np.concatenate(logits, axis=2) / (8 if wild else 1),
        use=_use(game, policies),
        step=steadied if steadied < step else max(steadied, game.step),
    )


def _move_distribution(game: Game, policies: ByLayer) -> float:
    """Sweep it and the arrivals. Gives the output's entropy, given the belief and the input."""
    noise = np.zeros(len(policies))

    def forward(depth: int, here: Table) -> Arrivals:
        flow = (policies[depth] * np.ascontiguousarray(here.T)).reshape(-1, len(here))
        noise[depth] = (game.active_at(depth).noise.T @ flow).sum()
        return (game.active_at(depth).onward @ flow).T.reshape(len(here), -1, here.shape[1])

    sweep_mass(game.graph, game.distribution, game.arrivals, forward)
    return noise.sum()


def _fit_test(game: Game, noise: float) -> tuple[Game, float, float]:
    """Reply to the arrivals. Also gives the swing of r, and the information."""
    chances = game.arrivals.sum(2)
    test = chances / chances.sum(1, keepdims=True) + np.float32(1e-7)  # keeps −log r finite
    moved = (test - game.test) ** 2 / (test + game.test)
    information = (scipy.special.entr(test).sum(1) @ chances.sum(1) - noise) / chances.sum()
    return game._replace(test=test), float(chances.sum(1) @ moved.sum(1)), information


def _step_policy(
    game: Game, log_policies: ByLayer, policies: ByLayer, step: float, temperature: float
) -> Game:
    """Sweep the values, and move each layer's policy and its logarithm in place on the way."""

    def improve(depth: int, ahead: Arrivals) -> Table:
        _, moves, _, noise = game.active_at(depth)
        gains = moves @ with_log_loss(game.test[game.graph.layers[depth]], ahead)
        gains -= noise
        gains *= step
        logits = log_policies[depth]
        logits *= 1 - step * temperature
        logits += gains.reshape(logits.shape)
        top = logits.max(0)
        logits -= top
        np.maximum(logits, GAME.least_log_policy, out=logits)
        total = np.exp(logits, out=policies[depth]).sum(0)
        policies[depth] /= total
        logits -= np.log(total, out=total)
        return ((top + total) / step).T

    drift = sweep_values(game.graph, game.values, game.distribution, game.gain, improve).mean
    return game._replace(gain=game.gain + drift)


def _steadied(step: float, swings: list[float]) -> float:
    """A shorter step if r keeps swinging, and a longer one if it comes to rest."""
    if len(swings) < GAME.sweeps:
        return step
    late, early = np.mean(swings[-2:]), np.mean(swings[1:3])
    if late > GAME.least_swing * step**2 and late > 0.5 * early:
        return max(0.75 * step, GAME.shortest_step)
    return min(1.05 * step, 1.0) if late < 0.2 * early else step


def _use(game: Game, policies: ByLayer) -> Float[np.ndarray, "b u"]:
    use = np.zeros(game.channel.splits.chances.shape[:2])
    for depth, (policy, layer) in enumerate(zip(policies, game.graph.layers, strict=True)):
        inputs = game.active_at(depth).inputs
        use[np.arange(len(use)), inputs] += np.einsum(
            "abn,nb->ab", policy, game.distribution[layer]
        )
    return use


def with_log_loss(test: Float[np.ndarray, "n y"], ahead: Arrivals) -> Ahead:
    """v(n′, β′) − log r(y | n) for every output and next belief. It overwrites `ahead`."""
    ahead -= np.log(test[..., None])
    return np.ascontiguousarray(ahead.reshape(len(ahead), -1).T)


def best_gains(game: Game, depth: int, ahead: Ahead) -> Float[np.ndarray, "b n"]:
    """The largest Q among all inputs, in play or not."""
    best = np.full((len(game.channel.beliefs), ahead.shape[1]), -np.inf, np.float32)
    for one in game.inputs_at(depth):
        game.pause()
        moves, noise = game.channel.by_input[one]
        gains = moves @ ahead
        gains -= noise
        np.maximum(best, gains, out=best)
    return best
