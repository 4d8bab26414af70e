"""Likelihoods and rates by summing over everything, for checking the recursions."""

import itertools

import numpy as np
from scipy.special import entr


def joint_steps(probs, kernel):
    """p(u, y, x′ | x) as [u, y, x, x′] over the joint states x = (history, state)."""
    (histories, inputs), (states, _, outputs, _) = probs.shape, kernel.shape
    steps = np.zeros((inputs, outputs, histories, states, histories, states))
    for h, u in np.ndindex(histories, inputs):
        steps[u, :, h, :, (h * inputs + u) % histories] = probs[h, u] * kernel[:, u].swapaxes(0, 1)
    return steps.reshape(inputs, outputs, histories * states, -1)


def stationary_distribution(steps):
    moves = steps.sum((0, 1))
    return np.linalg.solve(np.eye(len(moves)) - moves.T + 1, np.ones(len(moves)))


def sequence_law(law, matrices, length):
    """The probability of every sequence, in dictionary order."""
    forward = law[None]
    for _ in range(length):
        forward = np.tensordot(forward, matrices, (1, 1)).reshape(-1, law.size)
    return forward.sum(1)


def enumerated_rate(probs, kernel, length=8):
    """I(Uⁿ; Yⁿ) − I(Uⁿ⁻¹; Yⁿ⁻¹), which is the rate once n exceeds the memory."""
    steps = joint_steps(np.asarray(probs), np.asarray(kernel))
    law = stationary_distribution(steps)

    def last_entropy(matrices):
        longer = sequence_law(law, matrices, length)
        return _entropy(longer) - _entropy(longer.reshape(-1, len(matrices)).sum(1))

    pairs = steps.reshape(-1, law.size, law.size)
    return last_entropy(steps.sum(0)) + last_entropy(steps.sum(1)) - last_entropy(pairs)


def random_model(seed, states, order, inputs=2, outputs=2):
    random = np.random.default_rng(seed)
    kernel = random.dirichlet(np.ones(outputs * states), (states, inputs))
    probs = random.dirichlet(np.full(inputs, 4), inputs**order)
    return probs, kernel.reshape(states, inputs, outputs, states)


def _entropy(law):
    return -law[law > 0] @ np.log2(law[law > 0])


def blocks(kernel, start, slots):
    """p(outputs | inputs) from a law of the first state, with the oldest symbol highest."""
    joint = np.asarray(start, float)[None, None]
    for _ in range(slots):
        joint = np.einsum("abs,suyt->aubyt", joint, kernel)
        joint = joint.reshape(joint.shape[0] * joint.shape[1], -1, len(kernel))
    return joint.sum(2)


def nats(laws):
    return entr(laws).sum(-1)


def best_block_rate(kernel, feasible, slots=2):
    """Bits per slot of the best scheme found that draws a fresh rule for each short block.

    A rule gives each symbol from all the states that the block has had so far. The receiver treats
    the blocks as independent, so the rate is I(rule; outputs) under the stationary first state.
    """
    states = len(kernel)

    def rules(state, left):
        """For each rule from this state, the law of the outputs and the last state."""
        if not left:
            return [np.eye(states)[[state]]]
        onward = list(itertools.product(*(rules(after, left - 1) for after in range(states))))
        return [
            np.einsum("yt,trl->yrl", kernel[state, symbol], np.array(after)).reshape(-1, states)
            for symbol in np.flatnonzero(feasible[state])
            for after in onward
        ]

    choices = [np.unique(rules(state, slots), axis=0) for state in range(states)]
    laws = np.array(list(itertools.product(*choices)))  # rule, first state, outputs, last state
    weights, best = np.full(len(laws), 1 / len(laws)), 0
    for _ in range(200):
        first = stationary_distribution(np.einsum("u,usyt->yst", weights, laws)[None])
        rows = np.maximum(np.einsum("s,usyt->uy", first, laws), 0)
        gains = -rows @ np.log(weights @ rows + 1e-300) - nats(rows)
        best = max(best, weights @ gains)
        weights = weights * np.exp(gains) + 1e-9
        weights /= weights.sum()
    return best / slots / np.log(2)
