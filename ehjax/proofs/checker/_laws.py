"""Distributions as the checker holds them: enclosed, and with their zeros known exactly."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq

from ehjax.proofs.checker._balls import Ball, contract, enclose, entropy
from ehjax.proofs.checker._reading import rational

MAX_NUMBERS = 2**20  # in one array of a channel's description
_ROW_TOLERANCE = fmpq(1, 10**4)


class Chances(NamedTuple):
    """Probabilities, and which of them are not 0."""

    ball: Ball
    possible: np.ndarray

    @staticmethod
    def of(numbers: np.ndarray) -> "Chances":
        """From rationals, or python-flint's balls, which keep an exact 0 and never underflow."""
        return Chances(enclose(numbers), ~(numbers == 0))

    def at(self, *index: Any) -> "Chances":
        return Chances(self.ball[index], self.possible[index])


class Split(NamedTuple):
    """A channel as clean outputs z and the noise after them, and the nats that this may hide."""

    kernel: Chances  # p(z, s′ | x, s)
    noise: Chances  # p(y | z)
    misfit: arb


def reachable(edges: np.ndarray) -> np.ndarray:
    reach = edges | np.eye(len(edges), dtype=bool)
    for _ in range(len(edges).bit_length()):
        reach = reach.astype(np.float32) @ reach > 0
    return reach


def rationals(value: Any, name: str, axes: int) -> np.ndarray:
    """Nested lists of decimals as an array of exact numbers."""
    shape, items = [], [value]
    for _ in range(axes):
        lengths = {len(item) if isinstance(item, list) else 0 for item in items}
        if len(lengths) > 1 or 0 in lengths:
            raise ValueError(f"{name} must be lists of equal length, nested {axes} deep")
        shape.append(lengths.pop())
        if len(items) * shape[-1] > MAX_NUMBERS:
            raise ValueError(f"{name} has more than the limit of {MAX_NUMBERS:,} numbers")
        items = list(itertools.chain.from_iterable(items))
    label = f"each entry of {name}"
    return np.array([rational(item, label) for item in items], object).reshape(shape)


def laws(value: Any, name: str, axes: int, law_axes: int = 1) -> np.ndarray:
    """The same, with each distribution over the last axes divided by its sum, which is near 1."""
    numbers = rationals(value, name, axes)
    sums = numbers.sum(tuple(range(-law_axes, 0)), keepdims=True)
    if (numbers < 0).any() or (abs(sums - 1) > _ROW_TOLERANCE).any():
        raise ValueError(f"each law in {name} must sum to 1, with no negative entry")
    return numbers / sums


def block_laws(kernel: Ball, slots: int) -> Ball:
    """p(outputs of some slots | first state, inputs), as [s, inputs, earlier outputs, last one].

    The newest input is the highest digit of its index.
    """
    states, inputs, outputs, _ = kernel.shape
    block = kernel.sum(3)
    for slot in range(2, slots + 1):
        block = contract("suyt,tab->sauyb", kernel, block).reshape(states, inputs**slot, -1)
    return block.reshape(states, inputs**slots, -1, outputs)


def last_entropy(block: Ball) -> Ball:
    """The entropy of the last output of a block, given those before it."""
    return entropy(block, (-2, -1)) - entropy(block.sum(-1), -1)
