"""Textbook channels with memory, for the experiments and the tests."""

import itertools

import numpy as np

from ehjax import FiniteStateChannel


def swapping(trapdoor: bool) -> FiniteStateChannel:
    """The output is the input or the state. The trapdoor keeps the other one, Ising the input."""
    kernel = np.zeros((2, 2, 2, 2))
    for state, sent in itertools.product(range(2), repeat=2):
        kernel[state, sent, state, sent] += 0.5
        kernel[state, sent, sent, state if trapdoor else sent] += 0.5
    return FiniteStateChannel(kernel)


def ising(letters: int) -> FiniteStateChannel:
    """The output is this input or the one before it, with equal probability."""
    same = np.eye(letters)
    return FiniteStateChannel((same[:, None, :, None] + same[:, :, None]) * same[:, None] / 2)


def dicode_erasure(erasure: float) -> FiniteStateChannel:
    """The output is the input less the one before it, or an erasure."""
    kernel = np.zeros((2, 2, 4, 2))
    for last, sent in itertools.product(range(2), repeat=2):
        kernel[last, sent, [sent - last + 1, 3], sent] = 1 - erasure, erasure
    return FiniteStateChannel(kernel)


def gilbert_elliott(switch: float, good: float, bad: float) -> FiniteStateChannel:
    """The crossover is `good` or `bad`, and changes with the chance `switch`."""
    flips = np.array([[[1 - e, e], [e, 1 - e]] for e in (good, bad)])
    moves = np.array([[1 - switch, switch], [switch, 1 - switch]])
    return FiniteStateChannel(flips[..., None] * moves[:, None, None])
