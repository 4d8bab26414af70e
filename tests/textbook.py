"""Kernels whose capacities are published, and block laws by plain enumeration."""

import itertools

import numpy as np
from scipy.special import entr


def swapping(trapdoor):
    """The output is the input or the state. The trapdoor keeps the other one, Ising the input."""
    kernel = np.zeros((2, 2, 2, 2))
    for state, sent in itertools.product(range(2), repeat=2):
        kernel[state, sent, state, sent] += 0.5
        kernel[state, sent, sent, state if trapdoor else sent] += 0.5
    return kernel


def dicode(erasure):
    kernel = np.zeros((2, 2, 4, 2))
    for last, sent in itertools.product(range(2), repeat=2):
        kernel[last, sent, [sent - last + 1, 3], sent] = 1 - erasure, erasure
    return kernel


def delayed(kernel, slots):
    """The same channel, whose outputs come late."""
    for _ in range(slots):
        states, inputs, outputs, _ = kernel.shape
        kernel = np.einsum("suzt,ay->sauytz", kernel, np.eye(outputs))
        kernel = kernel.reshape(states * outputs, inputs, outputs, -1)
    return kernel


def blocks(kernel, start, slots):
    """p(outputs | inputs) from a law of the first state, with the oldest symbol highest."""
    joint = np.asarray(start, float)[None, None]
    for _ in range(slots):
        joint = np.einsum("abs,suyt->aubyt", joint, kernel)
        joint = joint.reshape(joint.shape[0] * joint.shape[1], -1, len(kernel))
    return joint.sum(2)


def nats(laws):
    return entr(laws).sum(-1)
