"""Where the search for a controller starts: each memory is a likely belief about the state."""

import numpy as np
from jaxtyping import Float, Int

from ehjax.finite_state.common._q_graph import NOT_ZERO, Kernel, Outline

_FIRST_PULSES = 2  # about how often the first policy leaves input 0 while the blocks count
LEAST_DISTANCE = 1e-9  # so that the likeliest posterior is picked once all have a head
_LEAST_WEIGHT = 1e-3  # so that a head that nothing leads to yet still offers its posteriors
# The first update's logit is lower by a margin for each head that does not tie for nearest, and
# lower still with its distance, but never so low that the climb cannot raise it.
TIE, MARGIN, _PER_DISTANCE, MOST_PENALTY = 1e-12, 5.0, 60, 12

# What a blind transmitter knows of each output, as a label from 0 up; None if it has feedback.
Heard = Int[np.ndarray, " y"] | None


def pooled(table: Float[np.ndarray, "a b y c"], heard: Heard) -> Float[np.ndarray, "a b y c"]:
    """At each output, the sum over all that the transmitter cannot tell from it."""
    if heard is None:
        return table
    sums = [table[:, :, heard == label].sum(2) for label in range(heard.max() + 1)]
    return np.stack(sums, 2)[:, :, heard]


def first_controller(
    kernel: Kernel, outline: Outline, heads: int, blocks: int, heard: Heard
) -> tuple[Float[np.ndarray, " u"], Float[np.ndarray, "u m y head"]]:
    """The logits of a policy, and of an update that moves to the head nearest to the posterior.

    The heads are picked one by one, each the likely posterior farthest from those before it.
    """
    states, inputs, outputs, _ = kernel.shape
    labels = np.arange(outputs) if heard is None else heard
    seen = pooled(kernel, heard)[:, :, np.unique(labels, return_index=True)[1]]
    policy = np.full(inputs, 1 / inputs)
    if blocks > 1 and inputs > 1:
        policy[0] = np.exp(-_FIRST_PULSES / blocks)
        policy[1:] = (1 - policy[0]) / (inputs - 1)

    def next_beliefs(beliefs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The square root of each posterior that goes to a head, and its chance."""
        drifted = [beliefs]
        for _ in range(blocks - 1):
            drifted.append(drifted[-1] @ kernel[:, 0].sum(1))
        joint = np.tensordot(np.concatenate(drifted), seen, 1).swapaxes(0, 1)
        chances = joint.sum(-1)
        roots = np.sqrt(joint / np.maximum(chances, NOT_ZERO)[..., None])
        chances *= policy[:, None, None] * np.outer(
            policy[0] ** np.arange(blocks), weights
        ).reshape(-1, 1)
        chances[0, : -len(beliefs)] = 0
        return roots, chances

    start = (outline.state_phase == 0)[None] / (outline.state_phase == 0).sum()
    roots, chances = next_beliefs(start, np.ones(1))
    chosen, weights = roots.reshape(-1, states)[[chances.argmax()]], np.ones(1)
    while len(chosen) < heads:
        roots, chances = next_beliefs(chosen**2, weights)
        roots, chances = roots.reshape(-1, states), chances.ravel()
        farthest = (chances * (1 + LEAST_DISTANCE - (roots @ chosen.T).max(1))).argmax()
        chosen = np.vstack([chosen, roots[farthest]])
        nearest = (roots @ chosen.T).argmax(1)
        weights = np.bincount(nearest, chances / chances.sum(), len(chosen)) + _LEAST_WEIGHT

    nearness = next_beliefs(chosen**2, weights)[0] @ chosen.T
    farther = nearness.max(-1, keepdims=True) - nearness
    # The ripple parts heads that started alike, which would otherwise stay alike.
    ripple = np.sin(np.arange(farther.size, dtype=float) ** 2).reshape(farther.shape)
    logits = ripple - np.minimum(MARGIN * (farther > TIE) + _PER_DISTANCE * farther, MOST_PENALTY)
    return np.log(policy).astype(np.float32), np.ascontiguousarray(logits[:, :, labels], np.float32)
