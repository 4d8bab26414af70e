"""Every plan that a transmitter can have for its next few slots, if it remembers what it sent.

A plan is an action for the first slot, and a plan one slot shorter for each symbol that the action
can send. Plans are listed by action, then by those shorter plans, with the plan that follows the
lowest symbol as the highest digit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

# Whether the action sends the symbol in any state.
Sends = Bool[np.ndarray, "u x"]


class Plans(NamedTuple):
    """The plans of one length. Shorter plans are given by their place in their own list."""

    action: Int[np.ndarray, " p"]
    onward: Int[np.ndarray, "p x"]  # after each symbol; 0 if it is never sent
    prefix: Int[np.ndarray, " p"]  # the same plan without its last slot


def plan_count(sends: Sends, slots: int) -> float:
    count = np.float64(1)
    with np.errstate(over="ignore"):
        for _ in range(slots):
            count = (count ** sends.sum(1)).sum()
    return float(count)


def every_plan(sends: Sends, slots: int) -> list[Plans]:
    """The plans of 1, 2 … `slots` slots."""
    actions = np.arange(len(sends))
    lists, prefixes = [Plans(actions, np.zeros(sends.shape, int), 0 * actions)], 1
    for _ in range(slots - 1):
        shorter, blocks = lists[-1], []
        for action, sent in enumerate(sends):
            choices = np.indices([len(shorter.action)] * sent.sum()).reshape(sent.sum(), -1)
            onward = np.zeros((choices.shape[1], len(sent)), int)
            onward[:, sent] = choices.T
            among_its_own = np.ravel_multi_index(
                tuple(shorter.prefix[choices]), [prefixes] * sent.sum()
            )
            prefix = np.searchsorted(shorter.action, action) + among_its_own
            blocks.append((np.full_like(prefix, action), onward, prefix))
        lists.append(Plans(*map(np.concatenate, zip(*blocks, strict=True))))
        prefixes = len(shorter.action)
    return lists
