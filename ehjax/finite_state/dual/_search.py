"""The search for a good dual bound. It runs on the host in float32, and need not be right.

The problem is a game. One player picks the test law r(y | n) and the output graph, to make the
mean divergence of the outputs from r small. The other, the transmitter, picks a policy
π(u | n, β) over nodes n and beliefs β to make it large. `_judge` has the Bellman operator T.
One sweep does three things:

    the mass    moves towards the stationary law of (n, β) under π;
    r           becomes the output law of that mass at each node, which is the best reply to π;
    π           takes a Blahut–Arimoto step, log π += step × (Q − temperature × log π),
                where Q(n, β, u) is the term of T for input u, and the values v follow.

The temperature rewards a random policy. That damps the game but biases it, so it falls to nearly
0. Between rounds of sweeps the graph and the set of beliefs grow. The mass and the values lag
behind the policy, and a step too long for that lag oscillates; it is then shortened.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ehjax.finite_state.common._graph_search import regraph
from ehjax.finite_state.common._layered_graph import (
    Arrivals,
    Kernel,
    Outline,
    Report,
    Table,
    settle_largest,
    sweep_mass,
    sweep_values,
)
from ehjax.finite_state.dual._belief_search import Beliefs, first_beliefs, new_beliefs, splits_of
from ehjax.finite_state.dual._judge import DualProof

# Inputs in play at each belief. The others are looked at between rounds, and by the judge.
MOST_ACTIVE = 4
# Handling a layer takes as long as this many pairs of a node and a belief.
LAYER_OVERHEAD = 3000
_FIRST_TEMPERATURE, _GROWN_TEMPERATURE = 0.05, 0.01
_LEAST_LOG_POLICY = -9.0
_LEAST_CHANCE = 1e-7
_RENEWED = 0.15
_SMOOTHING = 0.005  # of each posterior, towards the mean one
_LONG_SILENCE = 4  # slots
_DRIFTING = 0.4  # the share of `first_beliefs`, where silences are long
_SWEEPS_PER_ROUND = 5
_SHORTEST_STEP = 0.05
_SETTLING_STEPS = 0.85, 0.55
# A gain this far above twice the information means that the policy swings from one extreme to
# another. It is then pulled back towards uniform.
_WILD = 0.05


class DualSizes(NamedTuple):
    nodes: int
    beliefs: int
    rounds: int  # of growth
    settling: int  # sweeps, once all has grown


def search_dual(
    kernel: Kernel, outline: Outline, sizes: DualSizes, step: float, report: Report
) -> tuple[float, DualProof, float]:
    """Grow to these sizes and settle. Gives about the bound, its proof, and a stable step."""
    drifting = round(_DRIFTING * sizes.beliefs) if outline.silence > _LONG_SILENCE else 0
    beliefs = first_beliefs(kernel, outline.quiet, outline.silence, drifting)
    game = _Game(kernel, outline, beliefs, step)
    game.play(2 * _SWEEPS_PER_ROUND, _FIRST_TEMPERATURE)
    fewest_nodes = len(game.graph) + 1
    fewest_beliefs = min(len(kernel) + len(beliefs), sizes.beliefs)
    for turn in range(1, sizes.rounds + 1):
        grown = min(turn / (sizes.rounds - 2), 1)
        temperature = _between(_FIRST_TEMPERATURE, _GROWN_TEMPERATURE, grown)
        if turn % 2 == sizes.rounds % 2:
            game.add_beliefs(round(_between(fewest_beliefs, sizes.beliefs, grown)))
            game.play(2, temperature)
        game.regraph(round(_between(fewest_nodes, sizes.nodes, grown)), _RENEWED * (grown < 1))
        game.play(_SWEEPS_PER_ROUND, temperature)
        report(0.2 * grown**4)
    # A small set of beliefs may be complete, and the time that it saves goes into settling.
    overhead = LAYER_OVERHEAD * len(game.graph.layers)
    spare = (sizes.nodes * sizes.beliefs + overhead) / (game.mass.size + overhead)
    settling = round(sizes.settling * min(max(spare, 1), 16))
    parts, laws = min(max(settling // 15, 3), 12), []
    for part in range(1, parts + 1):
        if part % 2:
            game.choose_inputs(np.arange(len(game.beliefs)))
        cooled = _between(_GROWN_TEMPERATURE, 0.05 / settling, (part / parts) ** 0.6)
        # Near temperature 0 nothing damps the game, and a whole step slowly builds up a swing.
        game.play(settling // parts, cooled, _between(*_SETTLING_STEPS, part / parts))
        laws.append(game.test_law)
        report(0.2 + 0.7 * part / parts)
    # The last test law is the best if the game came to rest, and the mean one if it still swings.
    sweeps = max(settling // 5, 16)
    found = [game.proof(law, sweeps) for law in (np.mean(laws[parts // 2 :], axis=0), laws[-1])]
    return *min(found, key=lambda one: one[0]), game.step


def _between(first: float, last: float, share: float) -> float:
    return first * (last / first) ** share


def _steadied(step: float, swings: list[float]) -> float:
    """A shorter step if the test law keeps swinging, and a longer one if it comes to rest."""
    if len(swings) < _SWEEPS_PER_ROUND:
        return step
    late, early = np.mean(swings[-2:]), np.mean(swings[1:3])
    if late > 1e-4 * step**2 and late > 0.5 * early:
        return max(0.75 * step, _SHORTEST_STEP)
    return min(1.05 * step, 1.0) if late < 0.2 * early else step


class _Game:
    """The state of the search. Tables on one layer keep the node last, where sums are quick."""

    def __init__(self, kernel: Kernel, outline: Outline, beliefs: Beliefs, step: float) -> None:
        _, inputs, outputs, _ = kernel.shape
        self.kernel, self.outline, self.step = kernel, outline, step
        self.graph = outline.graph(outputs)
        live = outline.live(self.graph)[:, beliefs.argmax(1)]
        self.mass = (live / live.sum()).astype(np.float32)
        self.arrivals = np.zeros((len(live), outputs, len(beliefs)), np.float32)
        self.values, self.gain = np.zeros_like(self.mass), 0.0
        self.test_law = np.full((len(live), outputs), 1 / outputs, np.float32)
        self.log_policy = np.zeros((inputs, len(beliefs), len(live)), np.float32)
        self._set_beliefs(beliefs)
        self._set_active(np.repeat(np.arange(inputs)[:, None], len(beliefs), 1))

    def play(self, sweeps: int, temperature: float, longest_step: float = 1.0) -> None:
        """Sweep, then keep the mean test law, which is steadier than the last."""
        started = temperature < _FIRST_TEMPERATURE
        # The reward for a random policy comes in every slot, but information once in a silence.
        temperature *= min(_LONG_SILENCE / self.outline.silence, 1)
        layers, (active, beliefs) = self.graph.layers, self.active.shape
        log_policies = [np.ascontiguousarray(self.log_policy[..., layer]) for layer in layers]
        policies = [np.exp(logits) / np.exp(logits).sum(0) for logits in log_policies]

        def forward(depth: int, mass: Table) -> Arrivals:
            flow = (policies[depth] * np.ascontiguousarray(mass.T)).reshape(-1, len(mass))
            noise[depth] = (self.noise.T @ flow).sum()
            return (self.onward @ flow).T.reshape(len(mass), -1, beliefs)

        def improve(depth: int, ahead: Arrivals) -> Table:
            gains = self.moves @ self._with_surprise(depth, ahead)
            gains -= self.noise
            gains *= step
            logits = log_policies[depth]
            logits *= 1 - step * temperature
            logits += gains.reshape(active, beliefs, -1)
            top = logits.max(0)
            logits -= top
            np.maximum(logits, _LEAST_LOG_POLICY, out=logits)
            total = np.exp(logits, out=policies[depth]).sum(0)
            policies[depth] /= total
            logits -= np.log(total, out=total)
            return ((top + total) / step).T

        sweeps, step = round(sweeps / self.step**0.5), min(self.step, longest_step)
        noise = np.zeros(len(layers))
        total_law, swings, wild = np.zeros_like(self.test_law), [], False
        for _ in range(sweeps):
            sweep_mass(self.graph, self.mass, self.arrivals, forward)
            chances = self.arrivals.sum(2)
            law = chances / chances.sum(1, keepdims=True) + np.float32(_LEAST_CHANCE)
            moved = (law - self.test_law) ** 2 / (law + self.test_law)
            swings.append(float(chances.sum(1) @ moved.sum(1)))
            self.test_law = law
            total_law += law
            # The gain is the information plus the reward for a random policy. A guess far from it
            # would make silences seem worth far too much or too little.
            information = (
                scipy.special.entr(law).sum(1) @ chances.sum(1) - noise.sum()
            ) / chances.sum()
            bonus = temperature * np.log(active)
            self.gain = float(np.clip(self.gain, 0.98 * information, 1.02 * information + bonus))
            self.gain += sweep_values(self.graph, self.values, self.mass, self.gain, improve).mean
            wild |= started and len(swings) > 2 and self.gain > 2 * information + bonus + _WILD
        steadied = max(step / 2, _SHORTEST_STEP) if wild else _steadied(step, swings)
        self.step = steadied if steadied < step else max(steadied, self.step)
        self.test_law = total_law / total_law.sum(1, keepdims=True)
        self.values -= np.vdot(self.mass, self.values) / self.mass.sum()
        self.log_policy = np.concatenate(log_policies, axis=2) / (8 if wild else 1)
        self.use = np.zeros(self.splits.chances.shape[:2])
        self.use[np.arange(beliefs), self.active] = sum(
            np.einsum("abn,nb->ab", policy, self.mass[layer])
            for policy, layer in zip(policies, layers, strict=True)
        )

    def regraph(self, nodes: int, renewed: float) -> None:
        # Edges go where their beliefs are likeliest. Sending them where the values are lowest
        # would favour the nodes at which the transmitter has not yet learned to play.
        posterior = self.mass / self.mass.sum(1, keepdims=True)
        worth = np.log(posterior + np.float32(_SMOOTHING) * self.mass.sum(0))
        self.graph, parents, self.mass, self.arrivals = regraph(
            self.graph, self.mass, self.arrivals, worth, nodes, renewed
        )
        self.values, self.test_law = self.values[parents], self.test_law[parents]
        self.log_policy = self.log_policy[..., parents]

    def add_beliefs(self, wanted: int) -> None:
        """None is ever dropped: the transmitter would soon steer into the gap that it left."""
        # Inputs that are out of favour count a little, or a coarse split would keep them so.
        use = self.use + 0.01 * self.use.mean(1, keepdims=True)
        known = len(self.beliefs)
        fresh, nearest = new_beliefs(
            self.kernel, self.beliefs, self.splits, use, self.graph.quiet, wanted - known
        )
        parents = np.concatenate([np.arange(known), nearest])
        if len(fresh):
            self._set_beliefs(np.concatenate([self.beliefs, fresh]))
            self.values = np.take(self.values, parents, axis=1)
            self.mass = np.pad(self.mass, ((0, 0), (0, len(fresh))))
            self.arrivals = np.pad(self.arrivals, ((0, 0), (0, 0), (0, len(fresh))))
            self.log_policy = self.log_policy[:, parents]
        self.choose_inputs(parents)

    def choose_inputs(self, parents: Int[np.ndarray, " b"]) -> None:
        """Keep at each belief the inputs that are best, or nearly so, at its likely nodes."""
        before = self.active[:, parents]
        if len(self.by_input) <= MOST_ACTIVE:
            return self._set_active(before)
        promise = np.zeros((len(self.by_input), len(parents)))
        for depth, layer in enumerate(self.graph.layers):
            ahead = self._with_surprise(depth, self.values[self.graph.successors[layer]])
            best, mass = self._best_gains(ahead), self.mass[layer][:, parents].T
            for one, (moves, noise) in enumerate(self.by_input):
                regret = best - (moves @ ahead - noise)
                promise[one] += (mass / (1 + (regret / _GROWN_TEMPERATURE) ** 2)).sum(1)
        promise /= promise.sum(0) + 1e-300
        promise += (self.use / (self.use.sum(1, keepdims=True) + 1e-300))[parents].T
        # Inputs that differ only in states that the belief rules out are the same input.
        joint = self.splits.posteriors * self.splits.chances[..., None]
        marks = (
            joint.reshape(*joint.shape[:2], -1) @ np.sin(np.arange(1, joint[0, 0].size + 1) ** 2)
        ).T
        for one, mark in enumerate(marks):
            first = (np.abs(marks[: one + 1] - mark) < 1e-12).argmax(0)
            promise[one, first < one] = -1
        active = np.argsort(-promise, axis=0, kind="stable")[:MOST_ACTIVE]
        same = active[:, None] == before
        kept = self.log_policy[same.argmax(1), np.arange(len(parents))]
        self.log_policy = np.where(same.any(1)[..., None], kept, np.float32(_LEAST_LOG_POLICY / 2))
        self.use = self.use[parents]
        return self._set_active(active)

    def proof(self, test_law: Float[np.ndarray, "n y"], sweeps: int) -> tuple[float, DualProof]:
        """The tables for the judge, with the values of the best reply among all inputs."""

        def best_reply(depth: int, ahead: Arrivals) -> Table:
            return self._best_gains(self._with_surprise(depth, ahead)).T

        self.test_law, self.values = test_law, self.values.copy()
        live = self.outline.live(self.graph)
        in_step = live[:, self.beliefs.argmax(1)]
        tol = 5e-4 / sweeps**1.5
        bound = settle_largest(
            self.graph, self.values, self.mass, self.gain, best_reply, in_step, sweeps, tol
        )
        return bound, DualProof._make(
            (
                self.graph.successors,
                live,
                self.test_law.astype(float),
                self.beliefs,
                self.splits.corners,
                self.splits.weights,
                self.values,
            )
        )

    def _with_surprise(self, depth: int, ahead: Arrivals) -> Float[np.ndarray, "yb n"]:
        """v(n′, β′) − log r(y | n) for every output and next belief."""
        ahead -= np.log(self.test_law[self.graph.layers[depth], :, None])
        return np.ascontiguousarray(ahead.reshape(len(ahead), -1).T)

    def _best_gains(self, ahead: Float[np.ndarray, "yb n"]) -> Float[np.ndarray, "b n"]:
        best = np.full((len(self.beliefs), ahead.shape[1]), -np.inf, np.float32)
        for moves, noise in self.by_input:
            gains = moves @ ahead
            gains -= noise
            np.maximum(best, gains, out=best)
        return best

    def _set_beliefs(self, beliefs: Beliefs) -> None:
        """For each input, the sparse law of output and next belief, and the output's entropy."""
        self.beliefs, self.splits = beliefs, splits_of(self.kernel, beliefs)
        count, inputs, outputs, _ = self.splits.corners.shape
        chances = (self.splits.weights * self.splits.chances[..., None]).astype(np.float32)
        columns = self.splits.corners + count * np.arange(outputs)[:, None]
        noise = scipy.special.entr(self.splits.chances).sum(2).astype(np.float32)
        self.by_input = []
        for one in range(inputs):
            kept = chances[:, one] > 1e-9
            entries = (chances[:, one][kept], (np.nonzero(kept)[0], columns[:, one][kept]))
            moves = scipy.sparse.csr_array(entries, (count, outputs * count))
            self.by_input.append((moves, noise[:, one, None]))

    def _set_active(self, active: Int[np.ndarray, "a b"]) -> None:
        rows = (active * active.shape[1] + np.arange(active.shape[1])).ravel()
        moves, noise = zip(*self.by_input, strict=True)
        self.active, self.noise = active, np.concatenate(noise)[rows]
        self.moves = scipy.sparse.csr_array(scipy.sparse.vstack(moves))[rows]
        self.onward = self.moves.T.tocsr()
