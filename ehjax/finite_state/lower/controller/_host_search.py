"""The search for a controller on the host, in float32. `_search` describes the ascent.

The graph comes in layers, which a sweep takes in order. Tables on one layer keep the node last,
where sums are quick. For a transmitter without feedback, the policy ignores the node and the update
reads only `heard[y]`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehjax.channels._views import Members
from ehjax.finite_state._effort import DEEP, MOST_TABLE_ENTRIES, PowerLaw, left_for_tables
from ehjax.finite_state.common._q_graph import (
    Arrivals,
    Kernel,
    Outline,
    Table,
    centre_values,
    first_tables,
    regraph,
    settle_largest,
    sweep_mass,
    sweep_values,
)
from ehjax.finite_state.lower.controller._judge import ControllerProof
from ehjax.finite_state.lower.controller._search import Ascent, Heard, first_controller, pooled

Policy = Float[np.ndarray, "u m n"]


class HostSettings(NamedTuple):
    """What the search on the host needs beside an `Ascent`. Sizes grow with the seconds.

    Attributes:
        rounds: Fewer, down to `fewest_rounds`, if the layers alone would take half the time.
        heads: For each of up to 8 states; 2.5 times as many where no blocks count silent slots.
        most_heads: The update's table grows with these times `most_memories`.
        most_nodes: Moving the edges takes a time that grows with the square of the nodes.
        layer_seconds: What a layer costs in each sweep whatever its size, and for each entry of the
            kernel. The second allows for the catching up that a large, slow chain needs.
        overrun: A search that would take this many times its seconds is left out.
        renewed: The share of the nodes that a round drops, to make room for better ones.
        catching_up: The most sweeps after a round in which only the values move, and the share of
            the rate to which they bring the residual. A step on stale values can wreck a policy.
        proof_tol: The Bellman residual, in nats, at which the values are left to the judge.
    """

    rounds: PowerLaw = PowerLaw(100, 0.3)
    fewest_rounds: int = 24
    heads: PowerLaw = PowerLaw(2, 0.15)
    most_heads: int = 48
    most_memories: int = 768
    most_nodes: PowerLaw = PowerLaw(1500, 0.4)
    layer_seconds: tuple[float, float] = 1.3e-4, 2e-9
    overrun: float = 8.0
    renewed: float = 0.07
    catching_up: tuple[int, float] = 15, 0.005
    proof_tol: float = 2e-6


SETTINGS = HostSettings()


class Sizes(NamedTuple):
    nodes: int
    heads: int
    blocks: int
    rounds: int


def host_sizes(shape: tuple[int, ...], layers: int, blocks: int, seconds: float) -> Sizes | None:
    """The memory shrinks until a graph fits beside it. None if even one memory takes too long."""
    states, inputs, outputs, _ = shape
    rounds, heads = SETTINGS.rounds.at(seconds), min(states, 8) * SETTINGS.heads.at(seconds)
    heads = min(heads * (1 if blocks > 1 else 2.5), SETTINGS.most_heads)
    seconds *= max(layers / DEEP, 1)
    fixed, per_entry = SETTINGS.layer_seconds
    overhead, entries = layers * (fixed + per_entry * math.prod(shape)), states * (inputs + outputs)
    rounds = max(round(min(rounds, seconds / (6.15 * overhead))), SETTINGS.fewest_rounds)
    sweeps = 3.3 * rounds + 20
    per_sweep = left_for_tables(seconds, sweeps * overhead) / sweeps

    def nodes() -> float:
        """From the measured seconds of a node and a memory, averaged while the graph grows."""
        each = 4.8e-8 + 1.2e-9 * entries * (1 + heads * outputs / 60 + states / 30)
        return min(per_sweep / each, MOST_TABLE_ENTRIES / (2 * entries)) / (heads * blocks)

    while heads * blocks > 1 and (
        nodes() < 3 * layers + 24 or heads * blocks > SETTINGS.most_memories
    ):
        if heads > 2 or blocks == 1:
            heads = max(0.85 * heads, 1)
        else:
            blocks = int(0.85 * blocks)
    if layers > SETTINGS.overrun * nodes() or sweeps * overhead > SETTINGS.overrun * max(
        seconds, 0.25
    ):
        return None
    most = min(nodes(), SETTINGS.most_nodes.at(seconds))
    return Sizes(max(round(most), layers + 2), round(heads), blocks, rounds)


def search_on_host(
    kernel: Kernel,
    outline: Outline,
    sizes: Sizes,
    heard: Heard,
    report: Callable[[float], None],
    members: Members | None = None,
) -> tuple[float, ControllerProof]:
    """About the lower bound, and its proof.

    A folded kernel comes with its `members`, and the proof is about the channel's own states.
    """
    ascent, time = Ascent(sizes.rounds), 0.0
    search = _Search(kernel, outline, sizes, heard, ascent, lambda: report(0.9 * time**2))
    search.run_round(3 * ascent.sweeps, tune_update=False)
    first_nodes = len(search.graph) + 1
    for time in np.arange(1, ascent.rounds + 1) / ascent.rounds:
        nodes = round(ascent.nodes(time, first_nodes, sizes.nodes))
        search.move_edges(nodes, SETTINGS.renewed * (time < ascent.renewing))
        search.least_logit = float(ascent.least_logit(time))
        search.run_round(ascent.sweeps, tune_update=time > ascent.fixed_update)
    search.run_round(2 * ascent.sweeps, tune_update=True)
    nats, proof = search.proof()
    if members is None:
        return nats, proof
    phase, place = np.divmod(members.argsort(None), members.shape[1])
    live = search.graph.phase[:, None] == phase
    mass = np.where(live[..., None], proof.mass[:, place], np.float32(1e-30))
    values = proof.values[:, place] * live[..., None]
    return nats, proof._replace(live=live, mass=mass, values=values)


class _Phase(NamedTuple):
    """The kernel of one phase, laid out for matrix products."""

    backward: Float[np.ndarray, "y us s"]
    forward: Float[np.ndarray, "y s us"]
    outputs: Float[np.ndarray, "u s y"]

    @staticmethod
    def of(kernel: Kernel) -> "_Phase":
        single = kernel.astype(np.float32)
        moves = single.transpose(2, 1, 0, 3).reshape(kernel.shape[2], -1, len(kernel))
        others = moves.swapaxes(1, 2), single.sum(3).swapaxes(0, 1)
        return _Phase(moves, *map(np.ascontiguousarray, others))


class _Layer(NamedTuple):
    """What the forward pass over a layer leaves for the backward pass."""

    flow: Float[np.ndarray, "u s m n"]
    belief: Float[np.ndarray, "s m n"]  # p(s | n, m)
    log_memory: Float[np.ndarray, "m n"]  # log p(m | n)
    log_arriving: Float[np.ndarray, "y m n"]  # log p(y, m′ | n)
    log_predicted: Float[np.ndarray, "u y mn"]  # log p(y | n, m, u)


class _Search:
    """The tables, which every sweep overwrites. Each sweep also calls `report`."""

    def __init__(
        self,
        kernel: Kernel,
        outline: Outline,
        sizes: Sizes,
        heard: Heard,
        ascent: Ascent,
        report: Callable[[], None],
    ) -> None:
        self.outline, self.heard, self.ascent, self.report = outline, heard, ascent, report
        self.heads, self.counting = sizes.heads, sizes.heads * (sizes.blocks - 1)
        outputs, memories = kernel.shape[2], sizes.heads * sizes.blocks
        by_phase = np.split(kernel, outline.clock, axis=1)
        self.phases = [_Phase.of(one) for one in by_phase] * (outline.deepest + 1)
        self.graph = outline.graph(outputs)
        live = np.repeat(outline.live(self.graph), memories, axis=1)
        self.distribution, self.arrivals, self.values = first_tables(live, outputs)
        first = outline.state_phase == 0
        logits = first_controller(np.mean(by_phase, 0), first / first.sum(), *sizes[1:3], heard)
        log_policy, self.log_update = (np.ascontiguousarray(one, np.float32) for one in logits)
        self.log_policy = np.tile(log_policy[:, None, None], (1, memories, len(self.graph)))
        self.velocity = np.zeros_like(self.log_update)
        self.gain, self.step, self.least_logit = 0.0, ascent.steps[1], ascent.least_logits[0]

    def run_round(self, sweeps: int, *, tune_update: bool) -> None:
        """Improve the controller, let its values catch up, and fit the step to how far they lag."""
        logits = [np.ascontiguousarray(self.log_policy[..., layer]) for layer in self.graph.layers]
        self.policies = [self._softmax(layer, 0) for layer in logits]
        residual = [self._improve(logits, tune_update) for _ in range(sweeps)][-1]
        if self.heard is None:
            self.log_policy = np.concatenate(logits, axis=2)
        centre_values(self.values, self.distribution)
        most_sweeps, share = SETTINGS.catching_up
        for _ in range(most_sweeps):
            if residual <= share * max(abs(self.gain), 0.05):
                break
            self._move_distribution()
            residual = self._move_values(self._bellman)
        self.step = float(self.ascent.next_step(self.step, residual, self.gain))

    def move_edges(self, nodes: int, renewed: float) -> None:
        self.graph, parents, self.distribution, self.arrivals = regraph(
            self.graph, self.distribution, self.arrivals, self.values, nodes, renewed
        )
        self.values, self.log_policy = self.values[parents], self.log_policy[..., parents]

    def proof(self) -> tuple[float, ControllerProof]:
        """Settle the distribution and the values of the controller as it stands."""
        for _ in range(2 * self.ascent.sweeps):
            self._move_distribution()

        def losses(depth: int, ahead: Arrivals) -> Table:
            self.report()
            return -self._bellman(depth, -ahead)

        live, lost = self.outline.live(self.graph), -self.values
        in_step = np.repeat(live, self.log_policy.shape[1], axis=1)
        limits = max(self.ascent.rounds // 2, 30), SETTINGS.proof_tol
        loss = settle_largest(
            self.graph, lost, self.distribution, -self.gain, losses, in_step, *limits
        )
        policy = self._softmax(self.log_policy.astype(float), 0).transpose(2, 0, 1)
        update = self._softmax(self.log_update.astype(float), 3)
        tables = (table.reshape(*live.shape, -1) for table in (self.distribution, -lost))
        return -loss, ControllerProof._make((self.graph.successors, live, policy, update, *tables))

    def _improve(self, log_policies: list[Policy], tune_update: bool) -> float:
        """One sweep that moves the tables. With feedback, each layer's policy moves on the way."""
        self._move_distribution()
        update_gradient, step = np.zeros_like(self.update), np.float32(self.step)
        use = np.zeros(self.log_update.shape[:3], np.float32)
        gradient = np.empty_like(self.log_policy)

        def back(depth: int, ahead: Arrivals) -> Table:
            layer, (by_input, onto_heads) = self.layers[depth], self._input_values(depth, ahead)
            if tune_update:
                update_gradient[:] += (layer.flow @ onto_heads.swapaxes(2, 3)).sum(1)
                use[:] += layer.flow.sum(3).swapaxes(1, 2) @ self.phases[depth].outputs
            own = np.einsum("usmn,smn->umn", by_input, layer.belief)
            if self.heard is None:
                log_policies[depth] += step * own
                self.policies[depth] = self._softmax(log_policies[depth], 0)
            else:
                gradient[..., self.graph.layers[depth]] = own
            return self._over_inputs(depth, by_input)

        residual = self._move_values(back)
        if tune_update:
            sums = update_gradient.reshape(self.log_update.shape), use
            sums = (pooled(table, self.heard) for table in sums)
            self.velocity = self.ascent.next_velocity(self.velocity, *sums)
            self.log_update += step * self.velocity
        if self.heard is not None:  # all nodes of one phase share a policy, and so their gradients
            weights = self.distribution.reshape(len(self.graph), -1, gradient.shape[1]).sum(1).T
            for phase in range(self.outline.period):
                nodes = self.graph.phase == phase
                mean = np.einsum("umn,mn->um", gradient, weights * nodes) / (weights @ nodes)
                self.log_policy[..., nodes] += step * mean[..., None]
            self.policies = [self._softmax(self.log_policy[..., at], 0) for at in self.graph.layers]
        return residual

    def _move_distribution(self) -> None:
        """The forward pass, which also applies Bayes' rule on each layer."""
        self.report()
        (inputs, states, outputs), counting = self.phases[0].outputs.shape, self.counting
        self.update = self._softmax(self.log_update, 3).reshape(inputs, -1, outputs * self.heads)
        self.update[0, :counting] = 0
        to_heads = np.ascontiguousarray(self.update.swapaxes(1, 2))[:, None]
        self.layers: list[_Layer] = []
        rewards, tiny = [], np.float32(1e-25)

        def forward(depth: int, weights: Table) -> Arrivals:
            nodes, policy, phase = len(weights), self.policies[depth], self.phases[depth]
            weights = np.ascontiguousarray(weights.T).reshape(states, -1, nodes)
            flow = policy[:, None] * weights
            headed = (to_heads @ flow).reshape(inputs * states, outputs, -1).swapaxes(0, 1)
            counted = phase.forward[..., :states] @ flow[0, :, :counting].reshape(states, -1)
            arrivals = np.concatenate([phase.forward @ headed, counted], axis=2)
            by_memory = weights.sum(0)
            by_node, belief = by_memory.sum(0), weights / by_memory
            arriving = arrivals.sum(1).reshape(outputs, -1, nodes) / by_node + tiny
            predicted = phase.outputs.swapaxes(1, 2) @ belief.reshape(states, -1) + tiny
            logs = np.log(by_memory / by_node), np.log(arriving), np.log(predicted)
            predicted *= (policy * by_memory).reshape(inputs, 1, -1)
            reward = np.vdot(by_memory, logs[0]) - np.vdot(arriving * by_node, logs[1])
            rewards.append(float(reward + np.vdot(predicted, logs[2])))
            self.layers.append(_Layer(flow, belief, *logs))
            return arrivals.reshape(outputs, -1, nodes).transpose(2, 0, 1)

        sweep_mass(self.graph, self.distribution, self.arrivals, forward)
        # A gain that strays from the mean reward would misjudge the value of every long silence.
        mean = sum(rewards) / float(self.distribution.sum())
        self.gain = float(np.clip(self.gain, mean - 0.02 * abs(mean), mean + 0.02 * abs(mean)))

    def _move_values(self, back: Callable[[int, Arrivals], Table]) -> float:
        """The backward pass. It gives the mean Bellman residual."""
        drift, spread, _ = sweep_values(self.graph, self.values, self.distribution, self.gain, back)
        self.gain += drift
        return spread + abs(drift)

    def _input_values(self, depth: int, ahead: Arrivals) -> tuple[np.ndarray, np.ndarray]:
        """The reward and next value of each input, and what each output and head brings to it."""
        phase, layer, nodes = self.phases[depth], self.layers[depth], len(ahead)
        (inputs, states, outputs), split = phase.outputs.shape, self.heads * nodes
        ahead = np.ascontiguousarray(ahead.transpose(1, 2, 0)).reshape(outputs, states, -1)
        ahead -= layer.log_arriving.reshape(outputs, 1, -1)
        onto_heads = (phase.backward @ ahead[..., :split]).swapaxes(0, 1)
        onto_heads = onto_heads.reshape(inputs, states, -1, nodes)
        by_input = self.update[:, None] @ onto_heads
        counted = (phase.backward[:, :states] @ ahead[..., split:]).sum(0)
        by_input[0, :, : self.counting] = counted.reshape(states, -1, nodes)
        by_input += (phase.outputs @ layer.log_predicted).reshape(by_input.shape)
        return by_input, onto_heads

    def _over_inputs(self, depth: int, by_input: Float[np.ndarray, "u s m n"]) -> Table:
        mean = np.einsum("usmn,umn->smn", by_input, self.policies[depth])
        mean += self.layers[depth].log_memory
        return mean.reshape(-1, mean.shape[2]).T

    def _bellman(self, depth: int, ahead: Arrivals) -> Table:
        return self._over_inputs(depth, self._input_values(depth, ahead)[0])

    def _softmax(self, logits: np.ndarray, axis: int) -> np.ndarray:
        """It also lifts the lowest logits in place."""
        logits -= logits.max(axis, keepdims=True)
        weights = np.exp(np.maximum(logits, self.least_logit, out=logits))
        weights /= weights.sum(axis, keepdims=True)
        return weights
