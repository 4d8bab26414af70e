"""The search for a good controller. It runs on the host in float32, and need not be right.

It climbs the mean reward that `_judge` defines, in the policy π(u | n, m), the memory's
update and the output graph. One sweep does three things:

    the mass    moves towards the stationary law of (node n, state s, memory m);
    the values  follow the reward, which Bayes' rule for that mass sets;
    each law    takes a natural-gradient step, as in Blahut–Arimoto: the logarithm of each choice
                grows by the mean reward and next value that follow it.

Between rounds of sweeps the graph grows, and its edges move to where their values are highest.
A blind controller needs no feedback. Only the receiver uses its graph, and its update reads only
`heard[y]`, the part of the output that the transmitter knows anyway.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
from ehjax.finite_state.controller._first_guess import Heard, first_controller, pooled
from ehjax.finite_state.controller._judge import ControllerProof

_SWEEPS_PER_ROUND = 3
# Shares of the rounds. Under a coarse graph every memory looks costly, and tuning the update
# would erase it, so the update waits.
_GROWING, _FIXED_UPDATE = 0.25, 0.15
_MOMENTUM = 0.6
# Every choice keeps this log chance, so that it can come back. The first is high enough to fill any
# trap in the memory, which the climb then mends, and the last costs next to nothing.
_FIRST_LEAST, _LAST_LEAST = -9.0, -16.0
_TINY = np.float32(1e-25)
_RENEWED = 0.07
# A step on values that lag far behind can wreck a controller, so they may first catch up.
_CATCHING_UP, _CAUGHT_UP = 15, 0.005
# After a round whose unrest is this share of the rate, the steps are shortened.
_UNREST, _NEGLIGIBLE, _SHORTEST_STEP = 0.05, 1e-3, 0.05


class ControllerSizes(NamedTuple):
    nodes: int
    heads: int
    blocks: int
    rounds: int


class _Slot(NamedTuple):
    """What the forward pass over one layer leaves for the backward pass. The node comes last."""

    flow: Float[np.ndarray, "u s m n"]
    belief: Float[np.ndarray, "s m n"]  # p(s | n, m)
    log_memory: Float[np.ndarray, "m n"]  # log p(m | n)
    log_arriving: Float[np.ndarray, "y m n"]  # log p(y, m′ | n)
    log_predicted: Float[np.ndarray, "u y mn"]  # log p(y | n, m, u)
    reward: float  # this layer's part of the mean


def search_controller(
    kernel: Kernel, outline: Outline, sizes: ControllerSizes, heard: Heard, report: Report
) -> tuple[float, ControllerProof]:
    """Climb while the graph grows. Gives about the floor, and its proof."""
    climb = _Climb(kernel, outline, sizes, heard)
    climb.sweep(3 * _SWEEPS_PER_ROUND, tune_update=False)
    first_nodes = len(climb.graph) + 1
    for turn in range(1, sizes.rounds + 1):
        share = turn / sizes.rounds
        # A third of the nodes serves to find the policy, and all of them to finish it.
        grown = min(share / _GROWING, 1)
        goal = max(
            sizes.nodes / 3 ** np.clip((0.9 - share) / 0.3, 0, 1), min(3 * first_nodes, sizes.nodes)
        )
        climb.regraph(round(first_nodes * (goal / first_nodes) ** grown), _RENEWED * (share < 0.95))
        climb.least = float(np.interp(share, (0.5, 0.9), (_FIRST_LEAST, _LAST_LEAST)))
        climb.sweep(_SWEEPS_PER_ROUND, tune_update=share > _FIXED_UPDATE)
        report(0.9 * share**2)
    climb.sweep(2 * _SWEEPS_PER_ROUND, tune_update=True)
    return climb.proof(max(sizes.rounds // 2, 30))


class _Climb:
    def __init__(
        self, kernel: Kernel, outline: Outline, sizes: ControllerSizes, heard: Heard
    ) -> None:
        states, _, outputs, _ = kernel.shape
        self.outline, self.graph = outline, outline.graph(outputs)
        self.heard, self.blind = heard, heard is not None
        self.heads, self.counting = sizes.heads, sizes.heads * (sizes.blocks - 1)
        self.moves = kernel.astype(np.float32).transpose(2, 1, 0, 3).reshape(outputs, -1, states)
        self.outputs = np.ascontiguousarray(kernel.astype(np.float32).sum(3).transpose(1, 0, 2))

        log_policy, self.log_update = first_controller(
            kernel, outline, sizes.heads, sizes.blocks, heard
        )
        memories = sizes.heads * sizes.blocks
        self.log_policy = np.tile(log_policy[:, None, None], (1, memories, len(self.graph)))
        self.velocity = np.zeros_like(self.log_update)
        live = np.repeat(outline.live(self.graph), memories, axis=1)
        self.mass = (live / live.sum()).astype(np.float32)
        self.arrivals = np.zeros((len(live), outputs, live.shape[1]), np.float32)
        self.values, self.gain, self.step = np.zeros_like(self.mass), 0.0, 1.0
        self.least = _FIRST_LEAST
        self.slots: dict[int, _Slot] = {}

    def sweep(self, count: int, *, tune_update: bool) -> None:
        layers = self.graph.layers
        log_policies = [np.ascontiguousarray(self.log_policy[..., layer]) for layer in layers]
        self.policies = [self._law(logits, 0) for logits in log_policies]

        def improve(depth: int, ahead: Arrivals) -> Table:
            nonlocal update_slopes, use
            slot = self.slots[depth]
            gains, onto_heads = self._gains(slot, ahead)
            if tune_update:
                update_slopes += (slot.flow @ onto_heads.swapaxes(2, 3)).sum(1)
                use += slot.flow.sum(3).swapaxes(1, 2) @ self.outputs
            slopes = np.einsum("usmn,smn->umn", gains, slot.belief)
            if self.blind:
                blind_slopes[..., layers[depth]] = slopes
            else:
                log_policies[depth] += np.float32(self.step) * slopes
                self.policies[depth] = self._law(log_policies[depth], 0)
            return self._mean_gains(depth, gains)

        def evaluate(depth: int, ahead: Arrivals) -> Table:
            return self._mean_gains(depth, self._gains(self.slots[depth], ahead)[0])

        drift = unrest = 0.0
        for _ in range(count):
            self._sweep_mass()
            update_slopes = np.zeros_like(self.update)
            use = np.zeros(self.log_update.shape[:3], np.float32)
            blind_slopes = np.empty_like(self.log_policy)
            drift, unrest, _ = sweep_values(self.graph, self.values, self.mass, self.gain, improve)
            self.gain += drift
            if tune_update:
                self._improve_update(update_slopes.reshape(self.log_update.shape), use[..., None])
            if self.blind:
                self._improve_blind_policy(blind_slopes)
                self.policies = [self._law(self.log_policy[..., layer], 0) for layer in layers]
        if not self.blind:
            self.log_policy = np.concatenate(log_policies, axis=2)
        self.values -= np.vdot(self.mass, self.values) / self.mass.sum()
        unrest += abs(drift)
        for _ in range(_CATCHING_UP):
            if unrest <= max(_CAUGHT_UP * abs(self.gain), _NEGLIGIBLE / 4):
                break
            self._sweep_mass()
            drift, unrest, _ = sweep_values(self.graph, self.values, self.mass, self.gain, evaluate)
            self.gain += drift
            unrest += abs(drift)
        calm = unrest <= max(_UNREST * abs(self.gain), _NEGLIGIBLE)
        self.step = min(max(self.step * (1.1 if calm else 0.7), _SHORTEST_STEP), 1.0)

    def regraph(self, nodes: int, renewed: float) -> None:
        self.graph, parents, self.mass, self.arrivals = regraph(
            self.graph, self.mass, self.arrivals, self.values, nodes, renewed
        )
        self.values, self.log_policy = self.values[parents], self.log_policy[..., parents]

    def proof(self, sweeps: int) -> tuple[float, ControllerProof]:
        """The tables for the judge, with the mass and values of the controller as it stands."""
        for _ in range(6):
            self._sweep_mass()

        def losses(depth: int, ahead: Arrivals) -> Table:
            return -self._mean_gains(depth, self._gains(self.slots[depth], -ahead)[0])

        live, lost = self.outline.live(self.graph), -self.values
        in_step = np.repeat(live, self.log_policy.shape[1], axis=1)
        loss = settle_largest(
            self.graph, lost, self.mass, -self.gain, losses, in_step, sweeps, 2e-6
        )
        return -loss, ControllerProof._make(
            (
                self.graph.successors,
                live,
                self._law(self.log_policy.astype(float), 0).transpose(2, 0, 1),
                self._law(self.log_update.astype(float), 3),
                self.mass.reshape(*live.shape, -1),
                -lost.reshape(*live.shape, -1),
            )
        )

    def _sweep_mass(self) -> None:
        inputs, states, outputs = self.outputs.shape
        self.update = self._law(self.log_update, 3).reshape(inputs, -1, outputs * self.heads)
        self.update[0, : self.counting] = 0
        to_heads = np.ascontiguousarray(self.update.swapaxes(1, 2))[:, None]
        onward = np.ascontiguousarray(self.moves.swapaxes(1, 2))

        def forward(depth: int, layer_mass: Table) -> Arrivals:
            nodes = len(layer_mass)
            mass = np.ascontiguousarray(layer_mass.T).reshape(states, -1, nodes)
            flow = self.policies[depth][:, None] * mass
            headed = (to_heads @ flow).reshape(inputs * states, outputs, -1).swapaxes(0, 1)
            counted = flow[0, :, : self.counting].reshape(states, -1)
            arrivals = np.concatenate([onward @ headed, onward[..., :states] @ counted], axis=2)
            by_memory = mass.sum(0)
            by_node = by_memory.sum(0)
            arriving = arrivals.sum(1).reshape(outputs, -1, nodes) / by_node + _TINY
            belief = mass / by_memory
            predicted = self.outputs.swapaxes(1, 2) @ belief.reshape(states, -1) + _TINY
            logs = np.log(by_memory / by_node), np.log(arriving), np.log(predicted)
            predicted *= (self.policies[depth] * by_memory).reshape(inputs, 1, -1)
            reward = np.vdot(by_memory, logs[0]) - np.vdot(arriving * by_node, logs[1])
            reward += np.vdot(predicted, logs[2])
            self.slots[depth] = _Slot(flow, belief, *logs, float(reward))
            return arrivals.reshape(outputs, -1, nodes).transpose(2, 0, 1)

        self.slots = {}
        sweep_mass(self.graph, self.mass, self.arrivals, forward)
        # A gain far from the mean reward would misjudge the worth of every long silence.
        mean = sum(slot.reward for slot in self.slots.values()) / float(self.mass.sum())
        self.gain = float(np.clip(self.gain, mean - 0.02 * abs(mean), mean + 0.02 * abs(mean)))

    def _gains(
        self, slot: _Slot, ahead: Arrivals
    ) -> tuple[Float[np.ndarray, "u s m n"], Float[np.ndarray, "u s yh n"]]:
        """The reward and next value of each input, and what each head would bring to it."""
        inputs, states, outputs = self.outputs.shape
        nodes = len(ahead)
        worth = np.ascontiguousarray(ahead.transpose(1, 2, 0)).reshape(outputs, states, -1)
        worth -= slot.log_arriving.reshape(outputs, 1, -1)
        split = self.heads * nodes
        onto_heads = (
            (self.moves @ worth[..., :split]).swapaxes(0, 1).reshape(inputs, states, -1, nodes)
        )
        gains = self.update[:, None] @ onto_heads
        counted = (self.moves[:, :states] @ worth[..., split:]).sum(0)
        gains[0, :, : self.counting] = counted.reshape(states, -1, nodes)
        gains += (self.outputs @ slot.log_predicted).reshape(gains.shape)
        return gains, onto_heads

    def _mean_gains(self, depth: int, gains: Float[np.ndarray, "u s m n"]) -> Table:
        mean = np.einsum("usmn,umn->smn", gains, self.policies[depth])
        mean += self.slots[depth].log_memory
        return mean.reshape(-1, mean.shape[2]).T

    def _improve_update(
        self, slopes: Float[np.ndarray, "u m y head"], use: Float[np.ndarray, "u m y 1"]
    ) -> None:
        slopes, use = pooled(slopes, self.heard), pooled(use, self.heard)
        slopes = slopes / (use + _TINY)
        self.velocity = _MOMENTUM * self.velocity + slopes - slopes.max(3, keepdims=True)
        self.log_update += np.float32(self.step) * self.velocity

    def _improve_blind_policy(self, slopes: Float[np.ndarray, "u m n"]) -> None:
        """All nodes of one phase share a policy, and so their slopes."""
        weights = self.mass.reshape(len(self.mass), -1, slopes.shape[1]).sum(1).T
        for phase in range(self.outline.period):
            nodes = self.graph.phase == phase
            mean = np.einsum("umn,mn->um", slopes, weights * nodes) / (weights @ nodes)
            self.log_policy[..., nodes] += np.float32(self.step) * mean[..., None]

    def _law(self, logits: Float[np.ndarray, "..."], axis: int) -> Float[np.ndarray, "..."]:
        """The softmax. It also lifts the lowest logits in place."""
        logits -= logits.max(axis, keepdims=True)
        law = np.exp(np.maximum(logits, self.least, out=logits))
        law /= law.sum(axis, keepdims=True)
        return law
