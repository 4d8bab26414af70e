"""Likelihoods and rates by summing over everything, for checking the recursions."""

import numpy as np


def joint_steps(probs, kernel):
    """p(u, y, x′ | x) as [u, y, x, x′] over the joint states x = (history, state)."""
    (histories, inputs), (states, _, outputs, _) = probs.shape, kernel.shape
    steps = np.zeros((inputs, outputs, histories, states, histories, states))
    for h, u in np.ndindex(histories, inputs):
        steps[u, :, h, :, (h * inputs + u) % histories] = probs[h, u] * kernel[:, u].swapaxes(0, 1)
    return steps.reshape(inputs, outputs, histories * states, -1)


def stationary_law(steps):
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
    law = stationary_law(steps)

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
